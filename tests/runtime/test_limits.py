"""What limits allow. What they stop is in hostile/."""

import time

import psutil
import pytest
from support import SPIN

from supervisor import ConversionError, LimitExceeded, LuaError, templates


def test_each_call_has_a_fresh_budget_and_idle_time_is_free(start, lua):
    sandbox = start(
        lua=lua, instruction_limit=10_000, time_limit=0.4, source="function f() for i = 1, 9900 do end return 1 end"
    )
    time.sleep(0.45)
    assert [sandbox.call("f") for _ in range(5)] + list(sandbox.map("f", range(5))) == [1] * 10
    with pytest.raises(LimitExceeded, match="instruction_limit"):
        sandbox.execute("for i = 1, 10100 do end")


def test_long_lived_coroutines_pay_only_for_the_present_call(start, lua):
    source = """
        tasks = {}
        local function task() while true do for i = 1, 20 do end coroutine.yield() end end
        function spawn() tasks[#tasks + 1] = coroutine.wrap(task) end
        function step() for i = 1, #tasks do tasks[i]() end end
    """
    sandbox = start(lua=lua, instruction_limit=20_000, source=source)
    list(sandbox.map("spawn", range(100)))
    list(sandbox.map("step", range(300)))
    assert sandbox.usage.instructions.maximum < 15_000


@pytest.mark.parametrize(
    "call", ["output('')", "print(1)", "read_config('lua')", "host({ 1, 2, 3 })", "pcall(type, 1)"]
)
def test_helpers_cost_few_instructions(start, lua, call):
    sandbox = start(lua=lua, functions={"host": lambda value: value})
    sandbox.execute(f"for i = 1, 1000 do {call} end")
    assert sandbox.usage.instructions.current < 45_000


GARBAGE = {
    "small tables": "for i = 1, 300000 do local t = { i, i } end",
    "large strings": "for i = 1, 60 do local s = ('x'):rep(500000) .. i end",
    "in a coroutine": "coroutine.wrap(function() for i = 1, 60 do local s = ('x'):rep(500000) .. i end end)()",
    "coroutines": "for i = 1, 20000 do coroutine.wrap(function() coroutine.yield() end)() end",
}


@pytest.mark.parametrize("garbage", GARBAGE)
@pytest.mark.parametrize("live_mib", [0, 5])
@pytest.mark.parametrize("instruction_limit", [0, 10**8])
def test_garbage_does_not_count(start, lua, garbage, live_mib, instruction_limit):
    sandbox = start(lua=lua, instruction_limit=instruction_limit, time_limit=60)
    sandbox.execute(
        f"live = {{}} for i = 1, {live_mib} * 1000 do live[i] = ('y'):rep(1000) .. i end {GARBAGE[garbage]}"
    )
    assert live_mib * 10**6 <= sandbox.usage.memory.current <= sandbox.usage.memory.maximum <= 8 << 20


def test_arguments_and_results_leave_no_trace(start, lua):
    sandbox = start(
        lua=lua, memory_limit="256KiB", source="function same(x) return x end", functions={"f": lambda x: x}
    )
    for index in range(300):
        value = {"text": f"{index}" * 5000, "list": [index] * 100}
        assert sandbox.call("same", value) == sandbox.eval("f(...)", value) == value


def test_a_refused_result_leaves_no_trace(start, lua):
    sandbox = start(lua=lua, memory_limit="1MiB")
    for index in range(20):
        with pytest.raises(ConversionError):
            sandbox.eval("{ { ('x'):rep(100000) .. ..., print } }", index)


def test_ten_thousand_short_coroutines_fit_the_default_limit(start, lua):
    sandbox = start(lua=lua)
    sandbox.execute("for i = 1, 10000 do coroutine.wrap(function() end)() end")
    assert sandbox.usage.instructions.current < 850_000


@pytest.mark.parametrize("value", ["x" * 2_000_000, [[]] * 100_000], ids=["a string", "many lists"])
def test_an_argument_past_the_memory_limit_terminates(start, lua, value):
    with pytest.raises(LimitExceeded, match="memory_limit"):
        start(lua=lua, memory_limit="1MiB").eval("1", value)


@pytest.mark.parametrize("limit", [1, 10, 100, 1000, 5000])
@pytest.mark.parametrize("key", ["memory_limit", "instruction_limit"])
def test_a_tiny_limit_gives_a_clean_error(start, lua, key, limit):
    with pytest.raises(LimitExceeded) as caught:
        start(lua=lua, functions={"f": str}, **{key: limit}).execute("t = {} for i = 1, 1e5 do t[i] = { f({ i }) } end")
    assert caught.value.limit == key


def test_zero_means_unlimited(start, lua):
    sandbox = start(lua=lua, memory_limit=0, instruction_limit=0, output_limit=0, message_limit=0, time_limit=0)
    assert len(sandbox.execute("for i = 1, 2e6 do end local s = ('x'):rep(2e7) output(s) return s")) == 20_000_000
    assert len(sandbox.read_output()) == 20_000_000


def test_time_in_a_host_function_counts_when_it_returns(start):
    finished = []
    sandbox = start(time_limit=0.1, functions={"slow": lambda: finished.append(time.sleep(0.2))})
    with pytest.raises(LimitExceeded, match="time_limit"):
        sandbox.execute("pcall(slow)")
    assert finished == [None]


def test_cpu_limit_spans_the_calls(start):
    sandbox = start(cpu_limit=0.3, source="function f() for i = 1, 900000 do end end")
    with pytest.raises(LimitExceeded, match="cpu_limit"):
        list(sandbox.map("f", range(10**6)))
    assert sandbox.usage.cpu_time >= 0.15  # the kernel charges by ticks, which err on a crowded core


def test_an_idle_sandbox_uses_no_cpu(start):
    sandbox = start()
    sandbox.eval("1")
    time.sleep(0.2)
    before = psutil.Process(sandbox.pid).num_ctx_switches(), sandbox.usage.cpu_time
    time.sleep(0.3)
    assert (psutil.Process(sandbox.pid).num_ctx_switches(), sandbox.usage.cpu_time) == before


def test_luajit_compiles_only_without_an_instruction_limit(start):
    code = "jit.on() local sum = 0 for i = 1, 1e5 do sum = sum + i end return (jit.status())"
    assert [start(templates.unprotected, lua="luajit", instruction_limit=n).execute(code) for n in (0, 10**6)] == [
        True,
        False,
    ]


def test_the_guarded_functions_behave_as_the_originals(start, lua):
    sandbox = start(lua=lua)
    assert sandbox.eval("pcall(function(...) return ... end, 1, nil, 3)") == (True, 1, None, 3)
    assert sandbox.eval("xpcall(function() error({ 1 }) end, function(e) return e[1] + 1 end)") == (False, 2)
    assert sandbox.eval("select(2, pcall(error, 'not enough memory, says the script'))").endswith("says the script")
    assert sandbox.execute(
        "local f = coroutine.wrap(function(a) return coroutine.yield(a, 2) end) return f(1), f(3)"
    ) == (1, 3)
    with pytest.raises(LuaError, match="dead coroutine"):
        sandbox.execute("local f = coroutine.wrap(function() end) f() f()")
    if lua != "5.1":
        assert sandbox.eval("coroutine.wrap(function() pcall(coroutine.yield, 7) end)()") == 7


@pytest.mark.parametrize("lua", ["5.2", "5.3", "5.4", "5.5"])
def test_finalizers_still_run(start, lua):
    code = """
        local metatable = { __gc = function(object) seen = object.name end }
        local kept = getmetatable(setmetatable({ name = "x" }, metatable)).__gc == metatable.__gc
        collectgarbage() collectgarbage()
        return seen, kept
    """
    assert start(templates.plugin, lua=lua).execute(code) == ("x", True)


def test_garbage_does_not_count_in_compiled_code(start):
    sandbox = start(lua="luajit", instruction_limit=0)
    sandbox.execute("live = ('y'):rep(3e6) for i = 1, 3e6 do last = { i, i } end")
    assert sandbox.usage.memory.maximum <= 8 << 20


def test_a_call_is_stopped_at_its_limit_exactly(start):
    def counted(limit):
        sandbox = start(instruction_limit=limit, source="function f() for i = 1, 1e9 do output('') output('.') end end")
        with pytest.raises(LimitExceeded) as caught:
            sandbox.call("f")
        return len(caught.value.output), sandbox.usage.instructions.current

    assert [counted(limit) for limit in (704, 7004, 70_004)] == [(100, 704), (1000, 7004), (10_000, 70_004)]


@pytest.mark.parametrize("count", [2500, 3000, 4500])
def test_an_argument_that_fits_fits_again_and_again(start, lua, count):
    sandbox = start(lua=lua, memory_limit="1MiB", source="function f(t) return #t end")
    assert {sandbox.call("f", [[]] * count) for _ in range(25)} == {count}
    assert sandbox.usage.memory.maximum <= 1 << 20


@pytest.mark.parametrize("lua", ["5.2", "5.3", "5.4", "5.5"])
def test_finalizers_run_when_only_the_hosts_values_allocate(start, lua):
    source = """
        ended = 0
        local metatable = { __gc = function() ended = ended + 1 end }
        function wrap(text) setmetatable({ text }, metatable) end
    """
    sandbox = start(lua=lua, source=source, functions={"fetch": lambda n: f"{n:100000}"})
    for n in range(200):
        sandbox.call("wrap", f"{n:100000}")
    assert sandbox.execute("for n = 1, 200 do wrap(fetch(n)) end return ended") > 300


def test_a_coroutine_cannot_close_itself_under_the_host(start):
    functions = {"back": lambda: sandbox.eval("pcall(coroutine.close, (coroutine.running()))")}
    sandbox = start(lua="5.5", functions=functions)
    assert sandbox.eval("coroutine.wrap(back)()") == [False, "cannot close a coroutine that waits for the host"]


def test_an_endless_special_meets_the_deadline(start):
    template = templates.new()
    template.special = templates.Lua(f"function() {SPIN} end")
    with pytest.raises(LimitExceeded, match="time_limit"):
        start(template, time_limit=0.05)
