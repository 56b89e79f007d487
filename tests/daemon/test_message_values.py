"""What a line of input becomes in Lua, and how names find values in it."""

import json
import random

import pytest
from plugins import Bench
from support import FUZZ_FACTOR, INTEGER_ENGINES

from supervisor import LimitExceeded, LuaError
from supervisor.daemon import jsontext
from supervisor.daemon.fields import Field

INF = float("inf")


def test_an_odd_value_keeps_its_event(lua):
    exact = int if lua in INTEGER_ENGINES else float
    cases = {
        b'"Jos\xe9 \xc3\xa9"': b"Jos\xe9 \xc3\xa9",
        b'"\xed\xa0\xbd"': b"\xed\xa0\xbd",
        rb'"cut \ud83d"': "cut \ufffd",
        rb'"\uDC80\ud83d\ud83d\uDE00\\ud83d\u0000"': "\ufffd\ufffd\U0001f600\\ud83d\0",
        b'"a\tb"': "a\tb",
        b'{"\xff": [1, "NaN", -Infinity]}': {b"\xff": [1, "NaN", -INF]},
        b"Infinity": INF,
        b"-1e400": -INF,
        b"1e-400": 0,
        b"9007199254740993": exact(2**53 + 1),
        b"9223372036854775807": exact(2**63 - 1),
        b"-9223372036854775808": -(2**63),
        b"9223372036854775808": 2.0**63,
        b"-9223372036854775809": -(2.0**63),
        b"[10000000000000000001]": [1e19],
        b"123456789012345678901234567890": 1.2345678901234568e29,
        b"-" + b"1" * 400: -INF,
        b"1" * 5000: INF,
    }
    with Bench("function process_message(m) seen = m return 0 end", lua) as plugin:

        def seen(text):
            assert (plugin.values(b'{"n": 1, "x": %s}' % text), plugin.matched) == ([], 1)
            return plugin.sandbox.eval("seen.x")

        assert {text: seen(text) for text in cases} == cases
        assert str(seen(b"NaN")) == "nan"


@pytest.mark.parametrize(
    "line", [b"[NaN]", b'{"a": nan}', b'{"a": "\\x22"}', b'{"a": NaN} x', b'{"a": 01}', b'{"a": ' + b"[" * 50_000]
)
def test_a_malformed_line_is_still_no_message(line):
    with Bench("function process_message() return 0 end") as plugin:
        plugin.run(line)
    cause = "the line is nested more" if len(line) > 1000 else "the line is not a JSON object: "
    assert (plugin.matched, plugin.reasons[0].startswith(cause), "sandbox says" in plugin.reasons[0]) == (
        0,
        True,
        False,
    )


def test_fuzzed_lines_mean_the_same_to_both_parsers():
    rng, accepted = random.Random(0), 0
    pieces = [*(bytes([byte]) for byte in b'"\\{}[],:-.e0 u\xff'), b"\\ud83d", b"\\ude00", b"\\\\", b"9" * 20]
    for _ in range(5000 * FUZZ_FACTOR):
        line = bytearray(b'{"a": ["\\ud83d\\ude00 \xc3\xa9", -1.5e3, null], "b": {"": 10}}')
        at = rng.randrange(len(line))
        line[at : at + rng.randrange(3)] = rng.choice(pieces)
        try:
            strictly = jsontext.parse_strictly(line)
        except jsontext.STRICT_ERRORS:
            continue
        accepted += 1
        assert jsontext.parse_leniently(bytes(line)) == strictly
    assert accepted > 500


NESTED = {
    "user": {"id": 1, "a.b": 2, "a": {"b": 3, "c": 4}, "full name": 5, "off": False},
    "user.id": 6,
    "user.a": {"d": 7},
    "it's": 8,
    "tags": [{"x": 9}],
    "Fields": {"http": {"status": 10, "a]b": 11}, "a b": 12, "both.ways": 13, "both": {"ways": 14}},
}
FOUND = {
    "user.id": 6,
    "user.a.b": 2,
    "user.a.c": 4,
    "user.a.d": 7,
    "user.off": False,
    'user."full name"': 5,
    "'user'.'a.b'": 2,
    '"user.full name"': 5,
    r"'it\'s'": 8,
    "Fields.http.status": 10,
    "Fields[http.status]": 10,
    'Fields[http."a]b"]': 11,
    "Fields[a b]": 12,
    "Fields['a b']": 12,
    'Fields["both.ways"]': 13,
    **dict.fromkeys(["user.none", "user.id.x", "user.", "user..id", "tags.1.x", "Fields[user.id]", "Fields[']"]),
}


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
@pytest.mark.parametrize("parameter", ["", "message"])
def test_the_matcher_read_message_and_feed_find_the_same_values(lua, parameter):
    values = {name: "NIL" if value is None else json.dumps(value).upper() for name, value in FOUND.items()}
    wanted = " && ".join(f"{name} == {value}" for name, value in values.items())
    source = (
        f"found = {{}} function process_message({parameter}) local n = read_message('name') found[n] = read_message(n)"
    )
    with Bench(f"{source} return 0 end", lua, wanted) as plugin:
        assert (plugin.values(*(NESTED | {"name": name} for name in FOUND)), plugin.matched) == ([], len(FOUND))
        assert plugin.sandbox.eval("found") == {name: value for name, value in FOUND.items() if value is not None}
    assert {name: Field(name).find(NESTED) for name in FOUND} == FOUND


def test_an_error_in_the_api_names_the_plugins_own_line(lua):
    source = """local function send(m) inject_message(m) end
        local ways = {
            function() send({ 1, 2 }) end,
            function() inject_message({}) inject_message({}) inject_message({}) end,
            function() inject_payload("txt", "", {}) end,
            function() inject_message({ print }) end,
        }
        function process_message(m)
            if ways[m.n] then ways[m.n]() end
            if m.n == 5 then error("blame the caller", 2) end
            if m.n == 6 then return -1, select(2, pcall(inject_payload, "txt", "", {})) end
        end
    """
    with Bench(source, lua, inject_limit=2) as plugin:
        plugin.run(*({"n": n} for n in range(1, 8)))
    *faults, failure, last = plugin.reasons.values()
    assert [fault.split(": ")[0] for fault in faults] == [f"p.lua:{line}" for line in (1, 4, 5, 6, 10)]
    assert last == "p.lua: process_message() must return a numeric status"
    assert failure.endswith("(unsupported type)")
    assert "[supervisor]" not in failure + "".join(faults)


def test_no_table_is_built_for_a_message_that_is_unmatched_or_only_read_by_name(lua):
    """A table of this message would not fit."""
    message = {"Type": "t", "Fields": {"n": 7}, "bulk": [[]] * 20_000}
    limits = {"memory_limit": 200_000, "input_limit": 0}
    source = "function process_message() inject_message({ n = read_message('Fields[n]') }) return 0 end"
    with Bench(source, lua, "Type =~ 't'", **limits) as plugin:
        assert plugin.values(message) == [{"n": 7}]
    for parameter in ("message", "..."):
        with Bench(f"function process_message({parameter}) return 0 end", lua, "Type == 'u'", **limits) as plugin:
            assert plugin.values(message) == []
            with pytest.raises(LimitExceeded, match="memory_limit"):
                plugin.run(message | {"Type": "u"})


def test_read_message_sees_what_the_plugin_changes_and_nothing_of_the_last_message(lua):
    source = """
        function process_message()
            read_message("Fields").x = 2
            inject_message({ x = read_message("Fields[x]"), y = read_message("y") })
            function process_message(m) m.y = 3 inject_message({ y = read_message("y") }) return 0 end
            return 0
        end
        function timer_event() inject_message({ y = read_message("y"), size = read_message("size") }) end
    """
    with Bench(source, lua) as plugin:
        assert plugin.values({"Fields": {"x": 1}, "y": 1}, {}) == [{"x": 2, "y": 1}, {"y": 3}]
        assert plugin.timer(False).lines == b"{}"


@pytest.mark.parametrize("parameter", ["", "message"])
def test_hindsights_indexes_size_and_raw(lua, parameter):
    line = b'{"Fields": {"a": [null, "x", "y"], "b": false, "o": {"k": 1}, "none": []}, "Type": "t"}'
    wanted = {
        "'size'": len(line),
        "'raw'": line.decode(),
        "'Fields[a]'": [None, "x", "y"],
        "'Fields[a]', 0, 2": "y",
        "'Fields[a]', nil, 1": "x",
        "'Fields[b]', 0, 0": False,
        "'Fields[o]', 0": {"k": 1},
        "'Type', 0, 0": "t",
        **dict.fromkeys(["'Fields[a]', 0", "'Fields[a]', 0, 3", "'Fields[a]', 1, 1", "'Fields[b]', 0, 1"]),
        **dict.fromkeys(["'Fields[none]', 0, 0", "'Fields[size]'"]),
    }
    reads = " ".join(f"inject_message({{ v = read_message({arguments}) }})" for arguments in wanted)
    with Bench(f"function process_message({parameter}) {reads} return 0 end", lua) as plugin:
        assert [each.get("v") for each in plugin.values(b"\xef\xbb\xbf%s\r" % line)] == list(wanted.values())
        assert plugin.values({"size": "L", "raw": False})[:2] == [{"v": "L"}, {"v": False}]
        for bad in ("-1", "0, 1.5", "'0'"):
            with pytest.raises(LuaError, match=r"to 'read_message' \(a whole number from 0 up expected"):
                plugin.sandbox.eval(f"read_message('Type', {bad})")


def test_decode_message_gives_hindsights_form(lua):
    source = """function process_message()
        local message = decode_message(read_message("raw"))
        inject_message({ message = message, n = message.Fields and message.Fields.n })
        return 0
    end"""
    fields = [
        {"name": "n", "value": [1], "value_type": 3},
        {"name": "o", "value": [{"k": 1}]},
        {"name": "tags", "value": ["a", "b"], "value_type": 0},
    ]
    with Bench(source, lua) as plugin:
        message = {"Type": "t", "Fields": {"tags": ["a", "b"], "n": 1, "gone": None, "o": {"k": 1}}}
        assert plugin.values(message) == [{"message": {"Type": "t", "Fields": fields}, "n": 1}]
        for raw, cause in (("'{x'", "malformed JSON at byte 2"), ("'[]'", "a JSON object"), ("nil", "string expected")):
            with pytest.raises(LuaError, match=f"to 'decode_message' .{cause}"):
                plugin.sandbox.eval(f"decode_message({raw})")
    with Bench(source, lua, is_json=False) as plugin:
        assert plugin.values(b"{x") == [{"message": {"Payload": "{x"}}]


@pytest.mark.parametrize("parameter", ["", "message"])
def test_with_nulls_a_null_goes_through_and_the_matcher_still_takes_it_for_nil(lua, parameter):
    source = f"""local json = require "json"
    function process_message({parameter})
        inject_message({{ is_null = read_message("a") == json.null, b = read_message("b") }})
        inject_message(decode_message(read_message("raw")))
        return 0
    end"""
    message = {"a": None, "b": {"c": None, "d": [None]}}
    with Bench(source, lua, "a == NIL", supervisor={"nulls": True}) as plugin:
        assert plugin.values(message) == [{"is_null": True, "b": message["b"]}, message]
    with Bench(source, lua, "a == NIL") as plugin:
        assert plugin.values(message) == [{"is_null": False, "b": {"d": [None]}}, {"b": {"d": [None]}}]
