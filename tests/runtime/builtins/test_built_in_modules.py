"""How a script gets the built-in modules; and `bit` and `json`."""

import itertools

import pytest
from lupa import luajit21
from support import PRESETS, write

from supervisor import Config, ConfigError, LuaError, templates
from supervisor.templates.names import BUILT_IN_MODULES

PRELOAD = {"preload": list(BUILT_IN_MODULES)}


def test_they_come_by_require_and_all_but_json_set_their_global(start, lua):
    sandbox = start(templates.plugin, lua=lua)
    assert sandbox.eval("bit, circular_buffer, hyperloglog, json") == (None,) * 4
    is_global = [sandbox.eval("require(...) == _G[...]", name) for name in BUILT_IN_MODULES]
    assert is_global == [name != "json" for name in BUILT_IN_MODULES]
    assert sandbox.eval("circular_buffer.version(), hyperloglog.version()") == ("1.0.0", "1.0.1")


def test_all_that_their_objects_lead_to(start, lua):
    code = """
        local function names(holder)
            local found = {}
            for name in pairs(holder) do found[#found + 1] = name end
            table.sort(found)
            return table.concat(found, " ")
        end
        local real = debug.getmetatable(require(...).new(2, 1, 1))
        return names(real), names(real.__index)
    """
    sandbox = start(templates.unprotected, lua=lua)
    assert sandbox.execute(code, "hyperloglog") == (
        "__index __name __output __tostring",
        "add clear count fromstring merge",
    )
    assert sandbox.execute(code, "circular_buffer") == (
        "__index __name __output",
        "add annotate current_time format fromstring get get_configuration get_delta get_header get_range "
        "get_range_delta reset_delta set set_header",
    )


def test_a_users_own_module_wins_even_when_it_is_broken(start, tmp_path):
    write(tmp_path / "json.lua", "return 'mine'")
    write(tmp_path / "bit.lua", "= broken")
    sandbox = start(path=f"{tmp_path}/?.lua", supervisor={"preload": ["json"]})
    assert sandbox.eval("require 'json', json.encode(1), type(require 'hyperloglog')") == ("mine", "1", "table")
    with pytest.raises(LuaError, match="error loading module 'bit'"):
        sandbox.execute("require 'bit'")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("preload", [[], ["json"]])
def test_they_can_be_disabled_and_cut_down(start, preload):
    settings = {"disabled_modules": ["hyperloglog", "bit"], "remove_entries": {"json": ["decode"]}}
    sandbox = start(templates.standard, supervisor={"preload": preload}, **settings)
    assert sandbox.eval("json and json.decode, require 'json'.decode, require 'json'.encode(1)") == (None, None, "1")
    assert sandbox.eval("(pcall(require, 'bit')), package.searchers[2] 'hyperloglog'") == (
        False,
        "module 'hyperloglog' is disabled",
    )


@pytest.mark.parametrize("lua", ["5.4", "luajit"])
@pytest.mark.parametrize("preset", PRESETS)
def test_preload_sets_globals_under_any_template(start, lua, preset):
    sandbox = start(getattr(templates, preset), lua=lua, supervisor=PRELOAD)
    code = "json.encode { bit.bor(1, 2) }, hyperloglog.new():count(), circular_buffer.new(2, 1, 1):add(0, 1, 2)"
    assert sandbox.eval(code) == ("[3]", 0, 2)
    assert sandbox.eval("not require or require 'json' == json and require 'bit' == bit")


def test_preload_leaves_the_hosts_own_global(start):
    assert start(functions={"json": lambda: "mine"}, supervisor=PRELOAD).eval("json()") == "mine"


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"supervisor.preload": ["jsno"]}, "supervisor.preload must be a list of built-in modules: bit, "),
        ({"supervisor.preload": "json"}, "supervisor.preload must be a list"),
        ({"supervisor.preload": ["json"], "disabled_modules": ["json"]}, "'json' is in both"),
        ({"supervisor.nulls": 1}, "supervisor.nulls must be true or false"),
    ],
)
def test_bad_settings(settings, text):
    with pytest.raises(ConfigError, match=text):
        Config(**settings)


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
def test_bit_is_luajits(start, lua):
    theirs = luajit21.LuaRuntime().eval("bit")
    sandbox = start(lua=lua, source="require 'bit' function apply(case) return bit[case[1]](case[2], case[3]) end")
    numbers = [0, 1, -1, 4, -4, 31, 32, 33, 1.5, 2.5, -2.5, 2**31, -(2**31), 2**32 + 5, 0x12345678, 2**40 + 3, "12"]
    cases = [[name, *pair] for name in theirs for pair in itertools.product(numbers, numbers)]
    cases = [case for case in cases if case[0] != "tohex" or abs(float(case[2])) <= 8]  # it goes on past 8 digits
    assert list(sandbox.map("apply", cases)) == [theirs[name](a, b) for name, a, b in cases]
    assert sandbox.eval("bit.tohex(-1), bit.tohex(255, 99), bit.bxor(1, 2, 4, 8)") == ("ffffffff", "000000ff", 15)
    assert sandbox.eval("bit.tobit(...)", 2**62 + 2**20) == 2**20
    with pytest.raises(LuaError, match=r"bad argument #2 to 'band' \(number expected"):
        sandbox.execute("bit.band(1, {})")


@pytest.fixture
def with_json(start, lua):
    return start(templates.minimal, lua=lua, supervisor={"preload": ["json"]})


def test_json_keeps_nulls_and_the_kinds_of_empty_tables(with_json):
    text = '{"a":[],"b":{},"c":[1,null,2.5,null],"d":null,"é":"\\n"}'
    assert with_json.eval("json.encode(json.decode(...))", text) == text
    assert with_json.eval("json.decode(...)", text) == {
        "a": [],
        "b": {},
        "c": [1, None, 2.5, None],
        "d": None,
        "é": "\n",
    }
    assert with_json.eval("json.decode 'null' == json.null, #json.decode '[null]', json.decode 'false'") == (
        True,
        1,
        False,
    )
    assert with_json.eval("json.encode { z = 1, a = { true } }, json.encode 'x'") == ('{"a":[true],"z":1}', '"x"')


def test_json_array_marks_a_list(with_json):
    assert with_json.eval("json.array(), json.array {}, json.array { [3] = 1 }, {}") == ([], [], [None, None, 1], {})
    assert with_json.eval("json.encode { json.array(), {}, json.array(...) }", [1, None]) == "[[],{},[1,null]]"
    assert with_json.execute("local t = {} return json.array(t) == t")


def test_json_names_what_it_refuses(with_json):
    for code, text in {
        "json.decode('[1,}')": "script:1: .*malformed JSON at byte 4",
        "json.decode('')": "script:1: .*ends too soon",
        "json.decode(nil)": "script:1: .*string expected, got nil",
        "json.array { a = 1 }": "script:1: .*whole numbers from 1",
        "json.array(5)": "script:1: .*table expected",
        "json.encode { a = { type } }": r"\.a\[1\]: a function cannot be converted",
        "local t = {} t.t = t json.encode(t)": "a cycle",
        "json.encode { 'a', ['1'] = 'b' }": "two keys of a table are the same in JSON",
    }.items():
        with pytest.raises(LuaError, match=text):
            with_json.execute(code)
