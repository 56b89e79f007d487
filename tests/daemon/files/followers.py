"""Drives the file backend as a worker does, but in this process and on a clock that the test turns."""

import bz2
import gzip
import lzma
import os
import shutil
import threading
import time

from supervisor.daemon.backend import Commit
from supervisor.daemon.files import follow, tails
from supervisor.daemon.files.backend import FileBackend

PACKERS = {
    ".gz": gzip.compress,
    ".bz2": lambda data: bz2.compress(data, 1),
    ".xz": lambda data: lzma.compress(data, preset=0),
    ".lz4": lambda data: b"\x04\x22\x4d\x18" + gzip.compress(data),  # only its first bytes are ever looked at
}


def append(path, *lines):
    with path.open("ab") as file:
        file.write(b"".join(line if isinstance(line, bytes) else f"{line}\n".encode() for line in lines))


def pack(path, suffix=".gz"):
    """As gzip does: the time is kept, and the plain file goes."""
    packed, status = path.with_name(path.name + suffix), path.stat()
    packed.write_bytes(PACKERS[suffix](path.read_bytes()))
    os.utime(packed, ns=(status.st_atime_ns, status.st_mtime_ns))
    path.unlink()
    return packed


def rotate(log, name, how="rename"):
    path = log.parent / name
    path.parent.mkdir(exist_ok=True)
    (os.rename if how == "rename" else shutil.copy)(log, path)
    if how != "copy":
        log.write_bytes(b"")
    return path


class Clock:
    time = staticmethod(time.time)

    def __init__(self, monkeypatch):
        self.now = 0.0
        for module in (follow, tails):
            monkeypatch.setattr(module, "time", self)

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds


class Follower:
    """`seen` is what it has committed: each line as text, and each gap as a tuple of its reason."""

    def __init__(self, path, folder, clock):
        self.path, self.folder, self.clock = path, folder, clock
        self.backend, self.seen, self._pending = None, [], []

    @property
    def lines(self):
        return [each for each in self.seen if isinstance(each, str)]

    @property
    def gaps(self):
        return [each[0] for each in self.seen if isinstance(each, tuple)]

    def start(self, once=False):
        self.backend = FileBackend(str(self.path), self.folder, once, is_json=False)
        self.lane = self.backend.lane("p", 0, "", threading.Event())
        self.replay()

    def replay(self):
        """As after the death of its sandbox."""
        (self.progress, _), self._pending = self.lane.load(), []
        self._chunk, self._done = None, 0

    def step(self, most=None, line_limit=1 << 20):
        """Works on one chunk, or on `most` of its lines. Returns whether there was any."""
        self.backend.assignments()
        if self._chunk is None or self._done == len(self._chunk.lines):
            self._chunk, self._done = self.lane.read(line_limit), 0
            if self._chunk is None:
                return False
            self._pending += [(self._chunk.gap,)] if self._chunk.gap else []
        lines = self._chunk.lines[self._done :][:most]
        self._pending += [line.decode(errors="replace") for line in lines]
        self._done += len(lines)
        self.progress.position = self._chunk.after(self._done)
        return True

    def commit(self):
        if self._pending:
            self.lane.commit(Commit(self.progress, None, [], []))
        self.seen, self._pending = self.seen + self._pending, []

    def poll(self, seconds=0):
        """Reads all there is, and goes on looking for so long."""
        until = self.clock.now + seconds
        while True:
            while self.step():
                pass
            if self.clock.now >= until:
                self.commit()
                return self.seen
            self.clock.sleep(min(seconds / 4, 1))

    def kill(self):
        if self.backend:
            self.lane.close()
            self.backend.close()
            self.backend = self.lane = self._chunk = None

    def once(self):
        self.kill()
        self.start(once=True)
        try:
            return self.poll()
        finally:
            self.kill()
