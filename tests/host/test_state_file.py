"""A state file is never lost: not to a failure, a crash, damage or a second sandbox."""

import os
import random
import subprocess
import sys
import time

import pytest
from support import SPIN, python, write

from supervisor import LimitExceeded, LuaError, Sandbox, StateError, templates


def test_a_terminated_or_failed_sandbox_never_overwrites(start, tmp_path):
    path = tmp_path / "state"
    start(source="n = 1", state_file=path).close()
    with pytest.raises(LimitExceeded), Sandbox(templates.minimal, state_file=path) as sandbox:
        sandbox.execute(f"n = 2 {SPIN}")
    with pytest.raises(LuaError):
        start(source="n = 3 error()", state_file=path)
    assert (os.listdir(tmp_path), start(state_file=path).eval("n")) == (["state"], 1)


def test_two_sandboxes_cannot_share_a_state_file(start, tmp_path):
    first = start(state_file=tmp_path / "state")
    (tmp_path / "link").symlink_to(tmp_path / "state")
    for name in ("state", "link"):
        with pytest.raises(StateError, match="in use"):
            start(state_file=tmp_path / name)
    first.close()
    assert start(state_file=tmp_path / "link").alive


def test_save_needs_a_state_file_in_a_folder_that_exists(start, tmp_path):
    with pytest.raises(StateError, match="no state_file"):
        start().save()
    with pytest.raises(StateError, match="No such file"):
        start(state_file=tmp_path / "no/state")


DAMAGE = {
    "empty": lambda data: b"",
    "cut in the header": lambda data: data[:20],
    "cut in the data": lambda data: data[:-1],
    "one bit": lambda data: data[:-1] + bytes([data[-1] ^ 1]),
    "line ends changed": lambda data: data.replace(b"\n", b"\r\n"),
    "a later version": lambda data: data[:9] + b"\2" + data[10:],
    "other Lua": lambda data: b"n = 1",
    "broken Lua": lambda data: b"if _PRESERVATION_VERSION and _PRESERVATION_VERSION ~= 0 then return end\n_G['n'] = ",
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_an_error_and_is_left(start, tmp_path, damage):
    path = write(tmp_path / "state", DAMAGE[damage](start(source="n = 1").snapshot()))
    before = path.read_bytes()
    with pytest.raises(StateError, match=str(path)):
        start(state_file=path)
    assert (os.listdir(tmp_path), path.read_bytes()) == (["state"], before)


SAVER = """
import sys
from supervisor import Sandbox, templates
sandbox = Sandbox(templates.restricted, source="a, b = 0, 0", state_file=sys.argv[1])
while True:
    sandbox.execute("a = a + 1 big = ('x'):rep(1e6) .. a b = a")
    sandbox.save()
    print(flush=True)
"""


def test_killing_the_host_during_save_leaves_the_old_or_the_new(start, tmp_path):
    rng, last = random.Random(0), 0
    for _ in range(12):
        with subprocess.Popen([sys.executable, "-c", SAVER, tmp_path / "state"], stdout=subprocess.PIPE) as process:
            process.stdout.readline()
            time.sleep(rng.random() * 0.03)
            process.kill()
            saves = 1 + len(process.stdout.read())
        with Sandbox(templates.restricted, state_file=tmp_path / "state") as sandbox:
            a, b, end = sandbox.eval("a, b, tonumber(big:sub(1e6 + 1))")
        assert a == b == end
        assert a - last in (saves, saves + 1)
        last = a


def test_a_failing_write_leaves_the_old_file(start, tmp_path):
    code = """
        import resource, sys
        from supervisor import *
        sandbox = Sandbox(templates.restricted, source="n = 1", state_file=sys.argv[1])
        sandbox.save()
        sandbox.execute("n = ('x'):rep(1e5)")
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
        try:
            sandbox.close()
        except StateError as error:
            print(error)
    """
    assert python(code, tmp_path / "state").endswith("cannot be written: File too large")
    assert (os.listdir(tmp_path), start(state_file=tmp_path / "state").eval("n")) == (["state"], 1)
