"""Where a script was when a limit ended it, or when it raised an error."""

import asyncio
import os
import pickle
import random
import signal
import struct
import time

import pytest
from support import BACKTRACK, SPIN

from supervisor import AsyncSandbox, LimitExceeded, LuaError, Sandbox, ipc, templates
from supervisor.daemon.plugin import describe
from supervisor.host import stacks

SCRIPT = """local function inner()
  output("so far")
  %s
end
function outer()
  local step = coroutine.wrap(function()
    inner()
  end)
  coroutine.resume(coroutine.create(function() step() end))
end
function each(item) if item == 2 then outer() end end"""
UNCOUNTED = {"instruction_limit": 0}
LIMITS = [
    ("instruction_limit", SPIN, {}),
    ("memory_limit", "local t = {} for i = 1, 1e9 do t[i] = {} end", {"memory_limit": "256KiB"}),
    ("memory_limit", "pcall(string.rep, 'x', 1e8) local _", {}),
    ("memory_limit", "local function deep() return 1 + deep() end deep()", {"memory_limit": "128KiB"}),
    ("time_limit", f"local _ = {BACKTRACK}", {"time_limit": 0.15}),
    ("time_limit", "while true do pcall(error) end", {"time_limit": 0.15, "instruction_limit": 10**12}),
    ("cpu_limit", f"local _ = {BACKTRACK}", {"cpu_limit": 0.08}),
    ("call_cpu_limit", SPIN, {"supervisor.call_cpu_limit": 0.01, **UNCOUNTED}),
]


def lines_of(error):
    return [int(frame.split(":")[1]) for frame in error.traceback.split("\n\t")[1:] if frame.startswith("script:")]


@pytest.mark.parametrize(("limit", "code", "settings"), LIMITS)
def test_a_limit_says_where_through_coroutines(start, patience, lua, limit, code, settings):
    sandbox = start(templates.standard, lua=lua, source=SCRIPT % code, **settings)
    with pytest.raises(LimitExceeded) as caught:
        sandbox.call("outer")
    error = caught.value
    assert (error.limit, error.chunk, error.line, error.output) == (limit, "script", 3, b"so far")
    assert "deep" in code or lines_of(error) == [3, 7, 9, 9]
    assert "[supervisor]" not in error.traceback
    assert vars(pickle.loads(pickle.dumps(error))) == vars(error)
    assert sandbox.error.traceback == error.traceback


def test_in_a_map_it_is_the_items_place(start, patience):
    sandbox = start(templates.standard, source=SCRIPT % f"local _ = {BACKTRACK}", time_limit=0.15)
    with pytest.raises(LimitExceeded) as caught:
        list(sandbox.map("each", range(5)))
    assert (caught.value.index, lines_of(caught.value)) == (2, [3, 7, 9, 9, 11])
    assert "[C]: in function 'find'" in caught.value.traceback
    assert describe(caught.value) == "script:3: time_limit exceeded (0.15 s)"


@pytest.mark.parametrize("code", [f"local _ = {BACKTRACK}", "wait()"])
def test_the_asyncio_face_gets_it_too(patience, code):
    async def main():
        options = {"source": SCRIPT % code, "functions": {"wait": lambda: asyncio.sleep(10)}}
        async with AsyncSandbox(templates.standard, {"time_limit": 0.15}, **options) as sandbox:
            await sandbox.call("outer")

    with pytest.raises(LimitExceeded) as caught:
        asyncio.run(main())
    assert (lines_of(caught.value), caught.value.output) == ([3, 7, 9, 9], b"so far")


def test_a_slow_host_function_is_placed_at_its_call(start, patience):
    sandbox = start(functions={"slow": lambda: time.sleep(0.2)}, time_limit=0.15)
    with pytest.raises(LimitExceeded) as caught:
        sandbox.execute("\nslow()")
    assert caught.value.traceback == "stack traceback:\n\tscript:2: in main chunk"


def test_a_child_that_does_not_answer_is_killed_and_the_loop_runs_meanwhile():
    async def main():
        async with AsyncSandbox(templates.minimal, {"time_limit": 0.05}) as sandbox:
            os.kill(sandbox.pid, signal.SIGSTOP)
            call, turns = asyncio.create_task(sandbox.eval("1")), 0
            while not call.done():
                turns += sandbox.error is not None and not sandbox._session.child.has_exited()
                await asyncio.sleep(0.001)
            return call.exception(), turns, sandbox._session.child.fate.status

    error, turns, status = asyncio.run(main())
    assert (error.limit, error.chunk, error.line, error.traceback) == ("time_limit", None, None, None)
    assert (turns > 0, status) == (True, signal.SIGKILL)


def test_no_signal_that_ends_a_child_is_blocked_or_handled(start):
    sandbox = start(cpu_limit=10)
    with sandbox.profile(), open(f"/proc/{sandbox.pid}/status") as file:
        masks = [int(line.split()[1], 16) for line in file if line.startswith(("SigBlk", "SigCgt", "SigIgn"))]
    enders = (signal.SIGIO, signal.SIGPROF, signal.SIGXCPU, signal.SIGALRM, signal.SIGSYS, signal.SIGTERM)
    assert [[mask >> number - 1 & 1 for number in enders] for mask in masks] == [[0] * len(enders)] * 3


def test_the_place_is_bounded_and_escaped(start):
    code = "local t = {} t['\\27[2J'] = function(n) while n == 0 do end t['\\27[2J'](n - 1) end t['\\27[2J'](500)"
    with pytest.raises(LimitExceeded) as caught:
        start().execute(code, name="\x1b[31m\n" + "x" * 5000)
    chunk, traceback = caught.value.chunk, caught.value.traceback
    assert (chunk[:11], len(chunk) < 400, traceback[-5:]) == ("\\x1b[31m\\nx", True, "\n\t...")
    assert ("'\\x1b[2J'" in traceback, traceback.replace("\n\t", "").isprintable()) == (True, True)


def test_any_bytes_make_a_place_or_none():
    frame, generator = struct.pack(">iiHBc", 3, 1, 6, 1, b"L") + b"scriptf", random.Random(1)
    assert stacks.place(frame) == ("script", 3, "stack traceback:\n\tscript:3: in function 'f'")
    for _ in range(2000):
        data = bytearray(frame * generator.randrange(1, 50))
        for _ in range(3):
            data[generator.randrange(len(data))] = generator.randrange(256)
        traceback = stacks.place(bytes(data))[2] or ""
        assert (len(traceback) <= ipc.MAX_ERROR_TEXT, traceback.replace("\n\t", "").isprintable()) == (True, True)


def test_a_limit_that_was_pickled_without_a_place_has_none():
    error = pickle.loads(pickle.dumps(LimitExceeded("time_limit exceeded", "time_limit")))
    assert (error.chunk, error.line, error.traceback) == (None, None, None)


WRAPPED = """local function fail(...)
  error(...)
end
local function step(...)
  local run = coroutine.wrap(function(...)
    fail(...) end)
  run(...)
end
coroutine.wrap(function(...) step(...) end)(...)"""


def test_errors_keep_their_frames(lua):
    modules = {"a": "\nrequire('b')", "b": "\n\ncoroutine.wrap(function() error({}) end)()"}
    with Sandbox(templates.standard, {"lua": lua}, modules=modules, functions={"fail": lambda: 1 / 0}) as sandbox:

        def failure(code, *args):
            with pytest.raises(LuaError) as caught:
                sandbox.execute(code, *args)
            return caught.value

        for args in (["boom"], ["boom", 0], [{"code": 1}]):
            error = failure(WRAPPED, *args)
            assert (error.line, lines_of(error)) == (2, [2, 6, 7, 9, 9])
        assert failure(WRAPPED, "boom").message == "script:9: script:7: script:2: boom"
        assert failure(WRAPPED, "boom", 2).line == 6

        error = failure("require('a')")
        places = [frame.partition(": ")[0] for frame in error.traceback.split("\n\t") if not frame.startswith("[")]
        assert (error.line, [place.split(":")[1] for place in places[1:]]) == (3, ["3", "3", "2", "1"])
        assert "pcall" not in error.traceback

        for name in ("fail", "require"):
            assert failure(f"\n{name}('absent')").traceback.replace(f"[C]: in function '{name}'\n\t", "") == (
                "stack traceback:\n\tscript:2: in main chunk"
            )

        error = failure("local f = coroutine.wrap(function() error('old') end)\npcall(f) pcall(require, 'a')\nf()")
        assert (error.line, lines_of(error)) == (3, [3])
