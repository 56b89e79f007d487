import copy
import gc
import pickle
from dataclasses import dataclass

import msgspec
import pytest
from support import SPIN, is_dead, luasup, wait_until

from supervisor import (
    ConversionError,
    LimitExceeded,
    LuaError,
    LuaFunction,
    Sandbox,
    SandboxCrashed,
    SandboxTerminated,
    ipc,
    run,
    templates,
)
from supervisor.data.values import MOST_HANDLES

ON = {"supervisor.handles": True}
MAKERS = """
    function adder(n) return function(m) return n + m end end
    function apply(f) return f(1) end
    function heavy() made = (made or 0) + 1 local load = ("x"):rep(100000) .. made return function() return load end end
    function many(n) local list = {} for i = 1, n do list[i] = function() return i end end return list end
"""


@dataclass
class Button:
    click: LuaFunction
    hover: LuaFunction | None


def test_a_callback_is_called_like_any_function(face):
    listeners = {}
    source = "on('hit', function(n) if n < 0 then error('negative') end return n * 2, {} end)"
    sandbox = face.sandbox(ON, source=source, name="mod", functions={"on": listeners.__setitem__})
    hit = listeners["hit"]
    assert (type(hit), face.wait(hit(21)), face.wait(hit(1, returns=tuple[int, list[int]]))) == (
        *(LuaFunction, (42, {}), (2, [])),
    )
    with pytest.raises(LuaError, match="mod:1: negative"):
        face.wait(hit(-1))
    with pytest.raises(LimitExceeded, match="500 instructions"):
        face.wait(sandbox.eval(f"function() {SPIN} end")(limits={"instruction_limit": 500}))
    with pytest.raises(LimitExceeded):
        face.wait(hit(1))


def test_a_coroutine_is_stepped_through_wrap(face):
    code = "coroutine.wrap(function(n) while n < 10 do n = n + coroutine.yield(n) end return 'end' end)"
    step = face.sandbox(ON).eval(code)
    assert [face.wait(step(n)) for n in (1, 2, 3, 4)] == [1, 3, 6, "end"]
    with pytest.raises(LuaError, match="dead coroutine"):
        face.wait(step())


def test_a_function_is_the_same_on_each_crossing(face):
    sandbox = face.sandbox(ON, source=MAKERS, functions={"same": lambda value: value})
    adder = sandbox.eval("adder")
    assert sandbox.eval("{ a = { adder } }")["a"][0] is adder is copy.deepcopy(adder)
    assert sandbox.eval("... == adder, select(2, ...).f == adder, same(adder) == adder", adder, {"f": adder}) == (
        *(True, True, True),
    )
    button = sandbox.eval("{ click = adder }", returns=Button)
    assert (button, sandbox.eval("(...).click == adder", button)) == (Button(adder, None), True)


def test_a_host_function_may_call_what_it_is_given(face):
    assert face.sandbox(ON, functions={"twice": lambda f: f(2)}).eval("twice(function(n) return n * 3 end)") == 6


def test_functions_cross_in_batches(face):
    sandbox = face.sandbox(ON, source=MAKERS, functions={"ping": lambda: None})
    adders = list(sandbox.map("adder", range(50)))
    sandbox.execute("function slowly(f) ping() return f(1) end")
    assert list(sandbox.map("slowly", (adders.pop() for _ in range(50)))) == list(range(50, 0, -1))


def test_a_function_is_freed_when_dropped_and_counts_while_held(face):
    sandbox = face.sandbox(ON | {"memory_limit": "2MiB"}, source=MAKERS, functions={"ignore": lambda f: None})
    for _ in range(30):
        sandbox.call("heavy")
    sandbox.execute("for i = 1, 30 do ignore(heavy()) end")
    for _ in range(30):
        with pytest.raises(ConversionError, match="coroutine"):
            sandbox.eval("heavy(), coroutine.create(heavy)")
    with pytest.raises(LimitExceeded, match="memory_limit"):
        [sandbox.call("heavy") for _ in range(30)]


def test_a_function_that_comes_again_after_it_was_dropped_is_kept(face):
    kept = []

    def first(function):
        kept.append(function)

    sandbox = face.sandbox(ON, source=MAKERS, functions={"keep": first, "drop": kept.clear})
    again = sandbox.execute("keep(adder) drop() keep(adder) return adder")
    kept.clear()
    for _ in range(2):
        assert sandbox.call("apply", face.wait(again(2))) == 3
        assert sandbox.snapshot()


def test_the_number_of_functions_is_bounded(start, lua):
    sandbox = start(lua=lua, source=MAKERS, memory_limit="64MiB", **ON)
    held = sandbox.call("many", MOST_HANDLES - 1)
    with pytest.raises(ConversionError, match=r"result\[2\]: the host already holds 65536 functions"):
        sandbox.call("many", 2)
    held.pop()
    assert [function() for function in sandbox.call("many", 2)] == [1, 2]


def test_a_function_is_an_error_in_another_sandbox(face):
    ours, other, plain = (face.sandbox(config, source=MAKERS) for config in (ON, ON, None))
    function, theirs = ours.call("adder", 1), other.call("adder", 2)
    for sandbox in (other, plain):
        with pytest.raises(ConversionError, match=r"args\[0\]: this Lua function belongs to another sandbox"):
            sandbox.call("apply", function)
    outcomes = list(other.map("apply", [theirs, function, theirs], return_exceptions=True))
    assert (outcomes[::2], type(outcomes[1])) == ([3, 3], ConversionError)


def test_a_function_is_an_error_after_a_restart(face):
    sandbox = face.sandbox(ON | {"instruction_limit": 1000}, source=MAKERS, restart=True)
    old, spin = sandbox.call("adder", 1), sandbox.eval(f"function() {SPIN} end")
    results = sandbox.map("apply", [spin, old], return_exceptions=True)
    assert type(next(results)) is LimitExceeded
    with pytest.raises(ConversionError, match="gone with the child that made it"):
        face.wait(old(1))
    with pytest.raises(ConversionError, match="before a restart"):
        next(results)
    new = sandbox.call("adder", 2)
    with pytest.raises(ConversionError, match="before a restart"):
        sandbox.call("apply", old)
    assert (face.wait(new(1)), sandbox.restarts) == (3, 1)


def test_what_handles_do_not_let_cross(face):
    sandbox = face.sandbox(ON)
    function = sandbox.eval("print")
    with pytest.raises(ConversionError, match="a function cannot be a key"):
        sandbox.eval("{ [print] = 1 }")
    with pytest.raises(ConversionError, match="LuaFunction"):
        sandbox.eval("...", {function: 1})
    with pytest.raises(ConversionError, match="a value of type function"):
        sandbox.eval("...", lambda: None)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(function)
    with pytest.raises(LuaError) as caught:
        sandbox.execute("error({ retry = print })")
    assert pickle.loads(pickle.dumps(caught.value)).value is None


def test_functions_last_as_long_as_a_pools_child_is_lent(either):
    functions = {"twice": lambda f: f(2)}
    pool = either.pool(ON, source=MAKERS, functions=functions)
    assert (
        pool.run("return twice(adder(1))")
        == run(MAKERS + "return twice(adder(1))", templates.minimal, ON, functions=functions)
        == 3
    )
    assert [either.wait(adder(1)) for adder in pool.map("adder", [1, 2, 3])] == [2, 3, 4]
    with pytest.raises(SandboxTerminated):
        either.wait(pool.run("return adder(1)")(1))


def test_a_function_keeps_its_sandbox_and_nothing_else_does():
    gc.disable()
    try:
        sandbox = Sandbox(templates.minimal, ON, source=MAKERS, restart=True)
        function, pid = sandbox.call("adder", 1), sandbox.pid
        del sandbox
        assert function(1) == 2
        del function
        wait_until(lambda: is_dead(pid), 5)
    finally:
        gc.enable()


def test_the_command_line_shows_a_function():
    done = luasup("run", "-t", "minimal", "--set", "supervisor.handles=true", "-", stdin=b"return { f = print }")
    assert done.text == '{"f": "function"}\n'


def claim(*numbers):
    return [msgspec.msgpack.Ext(ipc.FUNCTION_EXTENSION, number.to_bytes(8)) for number in numbers]


def hear(sandbox, value):
    """As if the child had answered a call with it."""
    talk = sandbox._session.talk
    talk.begin(ipc.Call("f", []))
    return talk.receive(ipc.frame(ipc.Returned(value, False, None))).value


@pytest.mark.parametrize(
    "value",
    [claim(0), claim(2**63), {claim(1)[0].data: msgspec.msgpack.Ext(1, b"\1")}, [msgspec.msgpack.Ext(2, bytes(8))]],
)
def test_a_malformed_function_is_a_crash(start, value):
    with pytest.raises(SandboxCrashed, match="broke the protocol"):
        hear(start(**ON), value)


def test_a_function_that_was_not_granted_is_a_crash(start):
    with pytest.raises(SandboxCrashed, match="broke the protocol"):
        hear(start(), claim(1))


def test_a_lying_child_gets_no_more_functions_held_than_an_honest_one(start):
    sandbox = start(**ON)
    held = hear(sandbox, claim(*range(1, MOST_HANDLES + 1)))
    assert hear(sandbox, claim(1)) == held[:1]
    with pytest.raises(SandboxCrashed, match="more than 65536 functions"):
        hear(sandbox, claim(MOST_HANDLES + 1))


def test_a_number_that_a_child_makes_up_leads_only_to_that_child(start):
    victim, liar = start(**ON), start(**ON)
    secret = victim.eval("function() return 'secret' end")
    (forged,) = hear(liar, claim(secret._number))
    with pytest.raises(LuaError, match="attempt to call a nil value"):
        forged()
    with pytest.raises(ConversionError, match="another sandbox"):
        victim.eval("(...)()", forged)
