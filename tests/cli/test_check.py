"""`supervisor.check` and `luasup check`."""

import json

import pytest
from support import SPIN, as_people_save, luasup, write

from supervisor import ConfigError, LimitExceeded, LuaSyntaxError, check, templates

GOOD = "function process_message() return 0 end"


def test_check_has_the_errors_of_execute_and_runs_nothing(start, lua):
    sandbox, config = start(templates.minimal, lua=lua), {"lua": lua}
    for code in (SPIN, "error('run')", "", "return ...", "(print)(1) -- no line end"):
        assert check(code, config) is None

    def outcome(action):
        try:
            action()
        except LuaSyntaxError as error:
            return error.message, error.chunk, error.line

    for code in ("x = 1\nx = = 1", "end", ";", "return 1 // 2", "goto a", "break", "\x1bLua", "#!lua\n\nif", "'a"):
        expected = outcome(lambda code=code: sandbox.execute(code, name="a.lua"))
        assert outcome(lambda code=code: check(code, config, name="a.lua")) == expected


def test_check_takes_of_a_config_only_what_bears_on_compiling():
    assert (
        check("x = 1", {"remove_entries": {"db": ["get"]}, "allow_read": ["/no/such"], "instruction_limit": 1}) is None
    )
    with pytest.raises(LimitExceeded, match="memory_limit"):
        check(f"x = '{'a' * 500_000}'", {"memory_limit": "100KiB"})
    with pytest.raises(ConfigError, match="lua"):
        check("", {"lua": "9"})
    with pytest.raises(TypeError, match="str or bytes"):
        check(None)


def test_each_script_is_told_as_a_compiler_would(tmp_path):
    write(tmp_path / "new.lua", "print('run')\nreturn 1 // 2")
    write(tmp_path / "wide.lua", as_people_save("#!lua\n\nx = '\x1b[2J")["utf-16-le"])
    write(tmp_path / "code.luac", b"\x1bLua")
    done = luasup(
        "check", "new.lua", "gone.lua", "wide.lua", "code.luac", "-", "--lua", "5.1", stdin=b"(", cwd=tmp_path
    )
    assert [line.partition(" ")[0] for line in done.text.splitlines()] == [
        *("new.lua:2:", "wide.lua:3:", "code.luac:", "stdin:1:")
    ]
    assert (done.returncode, done.errors) == (2, "luasup: gone.lua: No such file or directory\n")
    assert "\x1b" not in done.text
    done = luasup("check", "new.lua", "--policy", "p.toml", cwd=tmp_path)
    assert (done.returncode, done.text, "--policy has no effect" in done.errors) == (0, "", True)


def test_a_long_or_odd_file_name_is_told_whole_and_once(tmp_path):
    names = {"long" * 30 + ".lua": "long" * 30 + ".lua", "a\nb.lua": "a\\nb.lua", "\udcff.lua": "\\xff.lua"}
    for name in names:
        write(tmp_path / name, "x = = 1")
    done = luasup("check", *names, "--lua", "5.1", cwd=tmp_path)
    assert done.text.splitlines() == [f"{shown}:1: unexpected symbol near '='" for shown in names.values()]


def test_a_folder_is_judged_as_the_daemon_judges_it(tmp_path):
    plugins = {
        "good": ("message_macher = 'TRUE'", GOOD),
        "granted": ("allow_read = ['.']", GOOD),
        "greedy": ("memory_limit = '9MiB'", GOOD),
        "matcher": ("message_matcher = 'a =='", GOOD),
        "syntax": ("", "\nx = = 1"),
        "raises": ("path = 'lib/?.lua'", "require 'm'"),
        "spins": ("", SPIN),
        "idle": ("", "x = 1"),
        "cycle": ("supervisor.input = 'cycle'", GOOD),
        "nosy": ("supervisor.input = 'granted'", GOOD),
        "bad name": ("", GOOD),
    }
    for name, (config, source) in plugins.items():
        write(tmp_path / f"p/{name}.toml", config), write(tmp_path / f"p/{name}.lua", source)
    write(tmp_path / "p/lost.cfg", "filename = 'none.lua'"), write(tmp_path / "in", "{}\n")
    write(tmp_path / "p/policy.toml", "[ceilings]\nmemory_limit = '8MiB'\n[grants]\nallow_read = ['.']")
    write(tmp_path / "p/lib/m.lua", "\n\nerror('in a module')")
    policy = ["--policy", "p/policy.toml"]

    done = luasup("check", "p", *policy, cwd=tmp_path)
    found = {}
    for line in done.text.splitlines():
        place, _, rest = line.partition(": the plugin ")
        name, _, reason = rest.partition(" is refused: ")
        found[name] = place, reason
    assert (done.returncode, "warning: good: 'message_macher'" in done.errors) == (1, True)
    assert [found[name][0] for name in ("syntax", "greedy", "lost")] == [
        "p/syntax.lua:2",
        "p/greedy.toml",
        "p/lost.cfg",
    ]
    assert found["raises"] == ("p/lib/m.lua:3", "in a module")
    assert "cannot be a plugin's name" in found.pop("bad name")[1]

    luasup("serve", "p", "--input", "in", "--output", "out", "--once", *policy, cwd=tmp_path)
    statuses = json.loads(luasup("status", "out", "--json", cwd=tmp_path).text)["plugins"]
    failed = {status["plugin"]: status["last_error"] for status in statuses if status["condition"] == "failed"}
    assert (found.keys(), len(failed)) == (failed.keys(), 9)
    for name, (_, reason) in found.items():
        assert reason[:25] in failed[name]

    done = luasup("check", "p/good.toml", "p/granted.toml", *policy, cwd=tmp_path)
    assert (done.returncode, done.text) == (0, "")
    done = luasup("check", "out", cwd=tmp_path)
    assert (done.returncode, "no plugin" in done.errors) == (2, True)
