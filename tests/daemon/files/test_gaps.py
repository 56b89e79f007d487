"""Input that is lost, or out of reach for now."""

import gzip
import os

import pytest
from followers import append, pack, rotate

from supervisor.daemon.backend import Unreadable
from supervisor.daemon.files import logfile


def test_lines_read_between_the_copy_and_the_truncation_are_no_gap(log, look):
    append(log, "a")
    look()
    rotate(log, "app.log.1", "copy")
    append(log, "b")
    look()
    log.write_bytes(b"c\n")
    assert look() == ["a", "b", "c"]


def test_a_compression_that_cannot_be_read_is_a_gap_only_if_it_hides_something(log, follower):
    append(log, "a")
    follower.start()
    follower.poll()
    pack(rotate(log, "app.log-20260301"), ".lz4")
    append(log, "b")
    assert follower.poll(seconds=1) == ["a", "b"]
    follower.kill()
    rotate(log, "app.log-20260302")
    append(log, "hidden")
    pack(rotate(log, "app.log-20260303"), ".lz4")
    append(log, "c")
    gap = ("app.log-20260303.lz4 is compressed with lz4, which cannot be unpacked here",)
    assert follower.once() == follower.once() == ["a", "b", gap, "c"]


def test_a_damaged_compressed_file_is_one_gap(log, follower):
    append(log, "a")
    follower.once()
    rotate(log, "app.log.2")
    append(log.with_name("app.log.1.gz"), gzip.compress(b"b\n"), gzip.compress(b"lost\n")[:11])
    append(log, "c")
    gap = ("app.log.1.gz cannot be read past line 1: its gzip data is cut short",)
    assert follower.once() == follower.once() == ["a", "b", gap, "c"]


def test_a_number_that_is_missing_is_a_gap(log, follower):
    append(log, "a")
    follower.once()
    rotate(log, "app.log.3")
    append(log.with_name("app.log.1"), "c")
    append(log, "d")
    assert follower.once() == follower.once() == ["a", ("app.log.2 went before it was read",), "c", "d"]


@pytest.mark.parametrize("header", [[], ["#header"]])
def test_a_file_that_went_while_any_other_would_fit_its_place_is_a_gap(log, follower, header):
    append(log, *header)
    follower.once()
    for day, line in enumerate(["lost", "a"], 1):
        append(log, line)
        rotate(log, f"app.log-2026030{day}")
        append(log, *header)
    log.with_name("app.log-20260301").unlink()
    follower.once()
    assert (follower.lines, len(follower.gaps)) == ([*header, *header, "a", *header], 1)


def test_after_a_gap_only_new_files_are_read(log, follower):
    append(log.with_name("app.log-20260301"), "old")
    append(log, "a")
    follower.once()
    log.write_bytes(b"b\n")
    rotate(log, "app.log-20260302")
    append(log, "c")
    os.utime(log.with_name("app.log-20260301"), (4e9, 4e9))
    assert (follower.once()[2:], len(follower.gaps)) == (["b", "c"], 1)


def test_a_known_input_that_is_gone_is_finished_and_waited_for(log, follower, caplog):
    append(log, "a")
    follower.once()
    append(log, "b")
    log.rename(log.with_name("app.log.1"))
    assert (follower.once(), "is not there for now" in caplog.text) == (["a", "b"], True)
    follower.start()
    follower.poll(seconds=2)
    append(log, "c")
    assert follower.poll() == ["a", "b", "c"]
    follower.kill()
    follower.path = log.with_name("misspelt.log")
    with pytest.raises(FileNotFoundError):
        follower.start()


@pytest.mark.parametrize("name", ["app.log", "app.log.1", "app.log.2"])
def test_an_unreadable_file_is_waited_for(log, follower, monkeypatch, name):
    def refuse(path, flags):
        if path.name in (name, "app.log.3"):
            raise PermissionError(13, "Permission denied", str(path))
        return real_open(path, flags)

    real_open = os.open
    append(log.with_name("app.log.3"), "old")
    append(log, "a")
    follower.once()
    for line, rotated in (("b", "app.log.2"), ("c", "app.log.1")):
        append(log, line)
        rotate(log, rotated)
    append(log, "d")
    with monkeypatch.context() as patch:  # the tests may run as root, whom no mode keeps out
        patch.setattr(logfile, "os", type("os", (), {**vars(os), "open": refuse}))
        follower.start()
        with pytest.raises(Unreadable, match=f"{name}: Permission denied"):
            follower.poll(seconds=1)
    (log.parent / name).chmod(0o644)
    assert follower.poll(seconds=1) == ["a", "b", "c", "d"]
