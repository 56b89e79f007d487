"""Debian's pure-Lua libraries run under `standard` as it is, within the default limits."""

from pathlib import Path

import pytest
from support import ROOT, debian_cpath, need, python

from supervisor import templates

# Debian files a few of them only under older versions of Lua, though they run on 5.4.
FOLDERS = {"5.4": ("5.4", "5.3", "5.2"), "5.1": ("5.1",)}

PENLIGHT = """
    local stringx, tablex, class = require "pl.stringx", require "pl.tablex", require "pl.class"
    local List, pretty, types = require "pl.List", require "pl.pretty", require "pl.types"
    local Animal = class()
    function Animal:_init(name) self.name = name end
    local Dog = class(Animal)
    assert(pretty.read("{ a = { 1, 'x' } }").a[2] == "x" and pretty.load("n = 2", nil, true).n == 2)
    require "pl.utils".printf("%d!", 7)
    return stringx.split("a b"), tablex.deepcopy(tablex.map(math.abs, { -1 })), Dog("rex").name, Dog("x"):is_a(Animal),
        tostring(List { 2, 1 }:sorted()), pretty.write({ a = 1 }, ""), types.type(io.stdout), types.type {},
        (require "pl.template".substitute("$(n + 1)", { n = 1 })), (require "pl.utils".readfile("x"))
"""
LUASSERT = """
    local check, spy = require "luassert", require "luassert.spy"
    check.are.same({ 1, { "a" } }, { 1, { "a" } })
    check.has_error(function() error("boom") end, "boom")
    local watched = spy.new(function() end)
    watched("x", 1)
    check.spy(watched).was.called_with("x", 1)
    return (select(2, pcall(check.are.equal, "a", "b")):match("Expected objects to be equal"))
"""
LUAUNIT = """
    local unit = require "luaunit"
    TestSums = { testGood = function() unit.assertEquals({ 1 + 1 }, { 2 }) end }
    function TestSums.testBad() unit.assertEquals(1, 2) end
    local runner = unit.LuaUnit.new()
    local failures = runner:runSuite("--output", "text")
    return failures, runner.result.successCount, runner.result.failedTests[1].msg
"""
ARGPARSE = """
    local parser = require "argparse"("tool")
    parser:argument("input")
    parser:option("-n", "A count.", "1", tonumber)
    return parser:parse { "a.txt", "-n", "3" }, parser:get_usage(), select(2, parser:pparse {})
"""
CLIARGS = """
    local cli = require "cliargs"
    cli:argument("INPUT", "a file")
    return cli:parse({ "a.txt" }).INPUT
"""
HEAP = "local heap = require 'binaryheap'.minHeap() heap:insert(3) heap:insert(1) return (heap:pop())"
MEDIATOR = (
    "local hub, got = require 'mediator'() hub:subscribe({ 'a' }, function(x) got = x end) hub:publish({ 'a' }, 5)"
)

# By package: one of its files, a script, and its result.
LIBRARIES = {
    "lua-penlight": ("pl", PENLIGHT, (["a", "b"], [1], "rex", True, "{1,2}", "{a=1}", "file", "table", "2", None)),
    "lua-dkjson": (
        "dkjson.lua",
        "local json = require 'dkjson' return (json.decode(json.encode { a = { 1, 'é' } }))",
        {"a": [1, "é"]},
    ),
    "lua-luassert": ("luassert", LUASSERT, "Expected objects to be equal"),
    "lua-argparse": (
        "argparse.lua",
        ARGPARSE,
        ({"input": "a.txt", "n": 3}, "Usage: tool [-h] [-n <n>] <input>", "missing argument 'input'"),
    ),
    "lua-inspect": ("inspect.lua", "return require 'inspect' { 1, 'a', b = {} }", '{ 1, "a",\n  b = {}\n}'),
    "lua-unit": ("luaunit.lua", LUAUNIT, (1, 1, "script:4: expected: 2, actual: 1")),
    "lua-messagepack": (
        "MessagePack.lua",
        "local mp = require 'MessagePack' return mp.pack { 1, 'a' }, mp.unpack(mp.pack { x = -1.5 })",
        (b"\x92\x01\xa1a", {"x": -1.5}),
    ),
    "lua-lpeg": (
        "re.lua",
        "local re = require 're' return re.gsub('a1 b2', '[ab0-1]+', '<%0>'), re.match('xy', '{| {%a}* |} !.')",
        ("<a1> <b>2", ["x", "y"]),
    ),
    "lua-moses": ("moses.lua", "local M = require 'moses' return M.flatten { 1, { 2, { 3 } } }", [1, 2, 3]),
    "lua-basexx": ("basexx.lua", "return require 'basexx'.to_base64('Lua!')", "THVhIQ=="),
    "lua-binaryheap": ("binaryheap.lua", HEAP, 1),
    "lua-cliargs": ("cliargs.lua", CLIARGS, "a.txt"),
    "lua-inifile": ("inifile.lua", "return require 'inifile'.parse('[a]\\nb=1\\n', 'memory')", {"a": {"b": 1}}),
    "lua-mediator": ("mediator.lua", f"{MEDIATOR} return got", 5),
    "lua-say": ("say", "local say = require 'say' say:set('k', 'hi %s') return say('k', { 'you' })", "hi you"),
}


@pytest.mark.parametrize("lua", FOLDERS)
@pytest.mark.parametrize("package", LIBRARIES)
def test_the_library_works(start, lua, package):
    file, code, expected = LIBRARIES[package]
    folders = [Path("/usr/share/lua", version) for version in FOLDERS[lua]]
    need(any((folder / file).exists() for folder in folders), package)
    path = [f"{folder}/{form}" for folder in folders for form in ("?.lua", "?/init.lua")]
    cpath = debian_cpath(lua) if package == "lua-lpeg" else None
    assert start(templates.standard, lua=lua, path=path, cpath=cpath).execute(code) == expected


def test_the_example():
    need(Path("/usr/share/lua/5.4/pl").exists(), "lua-penlight")
    need(Path("/usr/share/lua/5.4/dkjson.lua").exists(), "lua-dkjson")
    assert python((ROOT / "examples/libraries.py").read_text()) == '["safe","and","working"]'
