"""Messages and framing: all that the host, the fork server and a child say to each other.

A frame is a four-byte big-endian length and that many bytes of MessagePack. The child's end of the messages that run
Lua is in C, so runtime/core/core.h repeats their tags, and their fields keep their order.
"""

import struct
from typing import Any, Generic, Literal, TypeVar

import msgspec

from supervisor.templates.plan import Plan

ENGINES = {"5.1": "lua51", "5.2": "lua52", "5.3": "lua53", "5.4": "lua54", "5.5": "lua55", "luajit": "luajit21"}
INTEGER_ENGINES = frozenset({"5.3", "5.4", "5.5"})

MAX_FRAME = (1 << 32) - 1
MAX_ERROR_TEXT = 16 << 10
PAGE_BYTES = 3 << 20  # of the memory that a child shares with the host; host/watch.py reads all but the first part
BATCH_BYTES = 1 << 20  # that part: the outcomes of a batch, or a block of lines
MAX_LAST_OUTPUT = 1 << 16  # of the output buffer, when a limit ends the child
FRAME_BYTES, LAST_FRAMES = 512, 32  # of one frame of a stack at most; and the frames of a limit's traceback
MOST_FRAMES, MOST_NODES, NODE_BYTES = 100, 1 << 15, 15 << 17  # of a profile's stacks, and of its tree of calls
LIMITS = ("instruction_limit", "memory_limit", "time_limit", "cpu_limit", "call_cpu_limit")  # numbered from 1
SPILL_BYTES, MOST_IN_A_CALL = 1 << 20, 64 << 20  # of a plugin's injected lines: that it holds, and that it may make
FUNCTION_EXTENSION = 1  # MessagePack's type for a Lua function, whose data is its number in eight bytes
READ_SIZE = 1 << 16
SHORT_READ = 448  # Python allocates a buffer this small far sooner

# Descriptors of the fork server, and of a child.
LIFELINE_FD, CONTROL_FD, HATCH_FD, HATCH_OUTLET_FD = 3, 4, 5, 6
REQUEST_FD, REPLY_FD = 4, 5

# To the fork server: an order and a child's serial number. SPAWN and REPORT come with a socket for their answer, so
# that whoever asks can wait in their own way, and for nobody else.
SPAWN = 0  # is answered with (pid or -errno, serial, 0), the child's four descriptors, and perhaps one of its page
REPORT = 1  # kills the child, and once it is reaped is answered with (wait status, CPU microseconds, peak RSS)
KILL = 2
FORGET = 3  # kills it too
TAKEN = 4  # from the hatch, where a spare waits as an answer to SPAWN, with a serial that the server chose
ORDER, ORDER_REPLY = struct.Struct("qq"), struct.Struct("qqq")
BOOTED = b"\0"  # the last that a fork server writes to its standard error, if all went well

Wall = Literal["rlimits", "seccomp", "landlock", "privileges"]

# Instructions of the latest call and of the costliest; then bytes of the script's memory, and of its output buffer,
# each now and at its peak.
Meters = tuple[int, int, int, int, int, int]

V = TypeVar("V")  # the type that a value is decoded as; see host/frames.py


class Message(msgspec.Struct, array_like=True, forbid_unknown_fields=True, gc=False):
    pass


class Walls(Message):
    """What `walls.confine` needs."""

    seccomp: bytes | None
    readable: list[bytes]
    writable: list[bytes]
    directory: bytes | None
    address_space: int
    cpu_seconds: float
    file_size: int
    optional: list[Wall]
    has_ticks: bool = False


class Limits(Message):
    instructions: int
    memory: int
    output: int
    message: int
    log: int
    logging: bool
    binary: bool
    on_print: bool = False
    handles: bool = False
    call_cpu: float = 0.0


class Comparison(Message):
    """One of a message_matcher; runtime/core/matcher.c explains the numbers."""

    key: bytes
    is_in_fields: bool
    accepted: int
    value: bytes  # in JSON
    if_false: int
    if_true: int


class Matcher(Message):
    first: int
    comparisons: list[Comparison]


class Plugin(Message):
    """Makes a sandbox a plugin of the daemon."""

    is_json: bool
    input_limit: int
    inject_limit: int
    matcher: Matcher


# From the host.


class Start(Message, tag=0):
    walls: Walls
    limits: Limits
    plan: Plan
    functions: list[tuple[list[bytes], list[Any]]]  # the path of each host function, and its value in the plan's terms
    settings: bytes  # for read_config: a map in MessagePack, with each value in MessagePack again
    disabled: list[bytes]
    removed: dict[bytes, list[bytes]]
    preload: list[bytes]
    files_granted: bool
    import_path: list[str]
    plugin: bytes = b""  # a Plugin, in MessagePack again
    first: bytes = b""  # the frame of an Execute, which is served straight after Ready unless a wall is missing


class Call(Message, tag=1):
    name: str
    args: Any


class Execute(Message, tag=2):
    is_startup: bool
    source: bytes
    chunk: bytes
    args: Any


class Batch(Message, tag=3):
    """Is answered with the outcome of the last item that ran. Earlier ones are in the shared page."""

    name: str
    keep_going: bool
    items: Any


class TakeOutput(Message, tag=4):
    pass


class Capture(Message, tag=5):
    size_limit: int
    only: list[bytes] | None = None  # the globals


class Restore(Message, tag=6):
    data: bytes
    is_lua: bool


class Answer(Message, tag=7):
    value: Any


class Refusal(Message, tag=8):
    text: bytes


class Block(Message, tag=9):
    """Lines for a plugin, each followed by a line end. Is answered with a Digest of one or more of them."""

    room: int  # for injected lines, after which no further message is begun
    size_in_page: int  # if the lines are there, and not in `data`
    data: bytes
    sizes: list[int]  # of each line, if any holds a line end of its own


class Timer(Message, tag=10):
    """Is answered as a block of one line is."""

    ns: int
    shutdown: bool


class Invoke(Message, tag=11):
    """Calls a function that the host holds."""

    function: int
    args: Any


class Limited(Message, tag=12):
    instructions: int
    request: "Call | Execute | Invoke"


class Release(Message, tag=13):
    """Frees functions that the host held, and then is as `message`."""

    functions: list[int]
    message: msgspec.Raw


class Answers(Message, tag=14):
    values: Any


class Tend(Message, tag=15):
    """Calls one of the functions that runtime/plugin.lua has for the host."""

    name: Literal["survey_callbacks", "refill"]
    args: Any


# From a child.


class Ready(Message, tag=16):
    missing_walls: dict[Wall, str]


class Returned(Message, Generic[V], tag=17):
    value: V
    several: bool
    meters: Meters | None


class Raised(Message, tag=18):
    is_syntax: bool
    message: bytes
    value: Any
    traceback: bytes
    left_out: bytes  # names missing from the env that the error may be about, one to a line
    needs_require: bool
    meters: Meters | None


class Rejected(Message, tag=19):
    error: Literal["ConfigError", "ConfinementError", "StateError", "TemplateError"]
    text: bytes
    meters: Meters | None


class Fault(Message):
    """Why a value cannot leave Lua, and where in it."""

    reason: Literal["value", "key", "collision", "cycle", "depth", "size", "stack", "handles"]
    kind: Literal["table", "function", "coroutine", "userdata"]  # of that value or key
    position: int  # among the results or the arguments
    keys: list[Any]


class BadResult(Message, tag=20):
    fault: Fault
    several: bool
    meters: Meters | None


class Data(Message, tag=21):
    """The output buffer, or captured state."""

    data: bytes
    notices: list[bytes]
    meters: Meters | None


class Restored(Message, tag=22):
    versions_match: bool
    notices: list[bytes]
    meters: Meters | None


class HostCall(Message, Generic[V], tag=23):
    function: int
    args: list[V]


class FindModule(Message, tag=24):
    name: bytes


class Log(Message, tag=25):
    """With `on_print` it is a question."""

    item: int  # of the batch, which may have moved on by the time that this is read
    fields: list[bytes]


class Exceeded(Message, tag=26):
    limit: Literal["instruction_limit", "memory_limit"]
    output: bytes
    meters: Meters | None


class Broken(Message, tag=27):
    """The child's own code failed."""

    text: bytes


class Unmatched(Message, tag=28):
    """An entry of remove_entries removed nothing."""

    holder: bytes
    entry: bytes
    has_holder: bool
    present: bytes  # the names in the holder, or where the holder would be, one to a line


class BadCall(Message, tag=29):
    """Asks for the words in which to refuse a host function's arguments."""

    function: int
    fault: Fault


class Digest(Message, tag=30):
    """host/blocks.py checks it."""

    done: int
    matched: int
    unmatched: int
    blank: int
    notes: bytes
    injected: int
    size: int  # of the lines that stand, from the first Spill on
    lines: bytes
    meters: Meters | None


class Spill(Message, tag=31):
    """Injected lines, ahead of their Digest."""

    lines: bytes


class BadValue(Message, tag=32):
    """Asks for the words in which to refuse what was to be written as JSON."""

    function: Literal["inject_message", "encode"]
    fault: Fault


encode = msgspec.msgpack.Encoder().encode


def frame(message: Message) -> bytes:
    payload = encode(message)
    return len(payload).to_bytes(4) + payload


def log_cost(fields: list[bytes]) -> int:
    """What a line of `print` counts against log_limit."""
    return max(1, sum(map(len, fields)) + len(fields) - 1)
