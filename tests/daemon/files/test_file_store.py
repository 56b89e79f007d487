"""What the embedded store tells the daemon, and `luasup status`."""

import json
import os
import shutil
import signal
import tempfile
import threading
from contextlib import closing
from pathlib import Path

import pytest
from followers import append, pack
from rigs import stop
from support import ROOT, python, wait_until

from supervisor.daemon.backend import Commit, Status
from supervisor.daemon.files.backend import FileBackend


def test_the_backend_knows_its_plugins_and_the_size_of_their_output(files):
    with closing(FileBackend(str(files.input), files.folder, once=True)) as backend:
        lane = backend.lane("p", 0, "", threading.Event())
        progress, _ = lane.load()
        assert (backend.plugins_on(0), lane.output_size()) == ([], 0)
        lane.commit(Commit(progress, None, [b"abc"], [b"de"]))
        lane.report(Status("p"))
        assert (backend.plugins_on(0), lane.output_size()) == (["p"], 7)
        (files.folder / "p.jsonl").unlink()
        assert lane.output_size() == 3


@pytest.fixture
def public(files):
    """A rig whose OUTDIR any user can reach."""
    with tempfile.TemporaryDirectory() as folder:
        os.chmod(folder, 0o755)
        files.folder = files.where[3] = files.status_where[0] = Path(folder, "out")
        yield files
        for daemon in files.daemons:
            stop(daemon, signal.SIGKILL)
        files.folder.chmod(0o755)


def status_for_a_reader(folder):
    """What a user sees who may write neither to OUTDIR nor to anything in it."""
    program = """
        import os, sys
        import supervisor.daemon.files.store
        from supervisor.cli import serve
        if os.getuid() == 0:
            os.setgid(65534), os.setuid(65534)
        assert not os.access(sys.argv[1], os.W_OK)
        serve.status_command.main([sys.argv[1], "--json"], standalone_mode=False)
    """
    modes = {path: path.stat().st_mode for path in (folder, *folder.glob("store.*"))}
    for path in modes:
        path.chmod(0o555 if path == folder else 0o444)
    try:
        (status,) = json.loads(python(program, folder))["plugins"]
    finally:
        for path, mode in modes.items():
            path.chmod(mode)
    return status["condition"], status["messages"]


def test_status_needs_no_right_to_write(public):
    public.plugin("p", "function process_message() return 0 end")
    public.feed([{}])
    public.once()
    assert status_for_a_reader(public.folder) == ("finished", 1)
    public.feed([{}])
    daemon = public.start()
    wait_until(lambda: public.status("p")["messages"] == 2)
    assert status_for_a_reader(public.folder) == ("running", 2)
    stop(daemon, signal.SIGKILL)
    assert (public.folder / "store.sqlite3-wal").stat().st_size > 0
    assert status_for_a_reader(public.folder) == ("down", 2)
    for name in ("store.sqlite3-shm", "store.lock"):  # as in a backup
        (public.folder / name).unlink()
    assert status_for_a_reader(public.folder) == ("down", 2)


def restore(follower, fixture):
    """Both fixtures are of a plugin that has read the first 300 of these lines."""
    follower.folder.mkdir()
    shutil.copy(ROOT / "tests/fixtures" / fixture, follower.folder / "store.sqlite3")
    return [json.dumps({"n": n}) for n in range(500)]


@pytest.mark.parametrize("suffix", ["", ".gz"])
@pytest.mark.parametrize("fixture", ["store-v1.sqlite3", "store-past.sqlite3"])
def test_an_earlier_store_resumes_once_after_rotations(log, follower, fixture, suffix):
    lines = restore(follower, fixture)
    for number, part, time in ((3, ["old"], 4e9), (2, lines[:350], 1), (1, lines[350:400], 2)):
        path = log.with_name(f"app.log.{number}")
        append(path, *part)
        os.utime(pack(path) if suffix else path, (time, time))
    append(log, *lines[400:])
    assert follower.once() == follower.once() == lines[300:]


def test_a_position_without_a_past_gains_one_with_no_new_line(log, follower):
    lines = restore(follower, "store-v1.sqlite3")
    append(log.with_name("app.log.1"), "old")
    append(log, *lines[:300])
    assert follower.once() == []
    os.utime(log.with_name("app.log.1"), (4e9, 4e9))
    log.write_bytes(b"new\n")
    assert (follower.once()[1:], len(follower.gaps)) == (["new"], 1)


def test_the_stored_past_keeps_a_file_from_being_read_again(log, follower):
    restore(follower, "store-past.sqlite3")
    append(log.with_name("app.log.2"), "old")
    append(log.with_name("app.log.1"), "newer")
    assert (follower.once()[1:], len(follower.gaps)) == (["newer"], 1)
