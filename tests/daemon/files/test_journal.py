"""The copy of a plugin's output that its readers follow."""

import shutil
import threading
from contextlib import closing

import pytest
from support import ROOT

from supervisor.daemon.backend import Commit, Status, StoreError
from supervisor.daemon.files import journal
from supervisor.daemon.files.backend import FileBackend
from supervisor.daemon.files.store import Store


class End:
    """A plugin, played by the test."""

    def __init__(self, backend, name, source=""):
        self.name, self.lane = name, backend.lane(name, 0, "", threading.Event())
        self.progress, _ = self.lane.load(source)

    def write(self, *lines):
        self.lane.commit(Commit(self.progress, None, list(lines), []))

    def read(self, limit=100):
        found = []
        while chunk := self.lane.read(limit):
            found += [chunk.gap] if chunk.gap else chunk.lines
            self.progress.position = chunk.after(chunk.count)
        self.write()
        return found


@pytest.fixture
def opened(files, monkeypatch):
    monkeypatch.setattr(journal, "_SEGMENT", 10)
    return lambda: closing(FileBackend(str(files.input), files.folder, once=False))


def kept(files):
    return sum(path.stat().st_size for path in files.folder.glob("chains/p/*"))


def test_nothing_is_kept_without_a_reader_and_little_for_those_that_keep_up(files, opened):
    lines = [b"line %03d" % number for number in range(100)]
    with opened() as backend:
        writer = End(backend, "p")
        writer.write(*lines[:10])
        assert not (files.folder / "chains").exists()
        quick, slow = End(backend, "quick", "p"), End(backend, "slow", "p")
        assert (kept(files), quick.read()) == (90, lines[:10])
        for line in lines[10:]:
            writer.write(line)
            assert quick.read() == [line]
        assert (kept(files), slow.lane.lag(slow.progress.position)) == (900, 900)
        assert (slow.read(), kept(files)) == (lines, 0)
        writer.write(b"a")
        assert (quick.read(), slow.read(), kept(files)) == ([b"a"], [b"a"], 2)
        for reader in (quick, slow):
            reader.lane.load("")
        assert kept(files) == 0


def test_a_new_readers_copy_goes_once_it_is_read(files, opened):
    with opened() as backend:
        End(backend, "p").write(b"x" * 50)
        assert (End(backend, "reader", "p").read(), kept(files)) == ([b"x" * 50], 0)


def test_a_reader_that_has_not_started_yet_is_owed_every_line(files, opened):
    with opened() as backend:
        End(backend, "reader", "p")
    with opened() as backend:
        End(backend, "p").write(b"a")
        (files.folder / "p.jsonl").unlink()
        assert End(backend, "reader", "p").read() == [b"a"]


def test_lines_whose_commit_failed_are_never_read(files, opened, monkeypatch):
    def fail(*_):
        raise StoreError("full")

    with opened() as backend:
        writer, reader = End(backend, "p"), End(backend, "reader", "p")
        writer.write(b"a")
        with monkeypatch.context() as patch, pytest.raises(StoreError):
            patch.setattr(Store, "commit", fail) or writer.write(b"never, and a long one")
        assert reader.lane.read(100).lines == [b"a"]
    with opened() as backend:
        End(backend, "p").write(b"b")
        assert (End(backend, "reader", "p").read(), kept(files)) == ([b"a", b"b"], 4)


def test_only_so_much_is_kept_for_a_halted_reader_which_is_then_told_of_the_gap(files, opened, monkeypatch):
    monkeypatch.setattr(journal, "_MOST_KEPT", 30)
    with opened() as backend:
        writer, reader = End(backend, "p"), End(backend, "reader", "p")
        reader.lane.report(Status("reader", condition="failed"))
        for _ in range(10):
            writer.write(b"123456789")
        (files.folder / "p.jsonl").unlink()
        writer.write(b"a")
        assert kept(files) == 0
        reader = End(backend, "reader", "p")
        writer.write(b"b")
        assert reader.read() == ["100 bytes of the output of p were no longer kept", b"a", b"b"]


def test_a_segment_that_someone_removed_is_a_gap_and_a_long_line_is_cut(files, opened, monkeypatch):
    monkeypatch.setattr(journal, "BLOCK_BYTES", 16)
    with opened() as backend:
        writer, reader = End(backend, "p"), End(backend, "reader", "p")
        for line in (b"123456789", b"x" * 50, b"y" * 20, b"z"):
            writer.write(line)
        (files.folder / "chains/p/0.jsonl").unlink()
        assert reader.read(30) == ["10 bytes of the output of p were no longer kept", b"x" * 38, b"y" * 20, b"z"]


def test_a_stored_chain_opens(files):
    """The reader has had one of the three lines, the first two of which are older than the journal."""
    shutil.copytree(ROOT / "tests/fixtures/store-chain", files.folder)
    with closing(FileBackend(str(files.input), files.folder, once=False)) as backend:
        assert End(backend, "reader", "p").read() == [b'{"n":2}', b'{"n":3}']


def test_a_paused_reader_gets_from_the_output_file_what_was_not_kept_for_it(files, opened, monkeypatch):
    monkeypatch.setattr(journal, "_MOST_KEPT", 30)
    lines = [b"line %03d" % number for number in range(10)]
    with opened() as backend:
        writer, reader = End(backend, "p"), End(backend, "reader", "p")
        reader.lane.pause()
        reader.lane.report(Status("reader", condition="paused"))
        for line in lines:
            writer.write(line)
        assert kept(files) == 0
        reader.lane.report(Status("reader", condition="running"))
        assert reader.read() == lines
        writer.write(b"a")
        assert reader.lane.bell.is_set()


def test_the_log_names_a_running_reader_for_which_much_is_kept(files, opened, monkeypatch, caplog):
    monkeypatch.setattr(journal, "_MOST_KEPT", 30)
    with opened() as backend:
        writer, reader = End(backend, "p"), End(backend, "slow", "p")
        for _ in range(10):
            writer.write(b"123456789")
        assert [message.partition(",")[0] for message in caplog.messages] == [
            f"slow is {size} bytes behind the output of p" for size in (40, 90)
        ]
        assert len(reader.read()) == 10


def test_the_output_file_is_not_copied_for_a_reader_that_stays_halted(files, opened, monkeypatch):
    monkeypatch.setattr(journal, "_MOST_KEPT", 5)
    with opened() as backend:
        End(backend, "reader", "p").lane.report(Status("reader", condition="stopped"))
        End(backend, "p").write(b"123456789")
    with opened() as backend:
        reader = End(backend, "reader", "p")
        assert (kept(files), reader.read()) == (0, [b"123456789"])
