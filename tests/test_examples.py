"""The examples, the manual's code, the soak and the benchmarks all run."""

import json
import os
import re
import socket
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest
from support import ROOT, debian_cpath, until_placed

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WITH_LUASUP = {**os.environ, "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}


def output_of(*command, cwd=ROOT):
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=WITH_LUASUP, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manual_is_true(page, tmp_path):
    """A block whose fence names a file is saved. A `python` block is run, and must print what its `#>` comments say.
    The commands of a `console` block are run, and must print what follows them, where `...` stands for anything."""
    text = page.read_text()
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    for language, name, code in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if name:
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(code)
        elif language == "python":
            shown = until_placed(partial(output_of, sys.executable, "-c", code, cwd=tmp_path))
            assert shown.splitlines() == re.findall(r"#> (.*)", code)
        elif language == "console":
            for command, expected in re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", code, re.MULTILINE):
                shown = output_of("sh", "-c", f"({command}) 2>&1; true", cwd=tmp_path).expandtabs()
                assert re.fullmatch(".*".join(map(re.escape, expected.split("..."))), shown, re.DOTALL), shown
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", re.sub(r"(?s)```.*?```", "", text)):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings], anchor


def test_the_demo():
    shown = until_placed(partial(output_of, "sh", "examples/demo.sh"))
    for sign in (
        "3\tthe",
        "endless_loop.lua:2: instruction_limit",
        "memory_bomb.lua:3: memory_limit",
        "slow_pattern.lua:2: time_limit",
        "examples/slow_report.lua:8",
        "is in build/flames.svg",
        "not permitted",
        "4 of 10 requests",
        '"reason":"it killed the plugin twice: runaway.lua:3: ',
        "died: runaway.lua:3: ",
    ):
        assert sign in shown


def test_access_log_counts_carry_over_a_restart(tmp_path):
    debian_cpath("5.4")
    command = [sys.executable, "examples/access_log/count_statuses.py", "examples/access.log", tmp_path / "state"]
    first, second = (dict(line.split() for line in output_of(*command).splitlines()) for _ in range(2))
    assert (first["200"], first["404"], second["200"], second["500"]) == ("11", "2", "22", "4")


def test_the_rule_service():
    rules = ["return order.total > 100", "while true do end", "return os.exit()", "return order.total > 200"]
    with subprocess.Popen([sys.executable, ROOT / "examples/rule_service.py"], stdout=subprocess.PIPE) as service:
        try:
            port = int(service.stdout.readline().split()[-1])
            with socket.create_connection(("127.0.0.1", port)) as connection, connection.makefile("rw") as stream:
                stream.write(
                    "".join(json.dumps({"rule": rule, "order": {"total": 120}}) + "\n" for rule in rules) + "?\n"
                )
                stream.flush()
                answers = [json.loads(stream.readline()) for _ in range(5)]
        finally:
            service.kill()
    assert [answer.get("matches", "error") for answer in answers] == [True, "error", "error", False, "error"]
    assert "instruction_limit" in answers[1]["error"]


def test_tenant_pricing():
    assert output_of(sys.executable, "examples/tenant_pricing.py").splitlines() == [
        "Quote(total=13.47, reasons=['gold on 2030-01-31'])",
        "call_cpu_limit exceeded (0.05 s)",
        "Quote(total=9.98, reasons=[])",
        "result.total: expected `float` >= 0.0",
    ]


def test_game_mods():
    assert output_of(sys.executable, "examples/game_mods.py").splitlines() == [
        "[bounty] the quest begins",
        "[bounty] troll\ta club\t5",
        "[bounty] the quest ends",
        "[bounty] rat\tno loot\t25",
        "final score: 125",
    ]


def test_pandas_batch():
    assert output_of(sys.executable, "examples/pandas_batch.py").splitlines() == [
        "ann Assessment(total=125.5, year=2021, is_large=True)",
        "bob Assessment(total=6.0, year=None, is_large=False)",
        "cyd failed: instruction_limit exceeded (1000000 instructions)",
    ]


@pytest.mark.long
def test_dask():
    assert output_of(sys.executable, "examples/dask_batch.py").splitlines() == [
        *("[[4, 5], [5]]", "6", "LuaError at line 1", "LimitExceeded: instruction_limit"),
    ]


@pytest.mark.long
def test_a_short_soak():
    assert (
        output_of(sys.executable, "tests/soak.py", 600, 100_000)
        .splitlines()[-1]
        .startswith("600 sandboxes, 100000 calls")
    )


@pytest.mark.long
def test_the_benchmarks_run(tmp_path):
    output_of(sys.executable, "-m", "benchmarks", "--quick", "--output", tmp_path)
    rows = json.loads((tmp_path / "results.json").read_text())["rows"]
    assert (len(rows) >= 17, (tmp_path / "overhead.png").read_bytes()[1:4]) == (True, b"PNG")
