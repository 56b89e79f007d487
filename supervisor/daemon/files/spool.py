"""Copies a pipe into files, so that each plugin can read it at its own pace, and read it again after a death."""

import os
import threading
import time
from collections.abc import Callable
from pathlib import Path

from supervisor import ConfigError
from supervisor.daemon.backend import StoreError
from supervisor.daemon.chunks import Position
from supervisor.daemon.files.pipe import Pipe
from supervisor.daemon.files.survey import FollowedFile

_SEGMENT = 16 << 20
_MOST_AHEAD = 64 << 20  # of the fastest plugin; then the pipe is left to fill
_MOST_KEPT = 64  # segments that only a halted plugin has yet to read


class Spool:
    def __init__(self, folder: Path, pipe: Pipe, smallest_lag: Callable[[], int]) -> None:
        folder.mkdir(exist_ok=True)
        self._path = folder.absolute() / "input"
        self.pipe, self._smallest_lag = pipe, smallest_lag
        self._file = self._path.open("ab+", buffering=0)
        self._end_line()
        self.source = FollowedFile(self._path, is_only_renamed=True)
        self.has_ended = False
        self.failure: StoreError | ConfigError | None = None

    def start(self, expects_json: bool) -> None:
        """`expects_json` holds only for an empty spool: input that resumes may begin in any way."""
        is_new = not self._file.tell() and not self.segments()
        threading.Thread(target=self._copy, args=[expects_json and is_new], name="spool", daemon=True).start()

    def segments(self) -> list[Path]:
        """The full ones, oldest first."""
        paths = [path for path in self._path.parent.glob("input.*") if path.suffix[1:].isdecimal()]
        return sorted(paths, key=lambda path: int(path.suffix[1:]))

    def prune(self, running: list[Position], halted: list[Position]) -> None:
        """Remove the segments before those in which the plugins are."""
        segments = self.segments()
        present = live.key[1] if (live := self.source.look()) else None
        indexes = {present: len(segments)} | {path.stat().st_ino: index for index, path in enumerate(segments)}
        needed = [indexes.get(position["inode"], 0) for position in running]
        needed += [max(indexes.get(position["inode"], 0), len(segments) - _MOST_KEPT) for position in halted]
        for segment in segments[: min(needed)]:
            segment.unlink()

    def _copy(self, expects_json: bool) -> None:
        try:
            for data in self.pipe.blocks(expects_json):
                cut = data.rfind(b"\n") + 1 if self._file.tell() >= _SEGMENT else 0
                if cut:
                    self._write(data[:cut])
                    self._rotate()
                self._write(data[cut:])
            self._end_line()
            self.has_ended = True
        except ConfigError as error:
            self.failure = error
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
        latest = max((int(path.suffix[1:]) for path in self.segments()), default=0)
        self._path.rename(f"{self._path}.{max(time.time_ns(), latest + 1)}")  # in order, even if the clock is set back
        self._file = self._path.open("ab+", buffering=0)
        self.source.look()
        while self._smallest_lag() > _MOST_AHEAD:
            time.sleep(0.1)
