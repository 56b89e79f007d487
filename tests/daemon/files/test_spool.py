"""What the spool keeps, and for whom."""

import os
import subprocess
import sys

import pytest
import rigs
from support import wait_until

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
    """Each number fills a segment. Returns once the plugin `steady` has had them."""
    for n in numbers:
        daemon.stdin.write(b'{"n": %d, "text": "%s"}\n' % (n, b"x" * SEGMENT))
        daemon.stdin.flush()
        wait_until(lambda n=n: [line["n"] for line in rig.output("steady")[-1:]] == [n])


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
