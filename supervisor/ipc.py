"""Messages and framing: all that the host, the fork server and a child say to each other.

A frame is a four-byte big-endian length and that many bytes of MessagePack. Values go to the child packed (see
`values`) and come back as plain data.
"""

import struct
from collections.abc import Sequence
from typing import Any, Literal

import msgspec

from supervisor.templates.plan import Plan

ENGINES = {"5.1": "lua51", "5.2": "lua52", "5.3": "lua53", "5.4": "lua54", "5.5": "lua55", "luajit": "luajit21"}
INTEGER_ENGINES = frozenset({"5.3", "5.4", "5.5"})

MAX_FRAME = (1 << 32) - 1
MAX_ERROR_TEXT = 16 << 10
MAX_LAST_OUTPUT = 1 << 16
BATCH_RESULTS = 1 << 20  # a batch stops after this many bytes of results, so that the host holds no more
READ_SIZE = 1 << 16
SHORT_READ = 448  # Python allocates a buffer this small far sooner

# Descriptors of the fork server, and of a child.
LIFELINE_FD, CONTROL_FD, REQUEST_FD, REPLY_FD = 3, 4, 4, 5

# To the fork server: an order and a child's serial number. SPAWN and REPORT come with a socket for their answer, so
# that whoever asks can wait in their own way, and for nobody else.
SPAWN = 0  # is answered with (pid or -errno, 0, 0), and the child's descriptors
REPORT = 1  # kills the child, and once it is reaped is answered with (wait status, CPU microseconds, peak RSS)
KILL = 2
FORGET = 3  # kills it too
ORDER, ORDER_REPLY = struct.Struct("qq"), struct.Struct("qqq")
BOOTED = b"\0"  # the last that a fork server writes to its standard error, if all went well

Wall = Literal["rlimits", "seccomp", "landlock", "privileges"]

# Lua's readings, then the bytes of Lua memory that are not the script's, and the output buffer now and at its peak.
# The readings: instructions of the latest call and of the costliest, and KiB of Lua memory now and at its peak.
Meters = tuple[tuple[float, float, float, float], int, int, int]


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


class Limits(Message):
    instructions: int
    memory: int
    output: int
    message: int
    log: int
    logging: bool
    binary: bool


# From the host.


class Start(Message, tag=0):
    walls: Walls
    limits: Limits
    plan: Plan
    functions: list[tuple[list[bytes], list[Any]]]  # the path of each host function, and its value in the plan's terms
    settings: dict[bytes, bytes]  # for read_config: each value packed and encoded
    disabled: list[bytes]
    removed: dict[bytes, list[bytes]]
    files_granted: bool
    import_path: list[str]


class Call(Message, tag=1):
    name: str
    args: Any
    is_inline: bool = False  # a few arguments, all of them small integers


class Execute(Message, tag=2):
    source: bytes
    chunk: bytes
    args: Any
    is_startup: bool


class Batch(Message, tag=3):
    name: str
    items: list[Any]
    keep_going: bool


class TakeOutput(Message, tag=4):
    pass


class Capture(Message, tag=5):
    size_limit: int


class Restore(Message, tag=6):
    data: bytes
    is_lua: bool


class Answer(Message, tag=7):
    value: Any


class Refusal(Message, tag=8):
    text: bytes


# From a child.


class Ready(Message, tag=16):
    missing_walls: dict[Wall, str]


class Returned(Message, tag=17):
    value: Any
    several: bool
    meters: Meters | None


class Raised(Message, tag=18):
    is_syntax: bool
    message: bytes
    value: Any
    traceback: bytes
    left_out: list[bytes]  # names missing from the env that the error may be about
    needs_require: bool
    meters: Meters | None


class Rejected(Message, tag=19):
    error: Literal["ConfigError", "ConfinementError", "ConversionError", "StateError", "TemplateError"]
    text: bytes
    meters: Meters | None


class BatchEnd(Message, tag=20):
    meters: Meters


class Data(Message, tag=21):
    """The output buffer, or captured state."""

    data: bytes
    notices: list[bytes]
    meters: Meters


class Restored(Message, tag=22):
    versions_match: bool
    notices: list[bytes]
    meters: Meters


class HostCall(Message, tag=23):
    function: int
    args: Sequence[Any]


class FindModule(Message, tag=24):
    name: bytes


class Log(Message, tag=25):
    fields: list[bytes]


class Exceeded(Message, tag=26):
    limit: Literal["instruction_limit", "memory_limit"]
    output: bytes
    meters: Meters


class Broken(Message, tag=27):
    """The child's own code failed."""

    text: bytes


class Unmatched(Message, tag=28):
    """An entry of remove_entries removed nothing."""

    holder: bytes
    entry: bytes
    has_holder: bool
    present: bytes  # the names in the holder, or where the holder would be, one to a line


FromHost = Start | Call | Execute | Batch | TakeOutput | Capture | Restore | Answer | Refusal
FromChild = (
    Ready
    | Returned
    | Raised
    | Rejected
    | BatchEnd
    | Data
    | Restored
    | HostCall
    | FindModule
    | Log
    | Unmatched
    | Exceeded
    | Broken
)

# An integer result is sent straight from Lua, in a frame of a fixed form. For an item of a batch it is only an int64.
# For a call it starts with a byte that MessagePack never uses, and the int64 is followed by the readings.
INTEGER_PREFIX, INTEGER_FRAME = b"\0\0\0\x09\xd3", struct.Struct(">5xq")
METERED_PREFIX, METERED_FRAME = b"\0\0\0\x29\xc1", struct.Struct(">5xq4d")

encode = msgspec.msgpack.Encoder().encode


def frame(message: Message) -> bytes:
    payload = encode(message)
    return len(payload).to_bytes(4) + payload


def log_cost(fields: list[bytes]) -> int:
    """What a line of `print` counts against log_limit."""
    return max(1, sum(map(len, fields)) + len(fields) - 1)


class Inbox:
    """Cuts a stream of bytes into payloads."""

    __slots__ = ("pending",)

    def __init__(self) -> None:
        self.pending = bytearray()

    def next(self, data: bytes, limit: int) -> bytearray | None:
        """Take `data` in, and give the next whole payload. One that claims more than `limit` bytes is a ValueError."""
        pending = self.pending
        pending += data
        if len(pending) < 4:
            return None
        size = int.from_bytes(pending[:4])
        if size > limit:
            raise ValueError(f"a frame of {size} bytes, where {limit} are allowed")
        if len(pending) < size + 4:
            return None
        payload = pending[4 : size + 4]
        del pending[: size + 4]
        return payload
