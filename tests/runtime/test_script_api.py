"""output, print, read_config, math.erf, the time zone and the seed."""

import logging
import math

import pytest
from support import PRESETS, SPIN, python

from supervisor import LimitExceeded, LuaError, Sandbox, templates


def test_read_config_gives_every_setting_as_a_copy(start, lua):
    sandbox = start(lua=lua, own={"list": [1, 2]}, flag=False, memory_limit="1MiB", instruction_limit=5000)
    sandbox.execute("read_config('own').list[1] = 9")
    keys = ["own", "flag", "memory_limit", "input_limit", "lua", "path", "unknown"]
    assert [sandbox.eval("read_config(...)", key) for key in keys] == [
        {"list": [1, 2]},
        False,
        1 << 20,
        65536,
        lua,
        None,
        None,
    ]
    with pytest.raises(LuaError, match=r"script:1: bad argument #1 to 'read_config'"):
        sandbox.execute("read_config({})")
    with pytest.raises(LimitExceeded):
        sandbox.execute(f"function read_config() return 0 end {SPIN}")


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        (r"'a\0b', true, false, nil", b"a\0btruefalsenil"),
        ("1, ' ', 2.0, ' ', -2^53, ' ', 1e15", b"1 2 -9007199254740992 1000000000000000"),
        ("0/0, ' ', -(0/0), ' ', 1/0, ' ', -1/0", b"nan nan inf -inf"),
        ("1.5, ' ', 1e100", b"1.5 1e+100"),
        ("'<', setmetatable({ 7 }, { __output = function(t) return t[1] end }), '>'", b"<7>"),
        ("('a'):rep(100):byte(1, -1)", b"97" * 100),
    ],
)
def test_output_formats(start, lua, arguments, expected):
    sandbox = start(lua=lua)
    sandbox.execute(f"output({arguments})")
    assert (sandbox.read_output(), sandbox.read_output()) == (expected, b"")


def test_other_numbers_are_written_as_tostring_does(start, lua):
    sandbox = start(lua=lua)
    assert (
        sandbox.execute("output(1 / 3, 2 ^ 60) return tostring(1 / 3) .. tostring(2 ^ 60)").encode()
        == sandbox.read_output()
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("", "bad argument #0 to 'output' (must have at least one argument)"),
        ("{}", "bad argument #1 to 'output' (unsupported type)"),
        ("1, print", "bad argument #2 to 'output' (unsupported type)"),
        ("('x'):rep(11)", "output_limit exceeded"),
    ],
)
def test_output_errors_are_ordinary_and_at_the_callers_line(start, lua, arguments, message):
    sandbox = start(lua=lua, output_limit=10)
    assert sandbox.execute(f"return pcall(function()\n output({arguments})\n end)") == (False, f"script:2: {message}")
    sandbox.read_output()
    sandbox.execute("output(('x'):rep(10))")


@pytest.mark.parametrize("level", [3, 6, 7])
def test_print_empties_the_buffer_and_logs_only_at_7(start, lua, log, level):
    sandbox = start(lua=lua, log_level=level)
    sandbox.execute("output('lost') print('a', 1, nil) output('lost') print()")
    assert sandbox.read_output() == b""
    assert log.record_tuples == [("supervisor", logging.DEBUG, "a\t1\tnil")] * (level == 7)


def test_print_keeps_text_as_text(start, lua, log):
    sandbox = start(lua=lua, log_level=7, output_limit=20)
    sandbox.execute(r"print('a\0b', 'c\27\n\t\255\254é%s') print(('x'):rep(15), ('y'):rep(15))")
    sandbox.execute("function tostring() return 'mine' end print(1)")
    assert log.messages == ["a\tc     é%s", "x" * 15 + "\tyyyy", "mine"]


def test_print_goes_to_the_given_logger(log):
    with Sandbox(templates.minimal, {"log_level": 7}, logger=logging.getLogger("supervisor.mine"), source="print(1)"):
        assert log.record_tuples == [("supervisor.mine", logging.DEBUG, "1")]


def test_log_limit_drops_the_rest_of_a_call_with_one_notice(start, lua, log):
    sandbox = start(
        lua=lua, log_level=7, log_limit=10, source="function f() for i = 1, 99 do print('12345') end return 1 end"
    )
    sandbox.call("f")
    list(sandbox.map("f", [1, 2]))
    assert [message[:9] for message in log.messages] == ["12345", "12345", "log_limit"] * 3


@pytest.mark.parametrize("preset", PRESETS)
def test_erf_is_pythons(start, lua, preset):
    sandbox = start(getattr(templates, preset), lua=lua, source="if not math then require 'math' end")
    if preset == "minimal":
        assert sandbox.eval("math.erf or math.erfc") is None
        return
    for x in (-3, 0, 1e-9, 0.5, 26.5, math.inf):
        assert sandbox.eval("math.erf(...), math.erfc(...)", x) == (math.erf(x), math.erfc(x))
    with pytest.raises(LuaError, match="bad argument #1 to 'erf'"):
        sandbox.eval("math.erf({})")


def test_the_time_zone_is_utc(lua):
    code = f"from supervisor import *; print(run('return os.date(\"%H\", 0)', templates.restricted, dict(lua={lua!r})))"
    assert python(code, env={"TZ": "JST-9"}) == "00"


def test_each_sandbox_has_its_own_seed(start, lua):
    assert len({start(lua=lua).eval("math.random(), math.random()") for _ in range(6)}) == 6


def test_each_item_has_its_own_log_limit_also_in_calls_back(start, log):
    source = "function say(n) print(('x'):rep(60)) end"
    sandbox = start(log_level=7, log_limit=100, source=source, functions={"back": lambda n: sandbox.call("say", n)})
    list(sandbox.map("back", range(6)))
    assert log.messages == ["x" * 60] * 6
