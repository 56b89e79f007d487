"""What a line of input becomes in Lua, and how names find values in it."""

import json
import logging
import random

import pytest
from support import FUZZ_FACTOR, INTEGER_ENGINES

from supervisor import Config, templates
from supervisor.daemon import jsontext, matcher, messages
from supervisor.daemon.catalog import Spec
from supervisor.daemon.fields import Field
from supervisor.daemon.plugin import DONE, Plugin

INF = float("inf")


def plugin_of(source, lua="5.4", wanted="TRUE"):
    config = Config(lua=lua, inject_limit=2)
    spec = Spec("p", "", (), "p.lua", source.encode(), templates.plugin, config, matcher.parse(wanted))
    return Plugin(spec, None, b"", logging.getLogger())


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
    plugin = plugin_of("function process_message(m) seen = m return 0 end", lua)
    with plugin.sandbox:

        def seen(text):
            decoded = messages.decode([b'{"n": 1, "x": %s}' % text], 0, True, plugin.spec.config)
            assert (decoded.problems, plugin.process(decoded.messages)) == ({}, [DONE])
            return plugin.sandbox.eval("seen.x")

        assert {text: seen(text) for text in cases} == cases
        assert str(seen(b"NaN")) == "nan"


@pytest.mark.parametrize(
    "line", [b"[NaN]", b'{"a": nan}', b'{"a": "\\x22"}', b'{"a": NaN} x', b'{"a": 01}', b'{"a": ' + b"[" * 50_000]
)
def test_a_malformed_line_is_still_no_message(line):
    decoded = messages.decode([line], 3, True, Config())
    assert (decoded.messages, decoded.problems[3].startswith("the line is not a JSON object: ")) == ([], True)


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
def test_the_matcher_read_message_and_feed_find_the_same_values(lua):
    values = {name: "NIL" if value is None else json.dumps(value).upper() for name, value in FOUND.items()}
    wanted = " && ".join(f"{name} == {value}" for name, value in values.items())
    source = "function process_message(m) found = {} for _, n in ipairs(m.names) do found[n] = read_message(n) end"
    plugin = plugin_of(f"{source} return 0 end", lua, wanted)
    with plugin.sandbox:
        assert plugin.process([NESTED | {"names": list(FOUND)}]) == [DONE]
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
    plugin = plugin_of(source, lua)
    with plugin.sandbox:
        *faults, (_, failure), last = plugin.process([{"n": n} for n in range(1, 8)])
    assert [fault.reason.split(": ")[0] for fault in faults] == [f"p.lua:{line}" for line in (1, 4, 5, 6, 10)]
    assert last.reason == "p.lua: process_message() must return a numeric status"
    assert "Lua(" not in failure + "".join(fault.reason for fault in faults)
