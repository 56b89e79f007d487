"""Copies a pipe into files, so that each plugin can read it at its own pace, and read it again after a death."""

import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

from supervisor.daemon.backend import StoreError
from supervisor.daemon.files.follow import FollowedFile

_SEGMENT = 16 << 20
_MOST_AHEAD = 64 << 20  # of the fastest plugin; then the pipe is left to fill
_MOST_KEPT = 64  # segments that only a halted plugin has yet to read


class Spool:
    def __init__(self, folder: Path, descriptor: int, smallest_lag: Callable[[], int]) -> None:
        folder.mkdir(exist_ok=True)
        self._path = folder / "input"
        self._descriptor, self._smallest_lag = descriptor, smallest_lag
        self._file = self._path.open("ab+", buffering=0)
        self._end_line()
        self.source = FollowedFile(self._path)
        self.has_ended = False
        self.failure: StoreError | None = None

    def start(self) -> None:
        threading.Thread(target=self._copy, name="spool", daemon=True).start()

    def prune(self, needed_by_running: int, needed_by_halted: int) -> None:
        """Remove the segments that ended before these times."""
        segments = self.source.rotated_files()
        for index, segment in enumerate(segments):
            mtime = segment.stat().st_mtime_ns
            if mtime < needed_by_running and (mtime < needed_by_halted or index < len(segments) - _MOST_KEPT):
                segment.unlink()

    def _copy(self) -> None:
        try:
            while data := os.read(self._descriptor, 1 << 16):
                cut = data.rfind(b"\n") + 1 if self._file.tell() >= _SEGMENT else 0
                if cut:
                    self._write(data[:cut])
                    self._rotate()
                self._write(data[cut:])
            self._end_line()
            self.has_ended = True
        except OSError as error:
            self.failure = StoreError(f"cannot copy the input to {self._path}: {error.strerror}")

    def _write(self, data: bytes) -> None:
        while data:
            data = data[self._file.write(data) :]

    def _end_line(self) -> None:
        size = self._file.seek(0, os.SEEK_END)
        if size and os.pread(self._file.fileno(), 1, size - 1) != b"\n":
            self._write(b"\n")

    def _rotate(self) -> None:
        self._file.close()
        self._path.rename(f"{self._path}.{time.time_ns()}")
        time.sleep(0.02)  # segments are ordered by their times, which are coarse
        self._file = self._path.open("ab+", buffering=0)
        self.source.newest()
        while self._smallest_lag() > _MOST_AHEAD:
            time.sleep(0.1)
