"""`on_print`, `modules`, `name`, `Results`, method calls and `open`."""

import asyncio
import sqlite3
from contextlib import closing

import pytest
from support import PRESETS, write

from supervisor import (
    AsyncPool,
    AsyncSandbox,
    ConfigError,
    HostError,
    LuaError,
    LuaSyntaxError,
    Meter,
    Results,
    SandboxError,
    Usage,
    run,
    templates,
)


def test_on_print_gets_each_print_and_the_output_buffer_stays(face, log):
    lines = []
    sandbox = face.sandbox(source="print('up')", on_print=lambda text: lines.append(text) or object())
    sandbox.execute(r"""
        output('kept')
        print('a', 1, nil, true) print() print('two\nlines\r\n\tend') print('\27[2J\r\255é')
        coroutine.wrap(function() print(setmetatable({}, { __tostring = function() return 'mine' end })) end)()
    """)
    assert lines == ["up", "a\t1\tnil\ttrue", "", "two\nlines\r\n\tend", " [2J  é", "mine"]
    assert (sandbox.read_output(), sandbox.eval("select('#', print())"), log.messages) == (b"kept", 0, [])


@pytest.mark.parametrize("preset", PRESETS)
def test_on_print_works_under_each_preset(preset):
    lines = []
    run("print(1, 'a')", getattr(templates, preset), on_print=lines.append)
    assert lines == ["1\ta"]


def test_log_limit_holds_for_on_print_in_each_call_and_item(face, log):
    lines = []
    source = "function flood() for i = 1, 1000 do print('12345') end end"
    sandbox = face.sandbox({"log_limit": 12}, source=source, on_print=lines.append)
    sandbox.call("flood")
    list(sandbox.map("flood", [1, 2]))
    assert (lines, len(log.messages)) == (["12345"] * 6, 3)
    assert "log_limit (12 bytes) exceeded" in log.messages[0]


def test_the_logger_still_gets_prints_at_level_7(either, log):
    lines = []
    either.sandbox({"log_level": 7}, source="print('a\\nb')", on_print=lines.append)
    assert (lines, log.messages) == (["a\nb"], ["a b"])


def test_an_on_print_that_fails_is_a_failing_host_function(face):
    sandbox = face.sandbox(on_print=int)
    with pytest.raises(LuaError, match="host function 'print' failed") as caught:
        sandbox.execute("print('x')")
    assert (type(caught.value.__cause__), sandbox.execute("print(1) return 2")) == (ValueError, 2)


def test_modules_are_asked_before_the_path_and_once(face, tmp_path):
    write(tmp_path / "a/b.lua", "return 'file'")
    write(tmp_path / "c.lua", "return 'file'")
    asked = []
    given = {"a.b": "\ufeffloads = (loads or 0) + 1 return 'given'", "json": b"return 'mine'"}
    sandbox = face.sandbox({"path": f"{tmp_path}/?.lua"}, modules=lambda name: asked.append(name) or given.get(name))
    assert sandbox.eval("require 'a.b', require 'a.b', loads, require 'c', require 'json', require 'a/b'") == (
        *("given", "given", 1, "file", "mine", "given"),
    )
    assert asked == ["a.b", "c", "json", "a.b"]


def test_settings_hold_for_given_modules(face):
    modules = {"secret": "", "secret.part": "", "util": "return { safe = 1, unsafe = 2 }", "../x": "", "io": "return 1"}
    config = {"disabled_modules": ["secret"], "remove_entries": {"util": ["unsafe"]}}
    sandbox = face.sandbox(config, modules=modules)
    assert sandbox.eval("require 'util'") == {"safe": 1}
    for name, message in {"secret": "disabled", "secret/part": "disabled", "../x": "invalid module name"}.items():
        with pytest.raises(LuaError, match=message):
            sandbox.call("require", name)
        with pytest.raises(HostError, match=message):  # as a child that is taken over would ask
            sandbox._session.blueprint.modules.find(name)


def test_a_slip_in_disabled_modules_is_held_against_the_given_ones(either):
    with pytest.warns(UserWarning, match="did you mean 'billing'"):
        either.sandbox({"disabled_modules": ["biling"]}, modules={"billing": ""})


def test_a_module_that_cannot_be_had_says_why(face):
    def find(name):
        if name == "denied":
            raise HostError("not on your plan")
        return {"broken": "\nreturn +", "binary": b"\x1bLua", "huge": " " * 5000, "odd": 5, "absent": None}[name]

    sandbox = face.sandbox({"message_limit": 4000}, modules=find)
    for name, message, cause in (
        ("absent", "module 'absent' not found:\n\tno module 'absent' among those that the host gives", HostError),
        ("broken", "broken:2: ", type(None)),
        ("binary", "it is bytecode", HostError),
        ("huge", "larger than message_limit", HostError),
        ("denied", "not on your plan", HostError),
        ("odd", "host function 'require' failed", TypeError),
        ("json", "host function 'require' failed", KeyError),
    ):
        with pytest.raises(LuaError, match=message) as caught:
            sandbox.call("require", name)
        assert type(caught.value.__cause__) is cause, name


def test_modules_are_asked_in_the_callers_thread(either):
    with closing(sqlite3.connect(":memory:")) as database:
        sandbox = either.sandbox(modules=lambda name: database.execute("select 'return 7'").fetchone()[0])
        assert sandbox.eval("(require 'seven')") == 7


def test_a_state_loads_given_modules_again(either):
    modules = {"kinds": "return { a = {} }"}
    saved = either.sandbox(modules=modules, source="kind = require('kinds').a").snapshot()
    sandbox = either.sandbox(modules=modules)
    assert (sandbox.restore(saved), sandbox.eval("kind == require('kinds').a")) == (True, True)


def test_on_print_and_modules_may_be_coroutines_on_the_asyncio_face_only(either):
    lines = []

    async def note(text):
        await asyncio.sleep(0)
        lines.append(text)

    async def find(name):
        await asyncio.sleep(0)
        return "return 7"

    sandbox = either.sandbox(on_print=note, modules=find)
    if either.is_async:
        assert (sandbox.eval("print((require 'seven'))"), lines) == (None, ["7"])
    for code in () if either.is_async else ("print()", "require 'seven'"):
        with pytest.raises(LuaError) as caught:
            sandbox.execute(code)
        assert "needs an AsyncSandbox" in str(caught.value.__cause__)


def test_pools_and_run_take_on_print_modules_and_name(either):
    lines = []
    keywords = {"modules": {"seven": "return 7"}, "on_print": lines.append}
    code = "print((require 'seven')) error('no')"
    pool = either.pool(source=f"function f() {code} end", name="rules", **keywords)
    for action, chunk in (
        (lambda: list(pool.map("f", [1])), "rules"),
        (lambda: pool.run(code, name="once"), "once"),
        (lambda: run(code, templates.protected, name="alone", **keywords), "alone"),
    ):
        with pytest.raises(LuaError, match=f"^{chunk}:1: no"):
            action()
    assert lines == ["7"] * 3


def test_name_is_what_errors_call_the_script(face, tmp_path):
    for keywords in ({"source": "\nreturn +"}, {"script": write(tmp_path / "a.lua", "\nreturn +")}):
        with pytest.raises(LuaSyntaxError) as caught:
            face.sandbox(name="tenant 7", **keywords)
        assert (caught.value.chunk, caught.value.line) == ("tenant 7", 2)


def test_bad_keywords_are_refused(either):
    for kind in (either.sandbox, either.pool):
        for keywords, error, message in (
            ({"on_print": []}, ConfigError, "on_print must be callable"),
            ({"modules": "lib/?.lua"}, ConfigError, "modules must be a mapping or callable"),
            ({"name": "x"}, TypeError, "neither is given"),
            ({"name": 7, "source": ""}, TypeError, "name must be a str"),
        ):
            with pytest.raises(error, match=message):
                kind(**keywords)


def test_a_host_function_gives_several_results(face):
    functions = {"results": Results, "some": lambda n: Results(*range(n)), "bad": lambda: Results(1, [Results()])}
    sandbox = face.sandbox({"memory_limit": "64MiB"}, functions=functions)
    assert sandbox.eval("results(nil, 'no such item', { 1 }, nil)") == (None, "no such item", [1], None)
    assert [sandbox.eval("select('#', some(...))", n) for n in (0, 1, 500)] == [0, 1, 500]
    with pytest.raises(LuaError) as caught:
        sandbox.call("bad")
    assert "results[1][0]: a value of type" in str(caught.value.__cause__)
    if face.lua in ("5.1", "luajit"):  # the others have room for a million
        with pytest.raises(LuaError, match="too many results"):
            sandbox.call("some", 70_000)


def test_results_and_everyday_values_work_in_ones_own_runtime():
    from lupa.lua54 import LuaRuntime

    lua, template = LuaRuntime(), templates.new(templates.minimal)
    template.sets["find"] = lambda: Results(None, range(3), None)
    check = lua.eval("function(env) return select('#', env.find()), #select(2, env.find()) end")
    assert check(template.create_env(lua)) == (3, 3)


def test_a_colon_calls_a_method(face):
    source = """
        Cart = { add = function(self, n) self.count = self.count + n return self.count end }
        shop = { cart = setmetatable({ count = 0 }, { __index = Cart }) }
        cart, _G["odd:name"] = shop.cart, setmetatable({}, { __call = function(_, n) return -n end })
    """
    sandbox = face.sandbox(source=source)
    assert (sandbox.call("cart:add", 1), sandbox.call("shop.cart:add", 2), *sandbox.map("cart:add", [3])) == (1, 3, 6)
    assert sandbox.call("odd:name", 1) == -1
    for name, message in {
        "cart:drop": r"attempt to call a nil value \(method 'cart:drop'\)",
        "bag:add": r"attempt to index a nil value \('bag' in 'bag:add'\)",
        "shop:cart.add": "attempt to index a nil value",
        "cart:": "attempt to call a nil value",
    }.items():
        with pytest.raises(LuaError, match=message):
            sandbox.call(name, 1)


def test_open_returns_what_is_open():
    async def main():
        sandbox, pool = await AsyncSandbox(templates.minimal).open(), await AsyncPool(templates.minimal, size=1).open()
        assert (await sandbox.eval("1"), await pool.run("return 2")) == (1, 2)
        assert (type(sandbox.usage), type(sandbox.usage.memory)) == (Usage, Meter)
        with pytest.raises(SandboxError, match="only once"):
            await sandbox.open()
        async with sandbox, pool:
            assert sandbox.alive
        assert not sandbox.alive

    asyncio.run(main())
