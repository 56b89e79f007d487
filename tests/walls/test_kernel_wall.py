"""The kernel's wall alone: wall_probe.py makes the system calls itself, with no Lua in the way."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
from support import ROOT, debian_cpath, need

NOBODY = 65534


@pytest.fixture(params=["this user", "an ordinary user"])
def probe(request):
    """A folder that the user owns, and a function that runs the probe in it."""
    if request.param == "an ordinary user" and os.geteuid() != 0:
        pytest.skip("this user is an ordinary one")
    with tempfile.TemporaryDirectory() as name:
        home, interpreter, options = Path(name), sys.executable, {}
        (home / "work").mkdir()
        shutil.copy(ROOT / "tests/walls/wall_probe.py", home)
        if request.param == "an ordinary user":
            # Root's own interpreter and packages may be out of that user's reach.
            interpreter = f"/usr/bin/python3.{sys.version_info.minor}"
            need(os.path.exists(interpreter), Path(interpreter).name)
            for package in ("supervisor", "lupa", "msgspec", "dill", "psutil"):
                shutil.copytree(Path(importlib.util.find_spec(package).origin).parent, home / package)
            shutil.copy(importlib.util.find_spec("pyseccomp").origin, home)
            subprocess.run(["chown", "-R", str(NOBODY), home], check=True)
            options = {"user": NOBODY, "group": NOBODY, "extra_groups": [], "env": {"PATH": "/usr/bin:/usr/sbin"}}

        def run(settings, program=("wall_probe.py",)):
            command = [interpreter, *program, home / "work", json.dumps(settings)]
            done = subprocess.run(command, capture_output=True, text=True, cwd=home, **options)
            assert done.returncode == 0, done.stderr
            report = json.loads(done.stdout)
            assert report["uid"] == options.get("user", os.getuid())
            return report

        yield run


@pytest.mark.parametrize("grants", ["none", "cpath", "files"])
def test_a_child_that_is_taken_over_gets_nowhere(probe, grants):
    settings = {"allow_read": ["granted"], "allow_write": ["granted"]} if grants == "files" else {}
    report = probe({"cpath": debian_cpath("5.4")} if grants == "cpath" else settings)
    attempts = report["attempts"]
    assert attempts.pop("nothing") == "succeeded"
    assert {name: outcome for name, outcome in attempts.items() if outcome not in ("killed", "EPERM", "EACCES")} == {
        "map 4 GiB": "ENOMEM"
    }
    assert [attempts[name] for name in ("create a socket", "signal the host", "trace the host")] == ["killed"] * 3
    assert [attempts[name] for name in ("read a file", "start a program")] == [
        "EPERM" if grants == "none" else "EACCES",
        "EPERM",
    ]
    assert (report["files"], report["secret intact"]) == (["granted", "secret"], True)
    assert report["memory holds"] == {"secret": False, "planted": True}
    assert (report["descriptors"], report["terminal"]) == (["/dev/null"] * 3 + ["pipe"] * 3, 0)
    assert [int(report["status"][key], 16) for key in ("CapEff", "CapPrm", "CapAmb", "NoNewPrivs", "Seccomp")] == [
        0,
        0,
        0,
        1,
        2,
    ]
    assert report["limits"] == {"CORE": 0, "NPROC": 0, "NOFILE": 32}
    assert report["owner of its memory"] == 0
    assert report["walls"] == ["landlock", "rlimits", "seccomp"]


OUT_OF_PROCESSES = """
import json, os, resource, supervisor
resource.setrlimit(resource.RLIMIT_NPROC, (20, 20))
boxes, text = [], ""
try:
    while len(boxes) < 30:
        boxes.append(supervisor.Sandbox(supervisor.templates.minimal))
except supervisor.ConfinementError as error:
    text = str(error)
print(json.dumps({"uid": os.getuid(), "error": text, "alive": all(box.eval("true") for box in boxes)}))
"""


@pytest.mark.parametrize("probe", ["an ordinary user" if os.geteuid() == 0 else "this user"], indirect=True)
def test_running_out_of_processes_names_the_limit(probe):
    report = probe({}, ("-c", OUT_OF_PROCESSES))
    assert ("RLIMIT_NPROC" in report["error"], report["alive"]) == (True, True)
