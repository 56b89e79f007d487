"""What `standard` adds to `protected`: that each addition works, and that its guard holds."""

from importlib import import_module

import pytest
from support import debian_cpath, write

from supervisor import LimitExceeded, LuaError, templates
from supervisor.ipc import ENGINES

SEARCHERS = "searchers = package.searchers or package.loaders"


@pytest.fixture
def standard(start, lua):
    return lambda **settings: start(templates.standard, lua=lua, source=SEARCHERS, **settings)


@pytest.mark.parametrize("preset", ["standard", "plugin"])
def test_getmetatable_takes_any_value(start, lua, preset):
    sandbox = start(getattr(templates, preset), lua=lua, remove_entries={"string": ["rep"]})
    assert sandbox.eval("getmetatable(nil), getmetatable(1), getmetatable(true), getmetatable(print)") == (None,) * 4
    code = "local m = getmetatable('a') return m == getmetatable('b'), m.__index.upper('a'), m.__index.rep"
    assert sandbox.execute(code) == (True, "A", None)


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
def test_the_metatable_of_userdata_is_a_copy_without_its_finalizer(standard, lua):
    code = """
        local a, b = require "lpeg".P "a", lpeg.P "b"
        local copy = getmetatable(a)
        local either = copy.__add(a, b)
        copy.__add, copy.__index.match = nil, nil
        return either:match "b", (a + b):match "a", copy.__gc, copy == debug.getmetatable(b)
    """
    assert standard(cpath=debian_cpath(lua)).execute(code) == (2, 2, None, True)


def test_a_guard_on_userdata_is_honoured_and_a_finalizer_has_no_other_name(start):
    make = """function(shown)
        local value, metatable = newproxy(true), nil
        metatable = getmetatable(value)
        metatable.__gc, metatable.__index = print, { free = print, size = 1, inner = {} }
        metatable.__metatable = shown == "itself" and metatable or shown
        return value
    end"""
    template = templates.new(templates.standard)
    template.sets["make"] = templates.Lua(make)
    sandbox = start(template, lua="5.1")
    assert sandbox.eval("getmetatable(make 'locked'), debug.getmetatable(make 'locked')") == ("locked", "locked")
    assert sandbox.eval("getmetatable(make()), getmetatable(make 'itself')") == ({"__index": {"size": 1}},) * 2
    assert sandbox.eval("debug.getmetatable(setmetatable({}, { __metatable = 5 }))") == 5


def test_in_a_users_runtime_nothing_shared_is_given(lua):
    runtime = import_module(f"lupa.{ENGINES[lua]}").LuaRuntime()
    template = templates.new(templates.standard)
    template.sets["trusted"] = templates.Lua("(loadstring or load)('-- a first line\\nreturn \"secret\"')")
    env, other = template.create_env(runtime), template.create_env(runtime)
    code = """
        local methods = getmetatable("").__index
        methods.upper = nil
        return methods.dump, debug.getinfo(1, "l").currentline, debug.getinfo(trusted).source,
            select(2, pcall(io.write, "x")), (io.open(...))
    """
    dump, line, source, problem, file = env.load(code, "=script")(__file__)
    assert (dump, line, source, file) == (None, 4, '[string "-- a first line..."]', None)
    assert "this env has no 'output'" in problem
    assert other.load("return ('a'):upper(), getmetatable('').__index.upper('b')")() == ("A", "B")


def test_debug_sees_the_scripts_own_levels(standard):
    code = """
        local function here() return debug.getinfo(1, "l") end
        local function caller() local info = debug.getinfo(2) return info end
        local thread = coroutine.create(function()
            coroutine.yield(debug.getinfo(coroutine.running(), 1, "l").currentline)
        end)
        local _, own = coroutine.resume(thread)
        local info = caller()
        return here() ~= nil, info.currentline, info.source, info.func, debug.getinfo(here, "Sf").linedefined,
            own, debug.getinfo(thread, 1, "l").currentline, debug.getinfo(99), debug.traceback("why"):match "^why.-:%d+"
    """
    *facts, traceback = standard().execute(code)
    assert facts == [True, 8, "@script", None, 2, 5, 5, None]
    assert traceback == "why\nstack traceback:\n\tscript:10"


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
def test_bad_arguments_are_errors_at_the_scripts_line(standard):
    sandbox = standard()
    for code, text in {
        "debug.getinfo(1, '>S')": "#2 to 'getinfo' .invalid option",
        "debug.getinfo({})": "#1 to 'getinfo' .function or level expected",
        "os.getenv()": "#1 to 'getenv'",
        "io.stdout:write('a', {})": "#2 to 'write'",
        "io.open('a', 'z')": "#2 to 'open' .invalid mode",
        "io.output({})": "#1 to 'output'",
        "io.lines('a')": "a: No such file",
        "io.input('a')": "a: No such file",
    }.items():
        with pytest.raises(LuaError, match=f"script:1: .*{text}"):
            sandbox.execute(code)


def test_io_writes_to_the_output_buffer_and_reads_nothing(standard):
    sandbox = standard()
    code = """
        output = "a variable of the script's"
        io.write("a", 1, 2.5):write("b"):flush()
        io.stdout:write("c")
        io.stderr:write("d")
        for _ in io.lines() do error("a line") end
        return io.read(), io.read "*a", io.type(io.stdout), io.type {}, io.output() == io.stdout, (io.close())
    """
    assert sandbox.execute(code) == (None, "", "file", None, True, None)
    assert sandbox.read_output() == b"a12.5bcd"
    assert sandbox.eval("os.getenv 'PATH', io.popen, io.tmpfile") == (None, None, None)
    for mode in ("r", "w"):
        assert sandbox.eval("io.open(...)", __file__, mode) == (None, f"{__file__}: No such file or directory", 2)


def test_io_does_not_bring_back_an_output_that_was_removed(start):
    with pytest.raises(LuaError, match="nowhere to write"):
        start(templates.standard, remove_entries={"": ["output"]}).execute("io.write('x')")


def test_io_opens_what_is_granted(standard, tmp_path):
    code = """
        local path, outside = ...
        io.output(path)
        io.write("one\\n", "two\\n")
        io.close()
        io.output(io.stdout):write("back")
        local lines = {}
        for line in io.lines(path) do lines[#lines + 1] = line end
        return lines, io.input(path) and io.read(), io.type(io.open(path)), (io.open(outside))
    """
    sandbox = standard(allow_read=[tmp_path], allow_write=[tmp_path])
    assert sandbox.execute(code, f"{tmp_path}/a", __file__) == (["one", "two"], "one", "file", None)
    assert sandbox.read_output() == b"back"


def test_searchers_are_asked_in_their_order(standard, tmp_path):
    write(tmp_path / "m.lua", "return 'file'")
    code = """
        local function giving(text) return function(name) return function() return text .. " " .. name end end end
        table.insert(searchers, giving "last")
        local file, last = require "m", require "n"
        table.insert(searchers, 2, giving "second")
        package.loaded.m, package.preload.p = nil, function() return "preload" end
        return file, last, require "m", require "p"
    """
    assert standard(path=f"{tmp_path}/?.lua").execute(code) == ("file", "last n", "second m", "preload")


@pytest.mark.parametrize("preset", ["standard", "unprotected"])
def test_a_searchers_text_is_in_the_message(start, lua, preset, tmp_path):
    sandbox = start(getattr(templates, preset), lua=lua, source=SEARCHERS, path=f"{tmp_path}/?.lua")
    sandbox.execute(
        "for _, text in ipairs { 'one', '\\n\\ttwo' } do table.insert(searchers, function() return text end) end"
    )
    ours = "no module 'x' in the host" if preset == "standard" else f"no file '{tmp_path}/x.lua'"
    assert sandbox.eval("select(2, pcall(require, 'x'))") == f"module 'x' not found:\n\t{ours}\n\tone\n\ttwo"


def test_only_the_host_is_told_where_a_missing_module_was_looked_for(start, tmp_path):
    with pytest.raises(LuaError) as caught:
        start(templates.standard, path=[f"{tmp_path}/?.lua", "/x/?.lua"]).execute("require 'm'")
    assert caught.value.message == "script:1: module 'm' not found:\n\tno module 'm' in the host"
    assert caught.value.__notes__ == [f"the host looked along {tmp_path}/?.lua;/x/?.lua"]


def test_package_shows_no_host_path_and_the_host_ignores_its_own(standard, tmp_path):
    for name, text in {"lib/m": "return { secret = 1, a = 2 }", "lib/off": "", "lib/bad": "=", "other/x": ""}.items():
        write(tmp_path / f"{name}.lua", text)
    sandbox = standard(
        path=f"{tmp_path}/lib/?.lua", allow_read=[tmp_path], disabled_modules=["off"], remove_entries={"m": ["secret"]}
    )
    assert sandbox.eval("package.config:sub(1, 6), package.path, package.cpath") == (
        "/\n;\n?\n",
        "./?.lua;./?/init.lua",
        "./?.so",
    )
    sandbox.execute("package.path, package.cpath = ..., ...", f"{tmp_path}/other/?.lua")
    assert "not found" in sandbox.eval("select(2, pcall(require, 'x'))")
    assert sandbox.eval("select('#', searchers[2] 'm'), searchers[2] 'm' ()") == (1, {"a": 2})
    texts = [sandbox.eval("searchers[2](...)", name).strip() for name in ("x", "off", "bad", "../other/x", "debug")]
    assert texts == [
        "no module 'x' in the host",
        "module 'off' is disabled",
        "module 'bad' cannot be loaded",
        "invalid module name '../other/x'",
        "module 'debug' is disabled: this sandbox is not given it",
    ]


@pytest.mark.parametrize("lua", ["5.1", "5.2"])
def test_a_loading_module_may_dump_only_what_the_script_compiled(standard, tmp_path):
    write(tmp_path / "m.lua", "return { dump = string.dump, own = function() return 'secret' end }")
    sandbox = standard(path=f"{tmp_path}/?.lua", binary=True)
    sandbox.execute("m = require 'm'")
    assert sandbox.eval("string.dump, m.dump(load 'return 1'):sub(1, 4), (load(m.dump(load '')))") == (
        None,
        b"\x1bLua",
        None,
    )
    for function in ("m.own", "require", "print", "nil"):
        with pytest.raises(LuaError, match="unable to dump"):
            sandbox.execute(f"m.dump({function})")


def test_the_debug_that_a_module_requires_changes_nothing(standard, tmp_path):
    write(tmp_path / "m.lua", "return require 'debug'")
    sandbox = standard(path=f"{tmp_path}/?.lua", instruction_limit=100_000)
    sandbox.execute("lent = require 'm' lent.sethook() lent.setmetatable('', nil)")
    assert sandbox.eval("debug.sethook, require 'debug' == debug, lent.gethook(), ('a'):upper()") == (
        None,
        True,
        None,
        "A",
    )
    for code in ("sethook(print, 'l')", "setmetatable('', {})", "setmetatable({}, nil)", "setmetatable(1, {})"):
        with pytest.raises(LuaError, match=r"script:1: .*cannot .* in this sandbox"):
            sandbox.execute(f"lent.{code}")
    with pytest.raises(LimitExceeded, match="instruction_limit"):
        sandbox.execute("lent.sethook() while true do end")


def test_require_works_without_the_searchers(start, tmp_path):
    write(tmp_path / "m.lua", "return 1")
    template = templates.new(templates.standard)
    template.keeps.discard("package.searchers")
    assert start(template, path=f"{tmp_path}/?.lua").eval("package.searchers, require 'm'") == (None, 1)
