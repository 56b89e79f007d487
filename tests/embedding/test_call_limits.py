"""`limits=` and `supervisor.call_cpu_limit`."""

import os
import signal
import threading
import time

import pytest
from support import BACKTRACK, SPIN

from supervisor import Config, ConfigError, ConversionError, LimitExceeded, LuaError, SandboxCrashed, templates

WORK = """
    function work(n) for i = 1, n do end return n end
    function burn(seconds) local stop = os.clock() + seconds while os.clock() < stop do work(20000) end return true end
"""


def cpu(limit, **others):
    return {"instruction_limit": 0, "supervisor.call_cpu_limit": limit, **others}


def test_an_instruction_limit_holds_for_one_call(face):
    sandbox = face.sandbox({"instruction_limit": 5000}, source=WORK)
    assert sandbox.call("work", 20_000, limits={"instruction_limit": 100_000}) == 20_000
    assert sandbox.eval("work(...)", 200_000, limits={"instruction_limit": 0}) == 200_000
    sandbox.execute("later = coroutine.wrap(work)", limits={"instruction_limit": 0})
    with pytest.raises(LimitExceeded, match=r"\(5000 instructions"):
        sandbox.call("later", 20_000)


def test_an_instruction_limit_holds_in_a_sandbox_that_has_none(face):
    sandbox = face.sandbox({"instruction_limit": 0}, templates.unprotected, source=WORK)
    sandbox.call("work", 100_000, limits={"instruction_limit": 10**6})
    sandbox.call("work", 2_000_000)  # which LuaJIT compiles
    assert sandbox.eval("debug.gethook() == nil, not jit or (jit.status())") == (True, True)
    with pytest.raises(LimitExceeded, match=r"\(1000 instructions"):
        sandbox.execute("if jit then jit.on() end work(2000000)", limits={"instruction_limit": 1000})


def test_lifting_the_instruction_limit_leaves_luajits_compiler_off(start):
    sandbox = start(templates.unprotected, lua="luajit")
    assert sandbox.execute("jit.on() return (jit.status())", limits={"instruction_limit": 0}) is False


def test_a_time_limit_holds_for_one_call(face):
    sandbox = face.sandbox({"instruction_limit": 0})
    with pytest.raises(LuaError):
        sandbox.execute("error()", limits={"time_limit": 4})
    assert sandbox._session.talk.settings["time_limit"] == 5
    with pytest.raises(LimitExceeded, match=r"time_limit exceeded \(0.02 s\)"):
        sandbox.execute(SPIN, limits={"time_limit": "20ms"})


def test_a_time_limit_may_be_raised_and_pools_take_limits(either):
    pool = either.pool({"time_limit": "400ms"}, functions={"nap": time.sleep})
    assert pool.run("nap(0.45) return 1", limits={"time_limit": "30s"}) == 1
    with pytest.raises(LimitExceeded, match="700 instructions"):
        pool.run(SPIN, limits={"instruction_limit": 700})


def test_bad_limits_are_refused_before_anything_runs(either):
    sandbox = either.sandbox(functions={"nested": lambda: sandbox.eval("1", limits={"time_limit": 1})})
    for limits, message in (
        ({"memory_limit": 1}, "not 'memory_limit'"),
        ({"time_limit": -1}, "time_limit cannot be negative"),
        ({"instruction_limit": "many"}, "instruction_limit must be a whole number"),
        (5, "limits must be a mapping"),
    ):
        with pytest.raises(ConfigError, match=message):
            sandbox.execute("ran = true", limits=limits)
    with pytest.raises(ConversionError, match="surrogate"):
        sandbox.call("print", "\ud800", limits={"instruction_limit": 100})
    with pytest.raises(LuaError) as caught:
        sandbox.call("nested")
    assert ("inside a host function" in str(caught.value.__cause__), sandbox.eval("ran")) == (True, None)


@pytest.mark.parametrize("code", [f"while true do pcall(function() {SPIN} end) end", f"return {BACKTRACK}"])
def test_call_cpu_limit_ends_lua_and_c_alike_and_never_early(face, code):
    sandbox = face.sandbox(cpu("20ms", time_limit=60))
    before = sandbox.usage.cpu_time
    with pytest.raises(LimitExceeded, match=r"call_cpu_limit exceeded \(0.02 s\)") as caught:
        sandbox.execute(code)
    assert (caught.value.limit, 0.02 <= sandbox.usage.cpu_time - before < 1) == ("call_cpu_limit", True)


def test_each_call_and_each_item_has_its_own_cpu_time_and_no_hook(face):
    sandbox = face.sandbox(cpu("30ms"), templates.unprotected, source=WORK)
    assert all(sandbox.call("burn", 0.012) for _ in range(4))
    assert all(sandbox.map("burn", [0.012] * 4))
    assert sandbox.eval("(debug.gethook())") is None


def test_calls_from_a_host_function_share_the_cpu_time(either):
    sandbox = either.sandbox(cpu("30ms"), source=WORK, functions={"back": lambda: sandbox.call("burn", 0.01)})
    with pytest.raises(LimitExceeded, match="call_cpu_limit"):
        sandbox.execute("for i = 1, 100 do back() end")


def test_slow_host_functions_do_not_use_up_cpu_time(start):
    sandbox = start(**cpu("40ms"), functions={"nap": time.sleep})
    before = sandbox.usage.cpu_time
    sandbox.execute("nap(0.05) for i = 1, 300 do nap(0.0005) end")
    assert sandbox.usage.cpu_time - before < 0.04


def test_a_child_that_is_kept_from_running_does_not_use_up_cpu_time(start):
    def hold():
        os.kill(sandbox.pid, signal.SIGSTOP)
        threading.Timer(0.1, os.kill, (sandbox.pid, signal.SIGCONT)).start()

    sandbox = start(**cpu("50ms"), source=WORK, functions={"hold": hold})
    assert sandbox.eval("burn(0.01), hold(), burn(0.01)") == (True, None, True)


def test_saving_is_outside_call_cpu_limit(start):
    sandbox = start(**cpu("10ms"), source="t = {} function grow() for i = 1, 1000 do t[#t + 1] = { i } end end")
    for _ in range(30):
        sandbox.call("grow")
    assert sandbox.restore(sandbox.snapshot())


def test_the_signal_is_a_crash_where_there_is_no_such_limit(start):
    sandbox = start(functions={"alarm": lambda: os.kill(sandbox.pid, signal.SIGALRM)})
    with pytest.raises(SandboxCrashed, match="SIGALRM"):
        sandbox.call("alarm")


def test_times_have_units():
    for text, seconds in {"100ms": 0.1, "2s": 2, " 1.5 min ": 90, "250us": 0.00025, "1h": 3600, "0s": 0}.items():
        config = Config(time_limit=text, cpu_limit=text, supervisor={"call_cpu_limit": text})
        assert repr((config.time_limit, config.cpu_limit, config["supervisor.call_cpu_limit"])) == repr((seconds,) * 3)
    for text in ("5", "-1s", "2 fortnights", "1MiB", "ms", "9" * 400 + "h"):
        with pytest.raises(ConfigError, match=r"supervisor\.call_cpu_limit must be"):
            Config(supervisor={"call_cpu_limit": text})


def test_the_new_settings_are_checked():
    with pytest.raises(ConfigError, match=r"supervisor\.handles must be true or false"):
        Config(supervisor={"handles": 1})
    with pytest.warns(UserWarning, match="did you mean 'supervisor.call_cpu_limit'"):
        Config(call_cpu_limit=1)
