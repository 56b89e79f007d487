"""The module `circular_buffer`. Saving is in test_saved_objects.py."""

import json
import math
import random

import pytest
from support import FUZZ_FACTOR

from supervisor import LimitExceeded, LuaError, templates

SOURCE = "require 'circular_buffer' function method(name, ...) return cb[name](cb, ...) end"


@pytest.fixture
def with_buffer(start):
    def with_buffer(*shape, **settings):
        sandbox = start(templates.plugin, source=SOURCE, **settings)
        sandbox.execute("cb = circular_buffer.new(...)", *shape)
        return sandbox

    return with_buffer


def shown(sandbox, form):
    sandbox.execute("output(cb:format(...))", form)
    return sandbox.read_output().decode()


def without_nan(value):
    return list(map(without_nan, value)) if isinstance(value, list) else "nan" if value != value else value


def test_the_window_slides(with_buffer, lua):
    sandbox = with_buffer(3, 2, 60, lua=lua)
    assert sandbox.eval("type(cb), cb:current_time(), cb:get_configuration()") == ("userdata", 120e9, 3, 2, 60)
    assert sandbox.eval("cb:add(1e9, 1, 1), cb:add(59e9, 1, 7), cb:get(0, 1), cb:set(60e9, 1, 2.5)") == (1, 8, 8, 2.5)
    assert sandbox.eval("cb:get(180e9, 1), cb:add(-1, 1, 1), cb:get_range(1, 0, 60e9)") == (None, None, [8, 2.5])
    assert sandbox.eval("cb:add(180e9, 1, 4), cb:get(0, 1), cb:add(0, 1, 1), cb:get_range(1, 0)") == (
        4,
        None,
        None,
        None,
    )
    assert without_nan(sandbox.eval("cb:get_range(1)")) == [2.5, "nan", 4]


def test_a_time_is_exact_where_the_engine_has_integers(with_buffer):
    sandbox = with_buffer(2, 1, 1)
    sandbox.call("method", "add", 1_700_000_000_999_999_999, 1, 1)
    assert sandbox.eval("cb:current_time()") == 1_700_000_000e9


def test_random_operations_follow_the_model(with_buffer):
    """The model is a dict of rows that forgets nothing; the window is applied when it is read."""
    rows, kinds, chance = 5, ("sum", "min", "max", "none"), random.Random(1)
    sandbox = with_buffer(rows, 4, 10)
    for column, kind in enumerate(kinds, 1):
        sandbox.call("method", "set_header", column, kind, "count", kind)
    values, deltas, newest = {}, {}, rows - 1
    for _ in range(1500):
        row, column = max(0, newest + chance.choice([-6, -4, -3, -1, *[0] * 12, 1, 2, 9])), chance.randint(1, 4)
        name, given, kind = chance.choice(["add", "set"]), chance.randint(-5, 5), kinds[column - 1]
        newest, old, expected = max(newest, row), values.get((row, column)), None
        if row > newest - rows:
            pick = {"min": min, "max": max}.get(kind, lambda _, new: new)
            expected = given if old is None else old + given if name == "add" else pick(old, given)
            values[row, column] = expected
            if expected != old and kind != "none":
                deltas[row, column] = (
                    deltas.get((row, column), 0) + expected - (old or 0) if kind == "sum" else expected
                )
        assert sandbox.call("method", name, row * 10e9 + 3e9, column, given) == expected
        for method, model in (("get_range", values), ("get_range_delta", deltas)):
            held = [model.get((at, column), "nan") for at in range(newest - rows + 1, newest + 1)]
            assert without_nan(sandbox.call("method", method, column)) == held
        if chance.random() < 0.05:
            sandbox.call("method", "reset_delta")
            deltas.clear()


def test_headers(with_buffer, lua):
    sandbox = with_buffer(2, 2, 1, lua=lua)
    assert sandbox.eval("cb:set_header(1, 'HTTP \"200\" responses', 'KiB/s*é!', 'max')") == 1
    assert sandbox.eval("{ cb:get_header(1) }, { cb:get_header(2) }") == (
        ["HTTP__200__resp", "KiB/s*_", "max"],
        ["Column_2", "count", "sum"],
    )


def test_the_output_formats(with_buffer, lua):
    sandbox = with_buffer(3, 2, 60, lua=lua)
    sandbox.execute("""
        cb:set_header(2, "Bytes", "B", "max")
        cb:add(60e9, 1, 10002) cb:set(60e9, 2, 1 / 3) cb:add(180e9, 1, 2 ^ 40) cb:set(180e9, 2, -1 / 0)
        cb:annotate(190e9, 2, "alert", 'too "high"\\n') cb:annotate(60e9, 1, "info", "quiet", false)
        cb:annotate(0, 1, "info", "outside")
    """)
    header = (
        '{"time":60,"rows":3,"columns":2,"seconds_per_row":60,"column_info":[{"name":"Column_1","unit":"count",'
        '"aggregation":"sum"},{"name":"Bytes","unit":"B","aggregation":"max"}],"annotations":[%s]}\n'
    )
    quiet = '{"x":60000,"col":1,"shortText":"i","text":"quiet"}'
    alert = '{"x":180000,"col":2,"shortText":"a","text":"too \\"high\\"\\n"}'
    whole = header % f"{quiet},{alert}" + "10002\t0.33333333\nnan\tnan\n1099511627776\t-inf\n"
    assert shown(sandbox, "cbuf") == whole
    assert shown(sandbox, "cbufd") == header % alert + "60\t10002\t0.33333333\n180\t1099511627776\t-inf\n"
    assert (shown(sandbox, "cbufd"), shown(sandbox, "cbuf")) == ("", whole)
    sandbox.execute("cb:add(60e9, 1, 0.5)")
    assert (sandbox.eval("cb:get_delta(60e9, 1)"), shown(sandbox, "cbufd")) == (0.5, header % "" + "60\t0.5\tnan\n")
    sandbox.execute("cb:add(240e9, 1, 1)")
    assert json.loads(shown(sandbox, "cbuf").split("\n")[0])["annotations"] == [json.loads(alert)]


def test_deltas_that_do_not_fit_the_output_are_kept(with_buffer):
    sandbox = with_buffer(2, 1, 1, output_limit=300)
    sandbox.execute("cb:add(0, 1, 5) cb:annotate(0, 1, 'info', 'x')")
    with pytest.raises(LuaError, match="script:1: output_limit exceeded"):
        sandbox.execute("output(('x'):rep(200), cb:format 'cbufd')")
    sandbox.read_output()
    assert shown(sandbox, "cbufd").endswith('"text":"x"}]}\n0\t5\n')


def test_annotations_of_rows_that_are_gone_take_no_memory(with_buffer):
    sandbox = with_buffer(2, 1, 1, memory_limit="200KiB", instruction_limit=0)
    sandbox.execute("for t = 1, 5000 do cb:add(t * 1e9, 1, 1) cb:annotate(t * 1e9, 1, 'info', 'at ' .. t) end")
    assert shown(sandbox, "cbuf").count('"text"') == 2


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
def test_bad_arguments_are_named_and_change_nothing(with_buffer, lua):
    sandbox = with_buffer(2, 2, 1, lua=lua)
    sandbox.execute("require 'hyperloglog' cb:set(0, 1, 1 / 0)")
    for code, text in {
        "circular_buffer.new(1, 1, 1)": "rows must be > 1",
        "circular_buffer.new(2 ^ 31, 1, 1)": "rows must be > 1",
        "circular_buffer.new(2, 257, 1)": "columns must be > 0 and <= 256",
        "circular_buffer.new(2, 1, 0)": "seconds_per_row is out of range",
        "circular_buffer.new(2 ^ 30, 1, 2 ^ 30)": "seconds_per_row is out of range",
        "circular_buffer.new(2, 1)": "number expected",
        "cb:add(9e9, 3, 1)": "column out of range",
        "cb:get(0, 0 / 0)": "column out of range",
        "cb:add(0 / 0, 1, 1)": "time out of range",
        "cb:add(1e19, 1, 1)": "time out of range",
        "cb:add(9e9, 1, {})": "number expected",
        "cb:set(0, 1, 0 / 0)": "cannot uninitialize a value",
        "cb:add(0, 1, -1 / 0)": "add produced a NAN",
        "cb:get_range(1, 1e9, 0)": "end must be >= start",
        "cb:set_header(3, 'a')": "column out of range",
        "cb:set_header(1)": "string expected",
        "cb:set_header(1, 'a', 'b', 'avg')": "'sum', 'min', 'max' or 'none'",
        "cb:annotate(0, 1, 'warning', 'x')": "'info' or 'alert'",
        "cb:annotate(0, 1, 'info', 'x', 1)": "boolean expected",
        "cb:format('csv')": "'cbuf' or 'cbufd'",
        "cb:fromstring('9 1 1 2 3')": "not the text of a buffer",
        "cb:fromstring('9 0 1 2 3 4')": "not the text of a buffer",
        "cb:fromstring('9 1 1 2 3 4 9 1')": "not the text of a buffer",
        "cb:fromstring('9 1 1 2 3 4\\0')": "not the text of a buffer",
        "cb.add(hyperloglog.new(), 0, 1, 1)": "circular_buffer expected",
        "cb.get_header({}, 1)": "bad self",
    }.items():
        with pytest.raises(LuaError, match=f"script:1: .*{text}"):
            sandbox.execute(code)
    assert sandbox.eval("cb:current_time(), cb:get(0, 1)") == (1e9, math.inf)


def test_fuzzed_text_is_read_or_refused(with_buffer, lua):
    sandbox, chance = with_buffer(2, 2, 60, lua=lua), random.Random(lua)
    sandbox.execute("""function try(text)
        local ok = pcall(cb.fromstring, cb, text)
        output(cb:format "cbuf", type(cb:get_range(1)[1])) output(cb:format "cbufd") print()
        return ok and type(cb:get(cb:current_time(), 2)) == "number"
    end""")
    odd = ["", "0", "-60", "60", "9e9", "1e19", "-1e308", "4e-324", "inf", "-nan(0xfffffffffffff)", "0x1p62", "x", "\0"]
    good = ["120", "0", "1", "2", "3", "4", "60", "5", "6"]
    texts = [
        " ".join(chance.choice(odd) if chance.random() < 0.2 else word for word in good)
        for _ in range(500 * FUZZ_FACTOR)
    ]
    assert set(sandbox.map("try", texts)) == {False, True}


def test_an_operation_costs_a_few_instructions_whatever_the_size(with_buffer):
    sandbox = with_buffer(100, 256, 60, output_limit=0)
    costs = {"cb:add(i * 60e9, 1, 1)": 15, "cb:get_range(1)": 15, "circular_buffer.new(9, 256, 1)": 15}
    for code, most in (costs | {"cb:set_header(1, 'a')": 120, "output(cb) print()": 200}).items():
        sandbox.execute(f"for i = 1, 50 do {code} end")
        assert sandbox.usage.instructions.current < 50 * most, code


def test_a_buffer_counts_toward_the_memory_limit(with_buffer):
    assert with_buffer(1440, 100, 60).usage.memory.current > 1440 * 100 * 16
    with pytest.raises(LimitExceeded, match="memory_limit"):
        with_buffer(1440, 100, 60, memory_limit="2MiB")
