"""What the spool keeps, and for whom."""

import glob
import os
import re
import subprocess
import sys

import pytest
import rigs
from support import wait_until, write

ECHO = "function process_message(m) inject_message(m) return 0 end"
SEGMENT, MOST_KEPT = 10_000, 3
SMALL_SPOOL = f"""
import runpy
from supervisor.daemon.files import backend, spool
spool._SEGMENT, spool._MOST_KEPT, backend._STARTING_SECONDS = {SEGMENT}, {MOST_KEPT}, 0.5
runpy.run_module("supervisor", run_name="__main__")
"""


@pytest.fixture
def piped(files, monkeypatch):
    monkeypatch.setattr(rigs, "LUASUP", [sys.executable, "-c", SMALL_SPOOL])
    files.where[1] = "-"
    return files


def pour(rig, daemon, numbers):
    """Two numbers fill a segment. Returns once the plugin `steady` has had them."""
    for n in numbers:
        daemon.stdin.write(b'{"n": %d, "text": "%s"}\n' % (n, b"x" * SEGMENT))
        daemon.stdin.flush()
        wait_until(lambda n=n: n in spooled(rig) or n in [line["n"] for line in rig.output("steady")])
    wait_until(lambda: [line["n"] for line in rig.output("steady")[-1:]] == [numbers[-1]])


def spooled(rig):
    try:
        text = b"".join(path.read_bytes() for path in (rig.folder / "spool").iterdir())
    except FileNotFoundError:
        return []
    return sorted(map(int, re.findall(rb'"n": (\d+)', text)))


def segments(rig):
    return len(os.listdir(rig.folder / "spool")) - 1


@pytest.mark.parametrize("when", ["running", "down", "long ago"])
def test_nothing_is_kept_for_a_removed_plugin(piped, when):
    piped.plugin("steady", ECHO)
    piped.plugin("gone", ECHO)
    if when != "running":
        assert piped.start(stdin=subprocess.DEVNULL).wait() == 0
        (piped.plugins / "gone.toml").unlink()
    if when == "long ago":
        assert piped.start(stdin=subprocess.DEVNULL).wait() == 0
    daemon = piped.start(stdin=subprocess.PIPE)
    pour(piped, daemon, [0])
    (piped.plugins / "gone.toml").unlink(missing_ok=True)
    wait_until(lambda: piped.status("gone")["condition"] == "removed")
    pour(piped, daemon, range(1, 5))
    daemon.communicate()
    assert (daemon.returncode, segments(piped), piped.status("gone")["condition"]) == (0, 0, "removed")


def deleted_but_open(daemon):
    paths = [os.path.realpath(link) for link in glob.glob(f"/proc/{daemon.pid}/fd/*")]
    return [path for path in paths if "/spool/" in path and path.endswith("(deleted)")]


@pytest.mark.parametrize("is_full_at_first", [False, True])
@pytest.mark.parametrize("count", [MOST_KEPT, 25])
def test_a_paused_plugin_has_a_bounded_spool_and_then_a_true_gap(piped, count, is_full_at_first):
    policy = write(piped.home / "policy.toml", "[quotas]\nplugins = { greedy = 200_000 }")
    piped.plugin("steady", ECHO)
    piped.plugin("greedy", ECHO)
    output = write(piped.folder / "greedy.jsonl", "{}\n" * (70_000 if is_full_at_first else 66_000))
    daemon = piped.start("--policy", policy, stdin=subprocess.PIPE)
    pour(piped, daemon, [0])
    wait_until(lambda: piped.status("greedy").get("condition") == "paused")
    pour(piped, daemon, range(1, count))
    wait_until(lambda: segments(piped) <= MOST_KEPT)
    owed = spooled(piped)
    assert owed == list(range(max(0, count - 2 * MOST_KEPT - 1), count))
    wait_until(lambda: len(deleted_but_open(daemon)) <= 4)  # those that `steady` watches for late lines
    first = [line["n"] for line in piped.output("greedy") if line]
    output.unlink()
    wait_until(lambda: piped.output("greedy")[-1:] == piped.output("steady")[-1:])
    daemon.communicate()
    assert first + [line["n"] for line in piped.output("greedy")] == sorted({*first, *owed})
    assert (daemon.returncode, piped.status("greedy")["gaps"]) == (0, int(count > MOST_KEPT))
