"""The host alone. The test plays the child: against the conversation directly, and down a real child's pipe."""

import copy
import ctypes
import itertools
import logging
import os
import random
import signal
import struct
import sys
import threading
import time
import tracemalloc
from datetime import UTC, datetime

import msgspec
import pytest
from support import FUZZ_FACTOR

from supervisor import (
    LimitExceeded,
    SandboxCrashed,
    SandboxError,
    SandboxTerminated,
    ipc,
    output_sink,
    templates,
)
from supervisor.data.values import check
from supervisor.host.protocol import BatchResults, Conversation, Question
from supervisor.host.settings import settings_of
from supervisor.host.startup import Blueprint
from supervisor.templates.template import pattern_of

METERS = (1, 1, 1, 1, 0, 0)
FAULT = ipc.Fault("value", "function", 1, ["a", 1])
MARK = b"\xa4here"


def framed(payload):
    return len(payload).to_bytes(4) + payload


def returning(raw):
    """A reply whose value is these bytes of MessagePack."""
    return framed(ipc.encode(ipc.Returned("here", False, METERS)).replace(MARK, raw))


def conversation(request, results=None, **settings):
    config = settings_of(settings)
    blueprint = Blueprint(pattern_of(templates.minimal), config, {"f": print, "sink": output_sink(print)})
    talk = Conversation(blueprint, config, logging.getLogger("supervisor.lies"))
    talk.begin(request, results)
    return talk


LIES = {
    "a huge length": b"\xff\xff\xff\xff",
    "an empty frame": framed(b""),
    "garbage": framed(b"\xc1\xc1"),
    "an unknown message": framed(ipc.encode([99])),
    "one of the host's messages": ipc.frame(ipc.Answer(1)),
    "an unasked reply": ipc.frame(ipc.Data(b"", [], METERS)),
    "a second start": ipc.frame(ipc.Ready({})),
    "two replies": returning(b"\1") * 2,
    "a place that is no list of keys": ipc.frame(ipc.BadResult(ipc.Fault("key", "table", 1, [[]]), False, None)),
    "a refusal for a function that was not granted": ipc.frame(ipc.BadCall(2, FAULT)),
    "a field of the wrong type": framed(ipc.encode([17, 1, "yes", None])),
    "several results that are one": ipc.frame(ipc.Returned(1, True, METERS)),
    "an extension type": returning(b"\xd4\x01\x00"),
    "a timestamp": returning(b"\x91\xd6\xff\0\0\0\0"),
    "a list as a key": returning(b"\x81\x91\x01\x01"),
    "a dict as a key": returning(b"\x81\x80\x01"),
    "invalid UTF-8": returning(b"\xa1\xff"),
    "deep nesting": returning(b"\x91" * 201 + b"\1"),
    "very deep nesting": returning(b"\x91" * 200_000 + b"\1"),
    "four million empty maps": returning(b"\xdd" + (4 << 20).to_bytes(4) + b"\x80" * (4 << 20)),
    "a list that claims to be huge": returning(b"\xdd\x7f\xff\xff\xff\1"),
    "a function that was not granted": ipc.frame(ipc.HostCall(2, [])),
    "a function from the end": ipc.frame(ipc.HostCall(-1, [b""])),
    "a sink given no buffer": ipc.frame(ipc.HostCall(1, [{}])),
    "a log line with print off": ipc.frame(ipc.Log(0, [b"x"])),
    "an error that no call can have": ipc.frame(ipc.Rejected("ConfinementError", b"", None)),
    "an exception of its choosing": framed(ipc.encode([19, "SystemExit", b"", None])),
}


@pytest.fixture
def impostor(start):
    """A sandbox whose child is stopped, and another writing end of its reply pipe."""
    sandbox = start(time_limit=1, functions={"f": print, "sink": output_sink(print)})
    with open(f"/proc/self/fd/{sandbox._session.child.replies.fileno()}", "wb", buffering=0) as pipe:
        os.kill(sandbox.pid, signal.SIGSTOP)
        yield sandbox, pipe


def speak(pipe, pieces, pause=0.0):
    def run():
        try:
            for piece in pieces:
                pipe.write(piece)
                time.sleep(pause)
        except BrokenPipeError:
            pass

    thread = threading.Thread(target=run)
    thread.start()
    return thread


@pytest.mark.parametrize("lie", LIES)
def test_a_lie_is_a_crash_in_bounded_memory(impostor, lie):
    sandbox, pipe = impostor
    tracemalloc.start()
    speaker = speak(pipe, [LIES[lie]])
    with pytest.raises(SandboxCrashed, match="broke the protocol"):
        sandbox.call("f")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    speaker.join()
    assert (sandbox.alive, peak < 20 << 20) == (False, True)


@pytest.mark.parametrize("pieces", [[b"\0\0"], [b"\0\1\0\0", *[b"\0"] * 1000]], ids=["truncated", "slow"])
def test_a_frame_that_never_ends_meets_the_deadline(impostor, pieces):
    sandbox, pipe = impostor
    speaker = speak(pipe, pieces, pause=0.02)
    with pytest.raises(SandboxCrashed, match="in the middle of a frame"):
        sandbox.call("f")
    speaker.join()


def test_an_endless_flood_of_logs_meets_the_deadline():
    talk, lines = (
        conversation(ipc.Call("f", []), log_level=7, log_limit=10, time_limit=0.05),
        ipc.frame(ipc.Log(0, [b"x"])) * 100,
    )
    with pytest.raises(LimitExceeded, match="time_limit"):
        list(iter(lambda: talk.receive(lines), "never"))


def test_a_late_host_still_takes_a_reply_that_was_sent_in_time():
    talk, reply = conversation(ipc.Call("f", []), time_limit=1e-9), ipc.frame(ipc.Returned("x" * 999, False, None))
    assert (talk.receive(reply[:448]), talk.receive(reply[448:]).value) == (None, "x" * 999)


def test_deep_nesting_is_refused_whatever_the_recursion_limit():
    talk, usual = conversation(ipc.Call("f", [])), sys.getrecursionlimit()
    sys.setrecursionlimit(10**7)
    try:
        with pytest.raises(SandboxCrashed, match="too deep"):
            talk.receive(returning(b"\x91" * 900_000 + b"\1"))
    finally:
        sys.setrecursionlimit(usual)


def write_page(sandbox, count, data, size=None, started=0.0):
    """As the child would."""
    content = struct.pack("Qd", count << 32 | (len(data) if size is None else size), started) + data
    ctypes.memmove(sandbox._session.child.page._address, content, len(content))


def extension(message):
    return b"\xc9" + ipc.frame(message)[:4] + b"\0" + ipc.encode(message)


PAGE_LIES = {
    "too many": (3, b"\1\2\3"),
    "too large": (1, b"\1", ipc.PAGE_BYTES),
    "fewer than it counts": (2, b"\1"),
    "more than it counts": (1, b"\1\2"),
    "no plain data": (1, b"\xd6\xff\0\0\0\0"),
    "deep nesting": (1, b"\x91" * 200_000 + b"\1"),
    "a message that is no outcome": (1, extension(ipc.HostCall(0, []))),
}


@pytest.mark.parametrize("lie", PAGE_LIES)
@pytest.mark.parametrize("ending", ["a reply", "a death"])
def test_the_results_of_a_batch_are_bounded(start, lie, ending):
    def third():
        write_page(sandbox, *PAGE_LIES[lie])
        if ending == "a death":
            os.kill(sandbox.pid, signal.SIGKILL)

    sandbox = start(source="function f(n) return n < 3 or third() end", functions={"third": third})
    with pytest.raises(SandboxCrashed) as caught:
        next(sandbox.map("f", [1, 2, 3]))
    assert (caught.value.index, "broke the protocol" in str(caught.value)) == (0, ending == "a reply")


@pytest.mark.parametrize("started", [float("inf"), float("nan"), 1e18])
def test_a_page_buys_no_more_time_than_the_items_have(start, started):
    def lie():
        write_page(sandbox, next(counts), b"", started=started)

    counts, source = itertools.count(1), "function f() while true do lie() end end"
    sandbox = start(source=source, functions={"lie": lie}, time_limit=0.1, instruction_limit=0)
    with pytest.raises(LimitExceeded, match="time_limit"):
        list(sandbox.map("f", [1, 2, 3]))


@pytest.mark.parametrize("name", [b"../secret", b"/etc/passwd", b"io", b"a" * 10_000, b"\xff"])
def test_a_module_that_was_not_granted_is_refused(name, tmp_path):
    (tmp_path / "io.lua").touch()
    talk = conversation(ipc.Call("f", []), path=f"{tmp_path}/?.lua", disabled_modules=["io"])
    question = talk.receive(ipc.frame(ipc.FindModule(name)))
    with pytest.raises(SandboxError, match=r"invalid module name|disabled"):
        question.function(*question.args)


HONEST = [
    ipc.Returned({"a": [1, None, 2.5, b"\xff"]}, False, METERS),
    ipc.Returned([1, "x"], True, None),
    ipc.Raised(False, b"c:1: (field 'x')", {"a": 1}, b"stack traceback:\n\tc:1: in main", b"os.x", False, METERS),
    ipc.Rejected("StateError", b"text", METERS),
    ipc.BadResult(FAULT, True, METERS),
    ipc.BadCall(0, FAULT),
    ipc.Unmatched(b"os", b"x", True, b"a\nb"),
    ipc.Data(b"data", [b"notice"], METERS),
    ipc.Restored(True, [], METERS),
    ipc.Ready({"seccomp": "why"}),
    ipc.HostCall(0, [1, {"a": 2}]),
    ipc.FindModule(b"a.b"),
    ipc.Log(1, [b"a", b"\x1b"]),
    ipc.Exceeded("memory_limit", b"", METERS),
    ipc.Broken(b"text"),
]
ODDITIES = [
    None,
    True,
    -1,
    2**64 - 1,
    float("nan"),
    float("inf"),
    "",
    "\x1b",
    b"",
    b".",
    [],
    [[]],
    {},
    {None: None},
    datetime(2020, 1, 1, tzinfo=UTC),
]


def mutated(rng):
    fields = msgspec.msgpack.decode(ipc.encode(rng.choice(HONEST)))
    target = fields
    while rng.random() < 0.7 and target:
        index = rng.randrange(len(target))
        if isinstance(target[index], list) and rng.random() < 0.7:
            target = target[index]
        else:
            target[index] = copy.deepcopy(rng.choice(ODDITIES))
    data = bytearray(rng.choice([framed(ipc.encode(fields))] * 8 + [framed(rng.randbytes(40)), rng.randbytes(9)]))
    while rng.random() < 0.3:
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.randrange(3)] = rng.randbytes(rng.randrange(3))
    return bytes(data)


@pytest.mark.parametrize("seed", range(4))
def test_fuzzed_frames_give_plain_data_or_a_sandbox_error(seed):
    rng, endings = random.Random(seed), set()
    requests = [
        ipc.Call("f", []),
        ipc.Batch("f", True, [1, 2]),
        ipc.TakeOutput(),
        ipc.Capture(1),
        ipc.Restore(b"", False),
    ]
    for _ in range(2500 * FUZZ_FACTOR):
        request = rng.choice(requests)
        talk = conversation(request, BatchResults(1, None) if type(request) is ipc.Batch else None, log_level=7)
        try:
            for _ in range(4):
                data = mutated(rng)
                cut = rng.randrange(len(data) + 1)
                step = (cut and talk.receive(data[:cut])) or (data[cut:] and talk.receive(data[cut:])) or None
                if type(step) is Question:
                    check(step.args, 0)
                    talk.answer(step, None)
                elif step is not None:
                    check(list(step.value) if getattr(step, "several", False) else getattr(step, "value", None))
                    assert (
                        not isinstance(step, BaseException)
                        or str(step).replace("\n", "").replace("\t", "").isprintable()
                    )
                    assert all(0 <= reading < 2**62 for reading in talk.meters())
                    endings.add(type(step).__name__)
                    break
        except SandboxTerminated as error:
            endings.add(type(error).__name__)
    assert endings >= {"Returned", "LuaError", "Data", "SandboxCrashed", "LimitExceeded"}
