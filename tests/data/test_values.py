import enum
import math
import re
from collections import OrderedDict, namedtuple

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import INTEGER_ENGINES

from supervisor import ConversionError


def is_utf8(data):
    return data.decode(errors="ignore").encode() == data


def plain_data(lua):
    bits = 63 if lua in INTEGER_ENGINES else 53
    strings = st.text() | st.binary().filter(lambda data: not is_utf8(data))
    leaves = st.booleans() | st.integers(-(2**bits), 2**bits - 1) | st.floats(allow_nan=False) | strings
    return st.recursive(
        leaves, lambda inner: st.lists(inner | st.none()) | st.dictionaries(strings, inner), max_leaves=20
    )


def test_plain_data_round_trips(start, lua):
    sandbox = start(lua=lua, functions={"same": lambda value: value})

    @given(plain_data(lua))
    def check(value):
        assert sandbox.eval("..., same(...), { ..., ... }", value) == (value, value, [value, value])

    check()


def test_any_bytes_round_trip_in_binary_mode(start, lua):
    sandbox = start(lua=lua, binary=True)

    @given(st.binary())
    def check(data):
        assert sandbox.eval("...", {data: [data]}) == {data: [data]}

    check()


def test_numbers_keep_their_kind(start, lua):
    sandbox = start(lua=lua)
    whole, nan, infinite, flag = sandbox.eval("...", 2.0, math.nan, -math.inf, True)
    assert (type(whole), math.isnan(nan), infinite, flag) == (
        float if lua in INTEGER_ENGINES else int,
        True,
        -math.inf,
        True,
    )
    assert sandbox.eval("...", 2**60) == 2**60
    if lua in INTEGER_ENGINES:
        sandbox.execute("function same(x) return x end")
        extremes = [-(2**63), 2**63 - 1, -1, 0]
        assert [sandbox.call("same", n) for n in extremes] == list(sandbox.map("same", extremes)) == extremes
    for number in (2**63, -(2**63) - 1, 10**5000, *([] if lua in INTEGER_ENGINES else [2**53 + 1])):
        with pytest.raises(ConversionError, match=r"args\[0\]\[0\]: .* exactly"):
            sandbox.eval("...", [number])


def test_a_shared_container_is_whole_at_each_place(start, lua):
    row, items = {"a": {"b": 1}}, [1, 2]
    value = {"x": row, "y": row, "z": [items, items, row, {}, {}]}
    assert start(lua=lua).eval("...", value, row, row) == (value, row, row)


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("return {}", {}),
        ("return { 1, 2 }", [1, 2]),
        ("return { 1, nil, 3 }", {1: 1, 3: 3}),
        ("return { [0] = 1, 2 }", {0: 1, 1: 2}),
        ("return { [2^40] = 1 }", {2**40: 1}),
        ("return { [true] = 1, [1.5] = 2 }", {True: 1, 1.5: 2}),
        ("return nil, nil", (None, None)),
        ("local l = ... return l", [1, None, 3]),
        ("local l = ... l[1], l[3] = nil, nil return l", []),
        ("local l = ... l[4] = 4 return l", [1, None, 3, 4]),
        ("local l = ... l[1e9] = 4 return l", {1: 1, 3: 3, 10**9: 4}),
        ("local l = ... l.x = 4 return l", {1: 1, 3: 3, "x": 4}),
    ],
)
def test_which_tables_are_lists(start, lua, code, expected):
    assert start(lua=lua).execute(code, [1, None, 3]) == expected


def test_none_in_a_dict_is_absent_and_subclasses_are_plain(start):
    level, point = enum.IntEnum("Level", "LOW"), namedtuple("Point", "x y")
    assert start().eval("...", OrderedDict(a=None, b=level.LOW, c=point(1, 2))) == {"b": 1, "c": [1, 2]}


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("return { users = { 1, 2, { callback = print } } }", "result.users[3].callback: a function"),
        ("return 1, coroutine.create(function() end)", "result[2]: a coroutine"),
        ("local t = { a = {} } t.a.b = t return t", "result.a.b: a table that contains itself"),
        ("return { [1] = 1, [true] = 2 }", "collide"),
        ("return { ['a b'] = { [{}] = 1 } }", 'result["a b"]: a table cannot be a key'),
        ("local t = {} for i = 1, 200 do t = { t } end return t", "nested more than 200"),
        ("local t = { 1 } for i = 1, 60 do t = { t, t } end return t", "message_limit"),
        ("local t, s = {}, ('x'):rep(5000) for i = 1, 100 do t[i] = s end return t", "message_limit"),
    ],
)
def test_a_result_that_cannot_cross_names_its_place(start, lua, code, message):
    sandbox = start(lua=lua, message_limit=100_000)
    with pytest.raises(ConversionError, match=re.escape(message)):
        sandbox.execute(code)
    assert sandbox.eval("1") == 1


def nested(depth):
    value = []
    for _ in range(depth - 1):
        value = [value]
    return value


def test_an_argument_that_cannot_cross_names_its_place(start):
    sandbox, cycle, doubling = start(message_limit=100_000), {"a": []}, [1]
    cycle["a"].append(cycle)
    for _ in range(60):
        doubling = [doubling, doubling]
    for value, message in (
        ({"a": [0, 1j]}, "args[0].a[1]: a value of type complex"),
        (cycle, "args[0].a[0]: a table that contains itself"),
        ({"a": 1, b"a": 2}, "collide"),
        ({None: 1}, "cannot be a key"),
        ({math.nan: 1}, "cannot be a key"),
        (["\ud800"], "surrogate"),
        (nested(201), "nested more than 200"),
        (doubling, "message_limit"),
        ("x" * 100_001, "message_limit"),
        ([0] * 6250, "message_limit"),
    ):
        with pytest.raises(ConversionError, match=re.escape(message)):
            sandbox.eval("...", value)
    for value in ("x" * 100_000, [0] * 6249, ["y" * 16] * 6249):
        assert sandbox.eval("...", value) == value


def test_the_deepest_value_crosses(start, lua):
    deep_dict = {}
    for _ in range(199):
        deep_dict = {"a": deep_dict}
    assert start(lua=lua).eval("...", nested(200), deep_dict) == (nested(200), deep_dict)


def test_conversion_runs_no_metamethods(start, lua):
    code = """
        local trap = function() touched = true end
        return setmetatable({ 1, 2 }, { __index = trap, __len = trap, __pairs = trap, __eq = trap, __tostring = trap })
    """
    sandbox = start(lua=lua)
    assert (sandbox.execute(code), sandbox.eval("touched")) == ([1, 2], None)


def test_values_larger_than_a_pipe_cross(start, lua):
    text = "é" * 1_000_000
    assert start(lua=lua, functions={"same": lambda value: value}).eval("same(...)", text) == text
