"""The core's JSON, held against msgspec and Python's `json`."""

import json
import math
import random
import re
import struct

import msgspec
import pytest
from plugins import Bench
from support import FUZZ_FACTOR, INTEGER_ENGINES

from supervisor.daemon import jsontext

KEEP = "seen = {} function process_message(m) seen[#seen + 1] = m return 0 end"
ODD = [b"\xff", b"\xed\xa0\xbd", b"\xc2", b"\xe2\x80", b"\xf4\x90\x80\x80", b"\xc0\x80"]
PIECES = [*map(str.encode, 'ab1.e"\\/\b\f\n\r\t\0\x1f\x7f\x80\x9f\xa0é\u2027\u2028\u2029\uffff\U0001f600'), b"x" * 9]


def some_bytes(rng, pieces):
    return b"".join(rng.choices(pieces, k=rng.choice([0, 1, 2, 3, 12])))


def some_float(rng):
    anything = struct.unpack("d", rng.randbytes(8))[0]
    return rng.choice([anything, round(rng.uniform(-1, 1) * 10 ** rng.randrange(-6, 18), rng.randrange(9)), -0.0])


def some_value(rng, text, depth=0):
    kind = rng.randrange(4 if depth > 2 else 6)
    if kind == 4:
        return [some_value(rng, text, depth + 1) if rng.random() < 0.9 else None for _ in range(rng.randrange(4))]
    if kind == 5:
        return {text(): some_value(rng, text, depth + 1) for _ in range(rng.choice([0, 1, 3, 3, 20 * (depth == 0)]))}
    return [rng.random() < 0.5, rng.randint(-(2**53), 2**53) >> rng.randrange(53), some_float(rng), text()][kind]


def as_lua_has_it(value, has_integers):
    """With strings as bytes, and floats in a form that is equal only to itself."""
    if isinstance(value, dict):
        items = {as_lua_has_it(key, True): as_lua_has_it(item, has_integers) for key, item in value.items()}
        return {key: item for key, item in items.items() if item is not None}
    if isinstance(value, list):
        return [as_lua_has_it(item, has_integers) for item in value]
    if isinstance(value, str):
        return value.encode(errors="surrogateescape")
    if type(value) is int and not (has_integers and -(2**63) <= value < 2**63):
        value = float(str(value))
    return (value + (0 if has_integers else 0.0)).hex() if type(value) is float else value


def parsed(lines, lua):
    """What each line becomes in Lua, or None if it is refused."""
    with Bench(KEEP, lua, memory_limit=0, message_limit=0, binary=True) as plugin:
        plugin.run(*lines)
        seen = iter(plugin.sandbox.eval("seen") or [])
    has_integers = lua in INTEGER_ENGINES
    return [None if index in plugin.reasons else as_lua_has_it(next(seen), has_integers) for index in range(len(lines))]


def test_fuzzed_values_are_parsed_as_by_msgspec(lua):
    rng, lines = random.Random(lua), []
    for _ in range(400 * FUZZ_FACTOR):
        value = {"v": some_value(rng, lambda: some_bytes(rng, PIECES).decode())}
        text = json.dumps(value, ensure_ascii=rng.random() < 0.5, indent=rng.choice([None, 1, "\t"]))
        lines += [] if "NaN" in text or "Infinity" in text else [text.encode()]
    assert parsed(lines, lua) == [as_lua_has_it(msgspec.json.decode(line), lua in INTEGER_ENGINES) for line in lines]


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
def test_fuzzed_lines_are_taken_and_refused_by_the_daemons_rules(lua):
    rng, lines, expected = random.Random(lua), [], []
    pieces = [
        *(bytes([byte]) for byte in b'"\\{}[],:-+.eE019 u\t\n\v\0'),
        *ODD,
        b"\\ud83d",
        b"\\uDE00",
        b"\\u00e9",
        b"",
    ]
    pieces += [b"9" * 18, b"NaN", b"Infinity", b"null", b"true", b"e400", b"e-400", b'"a":', b"9223372036854775808"]
    for _ in range(6000 * FUZZ_FACTOR):
        line = bytearray(
            b'{"a": ["\\ud83d\\ude00 \xc3\xa9\\n", -1.5e3, null, 0.25], "b": {"": 10, "t": false}, "c": 0}'
        )
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(line) + 1)
            line[at : at + rng.choice([0, 0, 1, 2, 70 * (at > 0)])] = rng.choice(pieces)
        if line.strip():
            lines.append(bytes(line))
            try:
                expected.append(as_lua_has_it(jsontext.parse(lines[-1]), lua in INTEGER_ENGINES))
            except ValueError:
                expected.append(None)
    assert [case for case in zip(lines, parsed(lines, lua), expected, strict=True) if case[1] != case[2]] == []
    assert 0.1 < expected.count(None) / len(lines) < 0.9


def test_depth_and_size_are_bounded(lua):
    nested = [b'{"a":' * depth + b"0" + b"}" * depth for depth in (200, 201)]
    wide = [{"a": [0] * count} for count in (497, 498)] + [{"a": "x" * size} for size in (7968, 7969)]
    with Bench(KEEP, lua, input_limit=0, message_limit=8000) as plugin:
        plugin.run(*nested, b"[" * 3_000_000, *wide)
    too_deep, too_large = (
        "the line is nested more than 200 deep",
        "the message is larger than message_limit (8000 bytes)",
    )
    assert plugin.reasons == {1: too_deep, 2: too_deep, 4: too_large, 6: too_large}


def as_released(value):
    """The line that the daemon's first release wrote, in Python, for a value that had reached the host."""

    def plain(value):
        if isinstance(value, dict):
            return {plain(k) if isinstance(k, bytes) else str(k).lower(): plain(item) for k, item in value.items()}
        if isinstance(value, list):
            return [plain(item) for item in value]
        if isinstance(value, bytes):
            return value.decode(errors="backslashreplace")
        return None if isinstance(value, float) and not math.isfinite(value) else value

    text = json.dumps(plain(value), sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    return re.sub("[\x7f-\x9f\u2028\u2029]", lambda found: f"\\u{ord(found[0]):04x}", text).encode()


def check_written(values, lua):
    source = "function process_message(m) inject_message(values[m.n]) return 0 end"
    with Bench(source, lua, memory_limit=0, message_limit=0, output_limit=0, binary=True) as plugin:
        expected = [as_released(value) for value in plugin.sandbox.execute("values = ... return values", values)]
        assert (plugin.run(*({"n": n + 1} for n in range(len(values)))), plugin.reasons) == (expected, {})


def test_fuzzed_values_are_written_byte_for_byte_as_released(lua):
    rng = random.Random(lua)

    def text():
        return b"k" + some_bytes(rng, PIECES + ODD)

    values = [{b"v": some_value(rng, text), **{text(): 0 for _ in range(n % 40)}} for n in range(400 * FUZZ_FACTOR)]
    keys = [True, False, -3, 10, 9, 1.5, 1e300, math.inf, -math.inf, b"", b"\xff", b"\\xfe", b"\\", b"]"]
    check_written([*values, dict.fromkeys(keys, math.nan)], lua)


def test_floats_are_written_as_python_writes_them():
    edges = [2.0**power for power in range(-1074, 1024)] + [float(f"1e{power}") for power in range(-323, 309)]
    check_written([{"v": [math.nextafter(edge, 0), edge, math.nextafter(edge, math.inf)]} for edge in edges], "5.4")


def test_what_json_cannot_hold_is_refused_with_its_place(lua):
    ways = {
        "{ a = { print } }": "bad call to 'inject_message': argument #1.a[1]: ",
        "cycle": "argument #1.me: ",
        "wide": "message_limit",
        "{ [{}] = 1 }": "argument #1: ",
        "{ [1] = 1, ['1'] = 2 }": "two keys of the message are the same in JSON",
        r"{ ['\255'] = 1, ['\\xff'] = 2 }": "two keys of the message are the same in JSON",
        "{ 1, 2 }": "a table with named keys expected, got a list",
        "nil": "bad argument #1 to 'inject_message' (table expected, got nil)",
    }
    source = f"""local cycle, wide = {{}}, {{}}
        cycle.me = cycle
        for _ = 1, 60 do wide = {{ a = wide, b = wide }} end
        local ways = {{ {", ".join(ways)} }}
        function process_message(m) inject_message({{}}) inject_message(ways[m.n]) return 0 end"""
    with Bench(source, lua, message_limit=100_000) as plugin:
        assert plugin.run(*({"n": n + 1} for n in range(len(ways)))) == []
    assert [(want, plugin.reasons[n]) for n, want in enumerate(ways.values()) if want not in plugin.reasons[n]] == []
