"""`json.null` on its way to and from Python, with and without `supervisor.nulls`."""

import pytest

from supervisor import ConversionError, LuaError, templates

RECORD = {"a": None, "list": [None, 1, None], "inner": {"b": None}}
SOURCE = """
    json = require "json"
    function same(...) return ... end
    function look(record) return record.a == json.null, #record.list, record.list[3] == json.null end
"""


def test_with_the_setting_none_in_a_container_is_null(start, lua):
    functions = {"fetch": lambda: RECORD, "echo": lambda value: value}
    sandbox = start(lua=lua, source=SOURCE, functions=functions, supervisor={"nulls": True}, given=RECORD)
    assert sandbox.call("same", RECORD) == sandbox.eval("echo(...)", RECORD) == RECORD
    assert list(sandbox.map("same", [RECORD, None, [None]])) == [RECORD, None, [None]]
    assert sandbox.call("look", RECORD) == sandbox.eval("look(fetch())") == (True, 3, True)
    assert sandbox.eval("look(read_config 'given')") == (True, 3, True)
    assert sandbox.eval("... == nil, echo(nil) == nil, echo(json.null) == nil", None) == (True, True, True)
    assert list(sandbox.map("type", [None])) == ["nil"]


def test_without_it_none_is_nil_and_null_still_comes_back_as_none(start, lua):
    sandbox = start(lua=lua, source=SOURCE)
    assert sandbox.call("same", RECORD) == {"list": [None, 1, None], "inner": {}}
    assert sandbox.eval("json.null, { json.null }, { a = { b = json.null } }") == (None, [None], {"a": {"b": None}})
    assert sandbox.eval("{ text = ('x'):rep(2 ^ 21), a = json.null }")["a"] is None
    with pytest.raises(LuaError) as caught:
        sandbox.execute("error { a = json.null }")
    assert caught.value.value == {"a": None}


def test_null_is_no_key_and_other_userdata_does_not_cross(start):
    sandbox = start(source=SOURCE)
    with pytest.raises(ConversionError, match="a userdata cannot be a key"):
        sandbox.eval("{ [json.null] = 1 }")
    with pytest.raises(ConversionError, match="a userdata cannot be converted"):
        sandbox.eval("{ require 'hyperloglog'.new() }")
    with pytest.raises(ConversionError, match="a userdata cannot be converted"):
        start(templates.unprotected).execute("local up return debug.upvalueid(function() return up end, 1)")


def test_null_in_output(start, lua):
    sandbox = start(lua=lua, source=SOURCE)
    sandbox.execute("output(nil, ' ', json.null)")
    assert sandbox.read_output() == b"nil null"
