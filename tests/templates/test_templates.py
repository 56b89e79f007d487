import copy
import gc
import itertools
import pickle
import threading
import weakref
from importlib import import_module

import pytest

from supervisor import HostError, Sandbox, TemplateError, templates
from supervisor.ipc import ENGINES
from supervisor.templates import Lua, per_env


def runtime(lua="5.4", **options):
    return import_module(f"lupa.{ENGINES[lua]}").LuaRuntime(**options)


def run_in(lua_runtime, env, code):
    loader = "local code, env = ... "
    loader += "return (setfenv and setfenv(assert(loadstring(code)), env) or assert(load(code, 'c', 't', env)))()"
    return lua_runtime.execute(loader, code.encode(), env)


@pytest.fixture(params=["child", "in-process"])
def build(request, lua, start):
    """Builds an env from a template, and returns a function that runs code in it."""
    if request.param == "child":
        return lambda template: start(template, lua=lua).execute
    shared = runtime(lua)

    def build(template):
        env = template.create_env(shared)
        return lambda code: run_in(shared, env, code)

    return build


def derived(parent=templates.restricted, special=None, **sets):
    template = templates.new(parent)
    template.sets.update(sets)
    template.special = special
    return template


def test_a_blank_template_gives_an_empty_table(lua):
    assert list(templates.new().create_env(runtime(lua))) == []


def test_keeps_sets_and_special(build):
    template = derived(special=Lua("function(env) env.ready = env.util.double(2) end"), gone=None)
    template.keeps.discard("string.rep")
    template.keeps.discard("os")
    template.sets["util.double"] = Lua("function(x) return 2 * x end")
    template.sets["util"] = {"name": "é"}
    assert build(template)("return string.rep, os, ready, util.name, _G.ready, string.len('ab')") == (
        None,
        None,
        4,
        "é",
        4,
        2,
    )


def test_keeps_is_a_set_of_names():
    keeps = templates.new(derived(util={"a": 1, "b": 2})).keeps
    assert {"util", "util.a", "os", "os.time", "pairs"} <= keeps
    assert not {"io", "os.exit"} & set(keeps)
    keeps.discard("util.a")
    keeps -= {"os"}
    assert ("util.a" in keeps, "util.b" in keeps, "os.time" in keeps) == (False, True, False)
    for same in (
        keeps | {"x"},
        keeps - {"x"},
        keeps & {"util"},
        keeps.copy(),
        templates.new().keeps | keeps,
        set(keeps),
    ):
        assert ("util.a" in same, "util.b" in same) == (False, True)
    assert "util" not in set(keeps)
    keeps.clear()
    assert len(keeps) == 0


def test_a_child_cannot_regain_what_its_parent_dropped(build):
    template = templates.new(templates.protected)
    template.keeps |= {"io", "os.exit", "debug"}
    assert build(template)("return io, os.exit, (pcall(require, 'debug'))") == (None, None, False)


@pytest.mark.parametrize("preset", ["unprotected", "protected", "plugin"])
def test_the_last_keeps_and_sets_hold_by_every_route(build, preset):
    template = derived(getattr(templates, preset), **{"string.extra": 1, "math": {"pi": 3}})
    template.keeps -= {"string.rep", "os", "ffi"}
    run = build(template)
    assert run("local s = require 'string' return s.rep, s.extra, require 'math'.pi, require 'math'.sin") == (
        None,
        1,
        3,
        None,
    )
    assert run("return (pcall(require, 'os')), (pcall(require, 'ffi')), package and package.loaded.os") == (
        False,
        False,
        None,
    )


def test_string_methods_follow_the_env_in_a_sandbox(start, lua):
    template = derived(**{"string.twice": Lua("function(s) return s .. s end")})
    template.keeps.discard("string.rep")
    sandbox = start(template, lua=lua, source="function string.mine() return 1 end")
    assert sandbox.eval("('x').rep, ('').dump, ('x'):twice(), (''):mine()") == (None, None, "xx", 1)


def test_specials_run_parent_first_on_one_table(build):
    parent = derived(special=Lua("function(env) env.order, env.same, env.unkept = 'parent', env, 1 end"))
    child = derived(parent, special=Lua("function(env) env.order = env.order .. ' child' end"))
    child.keeps |= {"order", "same"}
    assert build(child)("return order, same == _G, unkept") == ("parent child", True, None)
    assert build(templates.extend(parent))("return unkept") == 1


def test_envs_share_no_mutable_table(build):
    data = {"inner": {"n": 1}}
    template = derived(templates.protected, data=data, made=Lua("{ n = 1 }"))
    first, second = build(template), build(template)
    data["inner"]["n"] = 2
    first("data.inner.n, made.n, string.len, package.preload.m, x = 3, 3, 3, print, 3")
    assert second("return data.inner.n, made.n, type(string.len), package.preload.m, x") == (
        1,
        1,
        "function",
        None,
        None,
    )
    assert data == {"inner": {"n": 2}}


def test_later_changes_to_the_real_globals_never_show(lua):
    shared = runtime(lua)
    templates.attach(shared)
    shared.execute("string.len, tostring, added, pairs, next, debug = 1, 2, 3")
    gc.collect()
    env = derived(templates.unprotected, seen=Lua("type(tostring)")).create_env(shared)
    assert run_in(shared, env, "return string.len('ab'), tostring(1), added, seen, python") == (
        2,
        "1",
        None,
        "function",
        None,
    )
    assert run_in(shared, env, "return (loadstring or load)('return python')(), (pcall(require, 'python'))") == (
        None,
        False,
    )


def test_a_runtime_is_not_kept_alive():
    shared = runtime()
    templates.restricted.create_env(shared)
    builder = weakref.ref(templates.inprocess._builder(shared))
    del shared
    gc.collect()
    assert builder() is None


def test_cycles_and_sharing_in_sets_survive(build):
    shared = {"list": []}
    shared["self"] = shared
    deep = []
    for _ in range(5000):
        deep = [deep]
    assert build(derived(a=shared, b=[shared, shared["list"]], deep=deep))(
        "return a.self == a and b[1] == a and b[2] == a.list"
    )


def test_trusted_lua_has_a_private_library(build):
    template = derived(f=Lua("function() leaked = 1 return type(io.open), string.len('a') end"))
    assert build(template)("string.len = nil local kind, n = f() return kind, n, leaked, io") == (
        "function",
        1,
        None,
        None,
    )


def test_per_env_gives_each_env_its_own(build):
    counter = itertools.count(1)
    template = derived(id=per_env(lambda: {"n": next(counter)}), own=per_env(Lua("function(env) return env end")))
    assert [build(template)("return id.n, own == _G") for _ in range(2)] == [(1, True), (2, True)]


def test_python_callables_in_sets_are_host_functions(build):
    calls = []

    def refuse():
        raise HostError("no")

    run = build(
        derived(note=lambda *args: calls.append(args) or [1, None], refuse=refuse, tools={"fail": lambda: 1 / 0})
    )
    assert run(r"return coroutine.wrap(function() return type(note), note({ a = 'é' }, '\255', nil)[1] end)()") == (
        "function",
        1,
    )
    assert calls == [({"a": "é"}, b"\xff", None)]
    assert run("return select(2, pcall(refuse)), select(2, pcall(tools.fail))") == (
        "no",
        "host function 'tools.fail' failed",
    )


def test_a_runtime_without_an_encoding(lua):
    shared = runtime(lua, encoding=None, unpack_returned_tuples=True)
    assert run_in(shared, derived(f=lambda text: text + "!", t=(1, 2)).create_env(shared), "return f('é'), #t") == (
        "é!".encode(),
        2,
    )


def test_a_python_special_has_a_mapping_view(build):
    captured = 5

    def special(env):
        import colorsys

        env["sum"] = sum(env["data"]["list"]) + captured
        env["string"]["length"] = env["string.len"]
        env["facts"] = ["io" in env, "pairs" in set(env), colorsys.ONE_THIRD > 0]
        env["twice"] = lambda x: 2 * x
        del env["os"]

    run = build(derived(special=special, data={"list": [1, 2]}))
    assert run("return sum, string.length('ab'), os, twice(4), facts[1], facts[2], facts[3]") == (
        8,
        2,
        None,
        8,
        False,
        True,
        True,
    )


def test_a_python_special_runs_in_the_child_on_a_copy(start):
    seen = []
    sandbox = start(
        derived(special=lambda env: env.update(pid=__import__("os").getpid(), n=len(seen)) or seen.append(1))
    )
    assert (sandbox.eval("pid"), seen) == (sandbox.pid, [])


def broken(*_):
    raise ValueError("on purpose")


@pytest.mark.parametrize(
    ("template", "message"),
    [
        (derived(special=broken), "special broken raised .*on purpose"),
        (derived(x=per_env(broken)), "per_env broken for 'x' raised"),
        (derived(x=per_env(object)), "'x'.*object"),
        (derived(x={"a": {1}}), r"'x\.a'.*set"),
        (derived(x=Lua("1 +")), "Lua for 'x' failed"),
        (derived(x=per_env(Lua("1"))), "not a function"),
        (derived(special=Lua(r"function() error('\255') end")), "special failed"),
        (derived(**{"print.x": 1, "pairs.x": 1}), "is a function, not a table"),
    ],
)
def test_a_failure_says_which_part_failed(build, template, message):
    with pytest.raises(TemplateError, match=message):
        build(template)


def test_a_special_that_cannot_be_sent_says_so():
    unsendable = (n for n in threading.enumerate())
    with pytest.raises(TemplateError, match=r"special .*lambda.* cannot be sent"):
        Sandbox(derived(special=lambda env: next(unsendable)))


@pytest.mark.parametrize(
    "change",
    [
        lambda t: t.keeps.add("io"),
        lambda t: t.keeps.discard("os"),
        lambda t: t.keeps.clear(),
        lambda t: t.sets.update(x=1),
        lambda t: t.sets.clear(),
        lambda t: setattr(t, "special", None),
        lambda t: setattr(t, "inherits", None),
        lambda t: setattr(t, "keeps", set()),
    ],
)
def test_a_preset_cannot_be_changed(change):
    with pytest.raises(TemplateError, match="preset"):
        change(templates.protected)


def test_only_templates_are_parents_and_never_in_a_cycle():
    parent = templates.new()
    child = templates.new(parent)
    for wrong in (child, parent, {}):
        with pytest.raises(TemplateError):
            parent.inherits = wrong
    with pytest.raises(TemplateError, match="not a name"):
        child.sets["a..b"] = 1


def test_templates_pickle(start):
    offset = 2
    template = derived(special=Lua("function(env) env.s = 1 end"), add=lambda x: x + offset, t=per_env(lambda: [1]))
    template.keeps.discard("os")
    for clone in (pickle.loads(pickle.dumps(template)), copy.deepcopy(template)):
        assert clone.inherits is templates.restricted
        assert start(clone).eval("add(1), t, s, os") == (3, [1], 1, None)
