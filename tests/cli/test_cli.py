import json
import signal
import subprocess
import time

import pytest
from support import BACKTRACK, LUASUP, SPIN, as_people_save, luasup, write
from terminal import on_a_terminal


def run(code, *flags, template="restricted"):
    return luasup("run", "-", "--template", template, *flags, stdin=code.encode())


def test_print_and_output_reach_stdout_in_order():
    done = run(r"output('a', 1) print('b', nil, ...) print() output('\255\n') return #arg, { arg[1] }", "x y")
    assert (done.returncode, done.stdout, done.errors) == (0, b'a1b\tnil\tx y\n\n\xff\n1\t["x y"]\n', "")


def test_a_result_that_cannot_cross_is_no_failure():
    assert run("return { f = print }").returncode == 0


def test_an_error_has_file_line_traceback_and_hint(tmp_path):
    script = write(tmp_path / "s.lua", "output('so far')\nlocal function f() io.open() end\nf()")
    done = luasup("run", script, "-t", "restricted")
    lines = done.errors.splitlines()
    assert (done.returncode, done.text, lines[1]) == (1, "so far", "stack traceback:")
    assert lines[0].startswith(f"luasup: {script}:2: attempt")
    assert lines[-1] == "hint: `io` is not in the restricted template; the standard preset has it"


@pytest.mark.parametrize(
    ("code", "flags", "exit_code", "cause"),
    [
        ("x = = 1", [], 1, "stdin:1:"),
        ("\x1bLua", [], 1, "bytecode"),
        (r"error('\27[2J', 0)", ["--json"], 1, r"\x1b"),
        ("_PRESERVATION_VERSION = 1 + 1", ["--state", "/dev/null/state"], 2, "literal"),
        ("", ["--bogus"], 2, "--bogus"),
        ("", ["--memory-limit", "lots"], 2, "memory_limit"),
        ("", ["--set", "novalue"], 2, "KEY=VALUE"),
        ("", ["--lua", "9"], 2, "--lua"),
        ("", ["--config", "missing.toml"], 2, "missing.toml"),
        ("", ["--template", "nothing"], 2, "no template 'nothing'"),
        ("", ["--template", "os:sep"], 2, "not a template"),
        (SPIN, [], 3, "instruction_limit"),
        ("local s = ('x'):rep(2e6)", ["--memory-limit", "1MiB"], 3, "memory_limit"),
        (BACKTRACK, ["--time-limit", ".1"], 3, "time_limit"),
        (SPIN, ["--instruction-limit", "0", "--cpu-limit", "0.1"], 3, "cpu_limit"),
        ("os.exit(7)", ["--template", "unprotected"], 4, "status 7"),
        ("", ["--state", "/dev/null/state"], 6, "state"),
    ],
)
def test_each_failure_has_its_exit_code_and_a_short_cause(code, flags, exit_code, cause):
    done = run(code, *flags)
    assert (done.returncode, cause in done.errors.splitlines()[0]) == (exit_code, True), done.errors
    assert len(done.errors.splitlines()) == 1 or "traceback" in done.errors


def test_a_missing_script_or_template_is_one_line(tmp_path):
    for args in (["nothing.lua", "-t", "minimal"], [tmp_path, "-t", "minimal"], ["-"]):
        done = luasup("run", *args)
        assert (done.returncode, len(done.errors.splitlines())) == (2, 1)


@pytest.mark.parametrize("form", as_people_save(""))
def test_scripts_as_people_save_them(tmp_path, form):
    script = write(tmp_path / "s.lua", as_people_save("#!/usr/bin/lua\nprint('é')\nerror('x')\n")[form])
    done = luasup("run", script, "-t", "minimal")
    assert (done.text, f"{script}:3: x" in done.errors) == ("é\n", True)


def test_flags_go_over_set_which_goes_over_the_file(tmp_path):
    config = write(tmp_path / "c.toml", 'a = 1\nb = 1\nmemory_limit = "1MiB"')
    flags = [
        "--config",
        config,
        "--set",
        "b=[2]",
        "--set",
        "c=text",
        "--set",
        "lua=5.1",
        "--memory-limit",
        "2e6",
        "--stats",
    ]
    done = run(
        "for _, key in ipairs({ 'a', 'c', 'memory_limit' }) do print(read_config(key)) end "
        "return read_config('b'), _VERSION",
        *flags,
    )
    assert done.text == "1\ntext\n2000000\n[2]\tLua 5.1\n"
    assert [line.split()[0] for line in done.errors.splitlines()] == ["instructions", "memory", "output", "cpu", "rss"]


def test_json():
    good, bad = (
        json.loads(run(code, "--json").text) for code in ("print('a') return { n = 0/0 }", f"output('b') {SPIN}")
    )
    assert (good["ok"], good["result"], good["output"], good["error"]) == (True, {"n": "nan"}, "a\n", None)
    assert (bad["ok"], bad["output"], bad["error"]["limit"], bad["usage"]["instructions"]["maximum"]) == (
        False,
        "b",
        "instruction_limit",
        10**6,
    )


def test_state_carries_globals_from_run_to_run_and_can_be_read(tmp_path):
    code, state = (
        "_PRESERVATION_VERSION = 2\nn = (n or 0) + 1 t = { 'a\\27', math } t.t = t print(n) assert(n < 3)",
        tmp_path / "state",
    )
    assert [run(code, "--state", state).text for _ in range(4)] == ["1\n", "2\n", "3\n", "3\n"]
    assert luasup("state", state).text.splitlines() == [
        *(
            "-- format version 1, _PRESERVATION_VERSION 2",
            "n = 2",
            "t = {}",
            r't[1] = "a\x1b"',
            "t[2] = <library> math",
            "t.t = t",
        ),
    ]
    assert luasup("state", __file__).returncode == 6


def test_call_runs_a_function_after_the_restore(tmp_path):
    code = "n = 0 function add(x) n = n + x return math.floor(n) end"
    assert [run(code, "--state", tmp_path / "s", "--call", "add", "2").text for _ in range(2)] == ["2\n", "4\n"]


def test_a_template_of_ones_own(tmp_path):
    write(
        tmp_path / "mine.py",
        "from supervisor import templates as t\nx = t.new(t.minimal)\nx.special = t.Lua('function(env) env.y = 5 end')",
    )
    assert luasup("run", "-", "-t", "mine:x", stdin=b"print(y)", cwd=tmp_path).text == "5\n"
    assert luasup("templates", "mine:x", "--against", "minimal", cwd=tmp_path).text == "+ y\n"


def test_templates():
    assert [line.split()[0] for line in luasup("templates").text.splitlines()] == [
        "unprotected",
        "restricted",
        "protected",
        "standard",
        "plugin",
        "minimal",
    ]
    names = luasup("templates", "plugin", "--lua", "5.1").text.splitlines()
    assert {"setfenv", "string.rep (by require)"} <= set(names)
    assert "- os.exit" in luasup("templates", "restricted", "--against", "unprotected").text.splitlines()


def test_doctor():
    done = luasup("doctor")
    assert (done.returncode, done.text.count("\nok ")) == (0, 14)


def test_repl_takes_several_lines_and_outlives_errors():
    typed = f"function f(x)\nreturn x * 2\nend\nf(\n21)\nerror('e')\nx = = 1\n{SPIN}\nprint(f)\n"
    done = luasup("repl", "-t", "minimal", stdin=typed.encode())
    assert (done.returncode, done.text, done.errors.count("luasup: ")) == (0, "42\nnil\n", 4)


def test_repl_remembers_history_and_a_terminal_gets_no_escapes(tmp_path):
    args, env = ["repl", "-t", "minimal"], {"XDG_STATE_HOME": str(tmp_path)}
    on_a_terminal(args, [b"output('\\27[2J', 6 * 7)\n", b"\x04"], env)
    shown = on_a_terminal(args, [b"\x10\n", b"\x04"], env)
    assert (rb"\x1b[2J42" in shown, b"\x1b[2J" in shown) == (True, False)


def test_serve_once_shows_progress_on_a_terminal(tmp_path):
    write(tmp_path / "p.lua", "function process_message() return 0 end"), write(tmp_path / "p.toml", "")
    lines = write(tmp_path / "in", "{}\n" * 1234)
    assert b"1,234 messages" in on_a_terminal(
        ["serve", tmp_path, "--input", lines, "--output", tmp_path / "out", "--once"]
    )


def test_ctrl_c_and_a_closed_pipe_end_quietly():
    command = [
        *LUASUP,
        "run",
        "-",
        "-t",
        "minimal",
        "--instruction-limit",
        "0",
        "--log-limit",
        "0",
        "--time-limit",
        "60",
    ]
    for end, exit_code in ((lambda p: p.send_signal(signal.SIGINT), 130), (lambda p: p.stdout.close(), 141)):
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        with subprocess.Popen(
            command, **pipes, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
        ) as process:
            process.stdin.write(b"while true do pcall(print, 1) for i = 1, 1e6 do end end")
            process.stdin.close()
            process.stdout.readline()
            time.sleep(0.05)
            end(process)
            assert (process.wait(), process.stderr.read().strip()) == (exit_code, b"")


def test_bench_of_a_daemons_plugin(tmp_path):
    source = """function process_message(m)
        for i = 1, m.n do end
        if m.n == 2 then return -1, "two" end
        inject_message(m)
        return 0
    end
    function timer_event() inject_message({}) end"""
    script, config = write(tmp_path / "p/s.lua", source), write(tmp_path / "p/s.toml", "message_matcher = 'n > 1'")
    given = ["--input", write(tmp_path / "in", '{"n": 1}\n{"n": 2}\n\n{\n{"n": 2000000}')]
    done = luasup("bench", config, *given, "--json")
    report = json.loads(done.text)
    assert [report[key] for key in ("lines", "matched", "injected", "failures", "rejected")] == [5, 2, 2, 1, 1]
    assert (list(report["legs"]), "first trouble was at line 2: two" in done.errors) == (["sandbox", "overhead"], True)
    assert 4_000_000 <= report["limits"]["instruction_limit"] <= 4_200_000
    assert (
        "5 lines, 4 matched, 1 injected, 0 failures, 4 rejected"
        in luasup("bench", script, *given, "--format", "lines").text
    )
    write(config, "cpath = '?.so'")
    for args, cause in (
        ([config, *given], "not granted"),
        ([script], "--call"),
        ([script, "--call", "f"], "--template"),
    ):
        assert cause in luasup("bench", *args).errors


def test_bench(tmp_path):
    write(tmp_path / "m.lua", "return 3")
    script = write(tmp_path / "s.lua", "local m = require 'm' function f(x) output(m) for i = 1, x.n do end end")
    args = [
        "bench",
        script,
        "-t",
        "plugin",
        "--call",
        "f",
        "--input",
        write(tmp_path / "in", '{"n": 5}\n\n{"n": 20000}\n'),
        "--calls",
        "20",
    ]
    args += ["--set", f"path={tmp_path}/?.lua"]
    report = json.loads(luasup(*args, "--json").text)
    assert (list(report["legs"]), 20_000 < report["peaks"]["instruction"] < 21_500) == (["sandbox", "overhead"], True)
    assert 40_000 <= report["limits"]["instruction_limit"] <= 44_000
    done = luasup(*args, "--unconfined")
    assert ("ratio to unconfined" in done.text, "measuring" in done.errors) == (True, True)
    write(tmp_path / "in", '{"n": 5}\n{')
    assert f"{tmp_path}/in:2: not JSON" in luasup(*args).errors


@pytest.mark.parametrize("assignment", ["supervisor.file_limit=1kB", 'supervisor={"file_limit": 1000}'])
def test_set_reaches_into_the_reserved_table_and_keeps_the_rest_of_it(tmp_path, assignment):
    config = write(tmp_path / "c.toml", 'allow_write = ["."]\n[supervisor]\nfile_limit = 5\nmodule_roots = ["lib"]')
    code = b"local f = io.open('big', 'w') f:write(('x'):rep(9999)) f:close() "
    code += b"print(read_config('supervisor').module_roots[1])"
    done = luasup("run", "-", "-t", "unprotected", "--config", config, "--set", assignment, stdin=code, cwd=tmp_path)
    assert (done.text, done.errors, (tmp_path / "big").stat().st_size) == ("lib\n", "", 1000)
