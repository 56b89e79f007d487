"""Following a file, standard input, and the embedded store."""

import gzip
import os
import random
import resource
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing

import psutil
import pytest
from rigs import CHAIN, stop
from support import ROOT, luasup, wait_until, write

from supervisor.daemon.backend import Commit, Progress, StoreError
from supervisor.daemon.files.store import Store

ECHO = "function process_message(message) inject_message(message) return 0 end"


def numbers(rig):
    return [line["n"] for line in rig.output("p")]


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


@pytest.fixture
def rig(files):
    files.plugin("p", ECHO)
    return files


def test_a_half_written_line_waits_unless_once(rig):
    append(rig.input, b'{"n": 1}\n{"n"')
    daemon = rig.start()
    wait_until(lambda: numbers(rig) == [1])
    append(rig.input, b': 2}\n{"n": 3}')
    wait_until(lambda: numbers(rig) == [1, 2])
    assert (stop(daemon), numbers(rig), rig.once(), numbers(rig), rig.rejected("p")) == (0, [1, 2], 0, [1, 2, 3], [])


def test_rotation_and_truncation_while_running(rig):
    rig.feed([{"n": 1}])
    rig.start()
    wait_until(lambda: numbers(rig) == [1])
    with rig.input.open("ab", buffering=0) as old:
        rig.input.unlink()
        rig.input.touch()
        old.write(b'{"n": 2}\n{"n": 3}')
    rig.feed([{"n": 4}])
    wait_until(lambda: numbers(rig) == [1, 2, 3, 4])
    assert rig.rejected("p") == []
    write(rig.input, '{"n": 5}\n{"n": 6}\n')  # and longer than before
    wait_until(lambda: numbers(rig) == [1, 2, 3, 4, 5, 6])
    assert rig.status("p")["gaps"] == 1


@pytest.mark.parametrize("style", ["rename", "copytruncate"])
def test_rotations_while_down_lose_nothing(rig, style):
    rig.feed([{"n": 0}])
    os.utime(write(rig.home / "input.log.9", '{"n": -1}\n'), (1, 1))
    rig.once()
    for n, name in ((1, "input.log.2"), (2, "input.log.1")):
        rig.feed([{"n": n}])
        (os.rename if style == "rename" else shutil.copy)(rig.input, rig.home / name)
        write(rig.input, "")
    rig.feed([{"n": 3}])
    assert (rig.once(), numbers(rig), rig.rejected("p")) == (0, [0, 1, 2, 3], [])


def test_copytruncate_of_a_file_that_was_empty_when_last_read(rig):
    rig.once()
    rig.feed([{"n": 1}])
    shutil.copy(rig.input, rig.home / "input.log.1")
    write(rig.input, "")
    rig.feed([{"n": 2}])
    assert (rig.once(), rig.once(), numbers(rig), rig.rejected("p")) == (0, 0, [1, 2], [])


@pytest.mark.parametrize("style", ["rename", "copytruncate"])
@pytest.mark.long
def test_rotations_and_kills_together(rig, style):
    rng, count, daemon = random.Random(0), 0, rig.start()
    wait_until(lambda: rig.status("p"))
    for rotation in range(30):
        for _ in range(3):
            rig.feed([{"n": count}])
            count += 1
            time.sleep(0.01 + rng.random() * 0.05)
        (os.rename if style == "rename" else shutil.copy)(rig.input, rig.home / f"input.log-{20260101 + rotation}")
        write(rig.input, "")
        time.sleep(0.01)
        if rotation % 10 == 5:
            stop(daemon, signal.SIGKILL)
            daemon = rig.start()
    stop(daemon, signal.SIGKILL)
    assert (rig.once(), numbers(rig), rig.rejected("p")) == (0, list(range(count)), [])


def test_a_copy_is_not_read_again_and_a_compressed_file_is_read(rig):
    rig.feed([{"n": 1}])
    daemon = rig.start()
    wait_until(lambda: numbers(rig) == [1])
    daemon.send_signal(signal.SIGSTOP)
    shutil.copy(rig.input, rig.home / "input.log.2")
    rig.input.unlink()
    write(rig.home / "input.log.1.gz", gzip.compress(b'{"n": 2}\n'))
    rig.feed([{"n": 3}])
    daemon.send_signal(signal.SIGCONT)
    wait_until(lambda: 3 in numbers(rig))
    assert (numbers(rig), rig.rejected("p")) == ([1, 2, 3], [])


def test_a_plugin_that_was_broken_from_the_start_is_owed_its_input(rig):
    rig.plugin("p", ECHO, "x = ")
    rig.feed([{"n": 1}])
    assert rig.once() == 1
    rig.input.rename(rig.home / "input.log.1")
    rig.feed([{"n": 2}])
    rig.plugin("p", ECHO)
    assert (rig.once(), numbers(rig)) == (0, [1, 2])


def test_input_that_vanished_is_a_gap(rig):
    rig.feed([{"n": 1}])
    rig.once()
    rig.feed([{"n": 2}])
    rig.input.unlink()
    rig.feed([{"n": 3}])
    assert (rig.once(), rig.once(), numbers(rig), rig.status("p")["gaps"]) == (0, 0, [1, 3], 1)
    assert "followed line 1 is lost" in rig.rejected("p")[0]["reason"]
    assert "gap in the input" in rig.log()


def test_a_huge_line_is_never_held_whole(rig):
    os.truncate(rig.input, 400 << 20)
    rig.feed([b"", {"n": 1}])
    daemon = rig.start()
    wait_until(lambda: numbers(rig) == [1])
    with open(f"/proc/{daemon.pid}/status") as status:
        assert int(next(line for line in status if line.startswith("VmHWM")).split()[1]) < 150_000
    assert rig.rejected("p")[0]["position"] == {"line": 1, "offset": 0}


def test_standard_input_is_spooled_and_the_spool_is_pruned(rig):
    rig.plugin(
        "p",
        "n = 0 function process_message() n = n + 1 return 0 end function timer_event() inject_message({ n = n }) end",
    )
    rig.where[1] = "-"
    for data in (b"{}\n{}", b'{"x": "%s"}\n' % (b"y" * 10_000) * 5000):
        daemon = rig.start(stdin=subprocess.PIPE)
        daemon.communicate(data)
        assert daemon.returncode == 0
    assert (numbers(rig), rig.rejected("p"), os.listdir(rig.folder / "spool")) == ([2, 5002], [], ["input"])


def test_spool_segments_of_one_content_are_each_read_after_a_restart(rig):
    rig.where[1] = "-"
    for name in ("input.1700000000000000001", "input.1700000000000000002", "input.1700000000000000003", "input"):
        write(rig.folder / "spool" / name, '{"n": 1}\n')
    assert (rig.start(stdin=subprocess.DEVNULL).wait(), numbers(rig)) == (0, [1, 1, 1, 1])


def test_an_input_that_cannot_be_read_shows_in_the_log_and_the_status(rig):
    rig.feed([{"n": 1}])
    rig.start()
    wait_until(lambda: numbers(rig) == [1])
    rig.input.rename(rig.home / "input.log.1")
    rig.input.symlink_to(rig.input)  # which keeps even root out
    wait_until(lambda: "symbolic links" in (rig.status("p")["last_error"] or ""))
    rig.input.unlink()
    rig.feed([{"n": 2}])
    wait_until(lambda: numbers(rig) == [1, 2])
    assert (rig.log().count("symbolic links"), rig.rejected("p")) == (1, [])


def test_a_second_daemon_is_refused(rig):
    daemon = rig.start()
    wait_until(lambda: rig.status("p").get("condition") == "running")
    assert (rig.once(), "another daemon" in rig.log()) == (6, True)
    psutil.Process(daemon.pid).kill()
    daemon.wait()
    assert rig.status("p")["condition"] == "down"


@pytest.mark.parametrize("full", ["the store", "the output"])
def test_a_full_disk_stops_work_with_the_last_commit_intact(new_rig, full):
    unbroken, rig = new_rig("files"), new_rig("files")
    for each in (unbroken, rig):
        each.plugin("p", CHAIN)
        each.feed({"n": n} for n in range(30_000))
    unbroken.once()
    if full == "the store":
        daemon = rig.start("--once", preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (66_000, 66_000)))
        assert daemon.wait() == 6
    else:
        rig.folder.mkdir()
        (rig.folder / "p.jsonl").symlink_to("/dev/full")
        assert (rig.once(), "No space left" in rig.log()) == (6, True)
        (rig.folder / "p.jsonl").unlink()
    assert "The last commit is intact" in rig.log()
    assert (rig.once(), rig.output("p"), rig.rejected("p")) == (0, unbroken.output("p"), unbroken.rejected("p"))


@pytest.mark.parametrize("written", range(7))
def test_an_append_that_was_cut_short_is_completed(tmp_path, monkeypatch, written):
    def cut_short(_, name, start, data):
        append(tmp_path / name, data[:written])
        raise OSError(28, "full")

    with closing(Store(tmp_path)) as store, monkeypatch.context() as patch:
        store.commit("p", Commit(Progress({}), b"", [b"old"], []))
        patch.setattr(Store, "_deliver", cut_short)
        with pytest.raises(StoreError):
            store.commit("p", Commit(Progress({}), b"", [b"ab", b"cd"], []))
    for _ in range(2):
        Store(tmp_path).close()
        assert (tmp_path / "p.jsonl").read_bytes() == b"old\nab\ncd\n"


def test_the_version_1_store_opens_and_a_later_one_is_refused(files):
    files.plugin("p", CHAIN)
    files.feed({"n": n} for n in range(400))
    files.folder.mkdir()
    shutil.copy(ROOT / "tests/fixtures/store-v1.sqlite3", files.folder / "store.sqlite3")  # of the first 300 messages
    assert files.once() == 0
    assert [line.get("Payload", line.get("count")) for line in files.output("p")] == [399]
    assert [files.status("p")[key] for key in ("messages", "rejected", "gaps")] == [400, 1, 0]
    with closing(sqlite3.connect(files.folder / "store.sqlite3")) as database:
        database.execute("PRAGMA user_version = 2")
    assert (files.once(), "format version 2" in files.log()) == (6, True)


def test_bad_usage_is_one_line(rig):
    wide = write(rig.home / "wide", "{}\n".encode("utf-16"))
    for flags, cause in (
        (["--input", "missing", "--output", rig.folder], "missing"),
        (["--input", rig.home, "--output", rig.folder], "folder"),
        (["--input", wide, "--output", rig.folder], "UTF-16"),
        (["--input", rig.input], "--output"),
        ([*rig.where, "--policy", write(rig.home / "policy.toml", "[celings]")], "celings"),
    ):
        done = luasup("serve", rig.plugins, *flags)
        assert (done.returncode, cause in done.errors, done.errors.count("\n")) == (2, True, 1)
    assert luasup("status", rig.plugins).returncode == 2
