"""How `run`, `repl` and `state` show what they are given."""

import json
import os
import resource
import subprocess

import pytest
from support import LUASUP, luasup, write
from terminal import on_a_terminal

from supervisor.data import stateformat


def test_a_result_has_sorted_keys_and_readable_text():
    code = r"return { z = 1, ['é'] = '日本\27[2J\u{202e}\u{9b}', a = { c = 1, b = 'ü\u{202e}' }, [10] = 1, [9] = 1 }"
    code = code.encode()
    shown = luasup("run", "-", "-t", "minimal", stdin=code).text
    assert shown == r'{"9": 1, "10": 1, "a": {"b": "ü\u202e", "c": 1}, "z": 1, "é": "日本\u001b[2J\u202e\u009b"}' + "\n"
    document = luasup("run", "-", "-t", "minimal", "--json", stdin=code).text
    assert (document.isascii(), list(json.loads(document)["result"].items())) == (True, list(json.loads(shown).items()))


@pytest.mark.parametrize("lua", ["5.1", "5.4", "luajit"])
def test_the_repl_shows_any_value(lua):
    entries = {
        "t = { b = { 'é' } } t.t = t t.a = t.b return t": '{"a": ["é"], "b": ["é"], "t": <cycle>}',
        "nil, 'a\\27', 1.5, {}": "nil\ta\\x1b\t1.5\t{}",
        "{ f = function() end }": '{"f": <function: ',
        "coroutine.create(function() end)": "<thread: ",
        "{ require('json').null }": "[<json.null>]",
        "{ [{}] = 1, [2] = 2 }": '{"2": 2, {}: 1}',
        "setmetatable({}, { __tostring = function() return 'mine\\27' end })": "<mine\\x1b>",
        "setmetatable({ 1 }, { __tostring = error })": "[1]",
        "t = {} for i = 1, 99 do t = { t, t } end return t": "[" * 50 + "{...}",
        "t = {} for i = 1, 9999 do t[i] = 0 end return t": "[" + "0, " * 2000 + "...]",
        "for k in pairs(_G) do if k:find('^_%l') then return k end end return 'clean'": "clean",
        "help = 'mine' next, pairs, type, tostring = nil return {{}}": "[{}]",
        "help": "mine",
    }
    typed = "\n".join([*entries, "error('x', 2)", "do error('e') end", "exit", "error('after')"]).encode()
    done = luasup("repl", "-t", "standard", "--lua", lua, stdin=typed)
    assert [line[: len(start)] for line, start in zip(done.text.splitlines(), entries.values(), strict=True)] == [
        *entries.values()
    ]
    assert (done.returncode, "luasup: stdin:1: e\n" in done.errors, "_tools" in done.errors) == (0, True, False)
    assert done.errors.endswith("\tstdin:1: in main chunk\n")


def test_the_repl_shows_none_of_its_own_frames():
    entry = b"setmetatable({}, { __tostring = function() while true do end end })\n"
    done = luasup("repl", "-t", "standard", "--instruction-limit", "0", "--cpu-limit", "0.2", stdin=entry)
    assert [line for line in done.errors.splitlines() if line[0] == "\t"] == ["\tstdin:1: in function <stdin:1>"]


def test_the_repl_takes_bytes_that_are_no_utf8():
    done = luasup("repl", "-t", "minimal", stdin=b"#'\xff'\n", env={**os.environ, "PYTHONIOENCODING": "utf-8:strict"})
    assert (done.returncode, done.text) == (0, "1\n")


def test_the_repl_completes_names_and_knows_help_and_exit(tmp_path):
    typed = [
        b"class = { __index = { total = function() return 8 * 9 end } }\n",
        b"shop = setmetatable({ price = 6 * 7, ['pr\\27[2J'] = 1 }, class)\n",
        b"'is '..sho\t.pr\t\n",
        b"shop:\t()\n",
        b"s = 'quiet' retu\t 11 * 11\n",
        b"s:upp\t()\n",
        b"help\n",
        b"exit\n",
    ]
    shown = on_a_terminal(["repl", "-t", "standard"], typed, {"XDG_STATE_HOME": str(tmp_path)})
    for sign in (b"\nis 42\r", b"\n72\r", b"\n121\r", b"\nQUIET\r", b"completes a name"):
        assert sign in shown, shown.decode()
    assert (b"luasup:" in shown, b"\x1b[2J" in shown) == (False, False)


@pytest.mark.parametrize(
    ("start", "cause"), [(b"", "not a state file"), (stateformat.seal(b"abc"), "bytes of data where 3 were written")]
)
def test_state_refuses_a_huge_file_by_its_header(tmp_path, start, cause):
    os.truncate(write(tmp_path / "big", start), 4 << 30)
    done = luasup("state", tmp_path / "big", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (1 << 30,) * 2))
    assert (done.returncode, cause in done.errors) == (6, True)


def test_state_reads_a_pipe_no_further_than_its_header_says(start):
    state = start(source="text = ('x'):rep(999)").snapshot()
    assert "x" * 999 in luasup("state", "-", stdin=state).text
    with subprocess.Popen([*LUASUP, "state", "-"], stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdin.write(state + b"more")
        process.stdin.flush()  # and the pipe stays open
        assert (process.wait(30), b"more than" in process.stderr.read()) == (6, True)


def test_the_command_lines_print_is_none_of_the_scripts_frames():
    code = b"local spin = setmetatable({}, { __tostring = function() while true do end end })\nprint(spin)"
    done = luasup("run", "-", "-t", "protected", "--lua", "5.1", stdin=code)
    assert done.errors.splitlines() == [
        "luasup: stdin:1: instruction_limit exceeded (1000000 instructions)",
        "stack traceback:",
        "\tstdin:1: in function <stdin:1>",
        "\tstdin:2: in main chunk",
    ]
