"""All that a script can reach under each preset, and the wrappers that make the ones with loaders safe."""

from importlib import import_module

import pytest
from support import PRESETS, write

from supervisor import LuaError, templates
from supervisor.ipc import ENGINES

LIBRARIES = ("bit", "bit32", "coroutine", "debug", "io", "jit", "math", "os", "package", "string", "table", "utf8")
NOT_RESTRICTED = """load loadstring loadfile dofile require module package getmetatable setmetatable getfenv setfenv
    io debug collectgarbage newproxy string.dump jit ffi
    os.execute os.exit os.getenv os.remove os.rename os.setlocale os.tmpname"""
PROTECTED_AGAIN = "require load loadstring loadfile dofile getmetatable setmetatable"
STANDARD_AGAIN = """getfenv setfenv os.getenv debug debug.getinfo debug.getmetatable debug.traceback
    package package.config package.cpath package.loaded package.loaders package.path package.preload package.searchers
    io io.close io.flush io.input io.lines io.open io.output io.read io.stderr io.stdin io.stdout io.type io.write"""
BUILT_IN = {
    "bit": "arshift band bnot bor bswap bxor lshift rol ror rshift tobit tohex",
    "circular_buffer": "new version",
    "hyperloglog": "count new version",
    "json": "array decode encode null",
}
MINIMAL = {
    "": "_G _VERSION assert error ipairs next pairs pcall select tonumber tostring type unpack xpcall "
    "coroutine math os string table",
    "coroutine.": "create resume running status wrap yield",
    "math.": """abs acos asin atan atan2 ceil cos cosh deg exp floor fmod frexp huge ldexp log log10 max min modf
        pi pow rad random sin sinh sqrt tan tanh""",
    "os.": "clock difftime time",
    "string.": "byte char find format gmatch gsub len lower match reverse sub upper",
    "table.": "insert maxn remove sort unpack",
}

# Trusted, so that it can look further than a script: into every metatable, whatever guards it.
WALK = """function(env)
    return function()
        env.walk = nil
        local names, seen, odd = {}, { [env] = true }, {}
        local function visit(holder, prefix)
            for key, value in next, holder do
                local name = prefix .. tostring(key)
                if not string.find(name, "^package%.%a+%.") then names[#names + 1] = name end
                if type(value) == "userdata" or type(value) == "thread" then odd[#odd + 1] = name end
                if type(value) == "table" and not seen[value] then
                    seen[value] = true
                    if debug.getmetatable(value) then odd[#odd + 1] = name end
                    if name ~= "package.loaded" then visit(value, name .. ".") end
                end
            end
        end
        for _, name in ipairs({ LIBRARIES, "circular_buffer", "hyperloglog", "ffi", "python" }) do
            pcall(env.require, name)
        end
        env.json = env.require and env.require("json")
        visit(env, "")

        -- Whatever else can be had must be something that the walk has already seen, or no table at all.
        local others = { methods = debug.getmetatable("").__index, metatable = debug.getmetatable(env) }
        for name, module in next, env.package and env.package.loaded or {} do others["loaded " .. name] = module end
        if env.load then others.load = env.load("return _G")() end
        if env.getfenv then
            others.level0 = env.getfenv(0)
            for name, value in next, env do
                if type(value) == "function" then others["getfenv " .. name] = env.getfenv(value) end
            end
        end
        for name, value in next, env do
            if type(value) == "function" and name ~= "module" then
                for _, argument in ipairs({ 1, "", print }) do
                    local _, result = pcall(value, argument, argument)
                    if type(result) == "table" or type(result) == "userdata" then others[name .. "()"] = result end
                end
            end
        end
        -- A copy of the strings' metatable holds a copy of their methods, and nothing else.
        local copy, real = others["getmetatable()"], debug.getmetatable("")
        if copy and copy ~= real and copy.__index ~= real.__index and next(copy, next(copy)) == nil then
            seen[copy] = true
            for name, method in next, copy.__index do seen[copy] = seen[copy] and method == real.__index[name] end
        end
        for name, value in next, others do
            if not seen[value] then odd[#odd + 1] = name end
        end
        return names, odd
    end
end""".replace("LIBRARIES", ", ".join(map(repr, LIBRARIES)))


def standard_names(lua):
    """From a bare runtime, so that the presets' own lists play no part."""
    real = import_module(f"lupa.{ENGINES[lua]}").LuaRuntime().globals()
    names = set(real) - {"python"}
    return names | {f"{library}.{key}" for library in names & set(LIBRARIES) for key in real[library]}


def expected_names(preset, lua):
    standard = standard_names(lua) | {"math.erf", "math.erfc"}
    restricted = {name for name in standard if not {name, name.partition(".")[0]} & set(NOT_RESTRICTED.split())}
    protected = restricted | standard & set(PROTECTED_AGAIN.split())
    given = {"output", "print", "read_config"}
    if preset not in ("restricted", "minimal"):
        given |= {*BUILT_IN, *(f"{module}.{name}" for module, names in BUILT_IN.items() for name in names.split())}
    return (
        given
        | {
            "unprotected": standard,
            "restricted": restricted,
            "protected": protected | {"package", "package.loaded", "package.preload"},
            "standard": protected | standard & set(STANDARD_AGAIN.split()),
            "plugin": protected | standard & {"collectgarbage", "module", "getfenv", "setfenv"},
            "minimal": standard & {prefix + name for prefix, names in MINIMAL.items() for name in names.split()},
        }[preset]
    )


@pytest.mark.parametrize("preset", PRESETS)
def test_all_that_a_script_can_reach(start, lua, preset):
    template = templates.new(getattr(templates, preset))
    template.sets["walk"] = templates.per_env(templates.Lua(WALK))
    names, odd = start(template, lua=lua).call("walk")
    assert {name for name in names if not name.startswith("jit.opt.")} == expected_names(preset, lua)
    streams = {"io.stdin", "io.stdout", "io.stderr"}
    allowed = {"unprotected": {*streams, "getmetatable()", "loaded ffi", "newproxy()"}, "standard": streams}
    assert set(odd) - {"json.null"} <= allowed.get(preset, set())


@pytest.fixture(params=["protected", "standard", "plugin"])
def guarded(request, start, lua):
    return start(getattr(templates, request.param), lua=lua, source="require 'string'")


def test_load_takes_strings_readers_names_and_envs(guarded):
    code = """
        local pieces, at = { "x = ", "1 ", "return x" }, 0
        local own = { y = 2 }
        return load(function() at = at + 1 return pieces[at] end)(), x,
            load("z = y return y", "n", "t", own)(), own.z, z,
            select(2, pcall(load("error('e')", "=name"))), select("#", load("return"))
    """
    assert guarded.execute(code) == (1, 1, 2, 2, None, "name:1: e", 1)


def test_load_reports_as_the_original_does(guarded):
    assert guarded.eval("load('x = = 1', '=c')")[1].startswith("c:1:")
    assert guarded.eval("load(function() error('reader', 0) end)")[1].startswith("reader")
    assert guarded.eval("(load('return 1', 'c', 'b'))") is None
    with pytest.raises(LuaError, match="script:1: bad argument #1 to 'load'"):
        guarded.execute("load({})")


def test_loadfile_and_dofile_use_the_env_and_refuse_bytecode(start, lua, tmp_path):
    bytecode = start(templates.unprotected, lua=lua, binary=True).eval("string.dump(function() end)")
    text, code = (
        write(tmp_path / "a.lua", b"\xef\xbb\xbf#!lua\nn = (n or 0) + 1 return n, 2"),
        write(tmp_path / "b.lua", bytecode),
    )
    sandbox = start(lua=lua, allow_read=[tmp_path])
    assert sandbox.eval("loadfile(..., 't', { n = 9 })(), dofile(...)", str(text)) == (10, 1, 2)
    assert sandbox.eval("loadfile(...), (pcall(dofile, ...)), (loadfile())", str(code)) == (None, False, None)


def test_package_preload(start, lua):
    assert start(lua=lua).execute(
        "package.preload['a/b'] = function(name) return { name } end return require 'a/b'"
    ) == ["a/b"]


def test_protected_gives_the_metatables_of_tables_only(start, lua):
    sandbox = start(lua=lua)
    for code in ("getmetatable('')", "getmetatable(print)"):
        with pytest.raises(LuaError, match="script:1:"):
            sandbox.execute(code)


def test_metatables_honour_their_guard_and_are_set_on_tables_only(guarded):
    guarded.execute("t = setmetatable({}, { __metatable = 'locked' })")
    assert guarded.eval("getmetatable(t), getmetatable({})") == ("locked", None)
    for code in ("setmetatable(t, {})", "getmetatable()", "setmetatable('', {})", "setmetatable({}, 1)"):
        with pytest.raises(LuaError, match="script:1:"):
            guarded.execute(code)


@pytest.mark.parametrize("lua", ["5.1", "luajit"])
@pytest.mark.parametrize("preset", ["standard", "plugin"])
def test_fenv_reaches_only_the_scripts_own_functions(start, lua, preset):
    template = templates.new(getattr(templates, preset))
    template.sets["trusted"] = templates.Lua("function(callback) local result = callback() return result end")
    sandbox = start(template, lua=lua)
    assert sandbox.execute(
        "local own = {} local f = setfenv(function() end, own) return getfenv(f) == own, getfenv() == _G"
    ) == (True, True)
    assert sandbox.execute("return trusted(function() local up = getfenv(2) return up == _G end)")
    for target in ("trusted", "require", "pairs", "0"):
        assert sandbox.eval(f"getfenv({target}) == _G, (pcall(setfenv, {target}, {{}}))") == (True, False)
    with pytest.raises(LuaError, match="invalid level"):
        sandbox.execute("getfenv(99)")
