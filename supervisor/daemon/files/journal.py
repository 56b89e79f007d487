"""Keeps a plugin's output for the plugins that read it, apart from the output file, which is the operator's to rotate.

1. All that a plugin has ever written is one stream of bytes, whose length is committed with its state. A reader's
   position is an offset in that stream.
2. A segment is a file that holds a stretch of the stream, and is named after the offset at which that begins.
3. New lines are synced to a segment before their commit, and are read only after it. What a crash leaves beyond the
   committed length is cut off at the next start.
4. Nothing is written while there is no reader. A reader that is new, or comes back, is given a copy of what it needs of
   the output file.
"""

import logging
import os
import threading
from collections.abc import Hashable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from supervisor.daemon.backend import Progress
from supervisor.daemon.chunks import BLOCK_BYTES, SLACK, Chunk, Position
from supervisor.daemon.files.position import SPAN
from supervisor.daemon.files.store import failing_as_store_error, sync_folder

_log = logging.getLogger("supervisor.daemon")
_SEGMENT = 16 << 20
_MOST_KEPT = 1 << 30  # for a reader that is halted; for one that runs, more is warned of


@dataclass
class Follower:
    offset: int  # as committed
    is_halted: bool = False
    bell: threading.Event | None = None


class Journal:
    def __init__(self, folder: Path, plugin: str, progress: Progress | None) -> None:
        self.plugin = plugin
        self.end, self.is_private = (progress.written, progress.is_private) if progress else (0, False)
        self.followers: dict[str, Follower] = {}
        self._home, self._folder, self._output = folder, folder / "chains" / plugin, folder / f"{plugin}.jsonl"
        self._committing, self._joining = threading.Lock(), threading.Lock()
        self._lock = threading.Lock()  # for `_segments`
        self._segments: dict[int, int] = {}  # their ends, by their starts
        self._told: dict[str, int] = {}  # how far behind each slow reader was last said to be
        with failing_as_store_error(folder):
            for path in self._folder.glob("*"):
                self._recover(path)

    @contextmanager
    def adding(self, pieces: list[bytes], is_private: bool) -> Iterator[int]:
        """Around the commit of these lines. Gives the length to be committed."""
        with self._committing:
            start, end = self.end, self.end + sum(map(len, pieces)) + len(pieces)
            segment = self._write(start, b"\n".join([*pieces, b""])) if pieces and self.followers else None
            yield end
            with self._lock:
                self.end, self.is_private = end, is_private
                if segment is not None:
                    self._segments[segment] = end
            self._prune()
            self._tell_of_slow_readers()
        for follower in list(self.followers.values()) if pieces else ():
            if follower.bell:
                follower.bell.set()

    def join(self, reader: str, offset: int | None = None) -> int:
        """Keep all from `offset` on for a reader, as far as the output file has what the segments lack.

        Returns the first offset that the file has, which is where a new reader begins.
        """
        with self._joining, failing_as_store_error(self._home):
            while (start := self._try_joining(reader, offset)) is None:
                pass
        return start

    def follow(self, reader: str, follower: Follower | None) -> None:
        """None if it reads this no more."""
        if follower:
            self.followers[reader] = follower
        else:
            self.followers.pop(reader, None)
        if self._committing.acquire(blocking=False):  # else that commit prunes
            try:
                self._prune()
            finally:
                self._committing.release()

    def read(self, offset: int, line: int, line_limit: int) -> "Lines | None":
        with self._lock:
            if offset == self.end:
                return None
            start, end = self._segment_at(offset) or (None, offset)
            following = min((start for start in self._segments if start > offset), default=self.end)
        if start is not None:
            with failing_as_store_error(self._home), suppress(FileNotFoundError), self._path(start).open("rb") as file:
                file.seek(offset - start)
                data = file.read(min(BLOCK_BYTES, end - offset))
                if size := data.rfind(b"\n") + 1:
                    return Lines(self.plugin, offset, line, data[:size], size)
                data += file.readline(end - offset - len(data))
                if data.endswith(b"\n"):
                    return Lines(
                        self.plugin, offset, line, data[: line_limit + SLACK] if line_limit else data, len(data)
                    )
            following = end
        lost = f"{following - offset} bytes of the output of {self.plugin} were no longer kept"
        chunk = Lines(self.plugin, following, line, b"", 0)
        chunk.gap = lost if following > offset else f"the output of {self.plugin} has begun anew"
        return chunk

    def _path(self, start: int) -> Path:
        return self._folder / f"{start}.jsonl"

    def _segment_at(self, offset: int) -> tuple[int, int] | None:
        return next(((start, end) for start, end in self._segments.items() if start <= offset < end), None)

    def _recover(self, path: Path) -> None:
        name = path.name.removesuffix(".jsonl")
        if name.removeprefix("-").isdecimal() and (start := int(name)) < self.end:
            self._segments[start] = min(self.end, start + path.stat().st_size)
            os.truncate(path, self._segments[start] - start)
        else:
            path.unlink()

    def _write(self, offset: int, data: bytes) -> int:
        """Returns the segment's start."""
        with self._lock:
            open_ended = [start for start, end in self._segments.items() if end == offset < start + _SEGMENT]
        start = max(open_ended, default=offset)
        with failing_as_store_error(self._home):
            self._make_folder()
            with open(os.open(self._path(start), os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
                file.seek(offset - start)
                file.write(data)
                file.flush()
                os.fdatasync(file.fileno())
            if start == offset:
                sync_folder(self._folder)
        return start

    def _make_folder(self) -> None:
        if not self._folder.exists():
            self._folder.mkdir(parents=True, exist_ok=True)
            sync_folder(self._folder.parent)
            sync_folder(self._home)

    def _try_joining(self, reader: str, offset: int | None) -> int | None:
        """None if the output file was cut while it was being copied."""
        with ExitStack() as stack:
            with self._committing:
                end, size, tail = self.end, 0, b""
                with suppress(FileNotFoundError):
                    output = stack.enter_context(self._output.open("rb", buffering=0))
                    size = os.fstat(output.fileno()).st_size
                    tail = os.pread(output.fileno(), min(size, SPAN), max(0, size - SPAN))
                self.followers[reader] = Follower(end - size if offset is None else offset)
            start = end - size if offset is None else max(offset, end - size)
            if not self._has_all(start, end):
                self._make_folder()
                partial, left = self._folder / "partial", end - start
                stack.callback(partial.unlink, missing_ok=True)
                output.seek(size - left)
                with partial.open("wb") as copy:
                    while left and (data := output.read(min(left, BLOCK_BYTES))):
                        left -= copy.write(data)
                    copy.flush()
                    os.fdatasync(copy.fileno())
                if left or os.pread(output.fileno(), len(tail), size - len(tail)) != tail:
                    return None
                with self._committing, self._lock:
                    if self._segments.get(start, start) < end:
                        partial.replace(self._path(start))
                        self._segments[start] = end
                sync_folder(self._folder)
        return end - size

    def _has_all(self, offset: int, end: int) -> bool:
        with self._lock:
            while offset < end and (segment := self._segment_at(offset)):
                offset = segment[1]
        return offset >= end

    def _tell_of_slow_readers(self) -> None:
        """Each time that one's lag has doubled. To keep less would lose lines, and to wait would hold up the others."""
        for reader, follower in list(self.followers.items()):
            lag = self.end - follower.offset
            if lag < _MOST_KEPT // 2:
                self._told.pop(reader, None)
            elif lag > max(_MOST_KEPT, 2 * self._told.get(reader, 0)):
                self._told[reader] = lag
                text = "%s is %d bytes behind the output of %s, which %s keeps for as long as it runs"
                _log.warning(text, reader, lag, self.plugin, self._folder)

    def _prune(self) -> None:
        """While there is a reader, the latest segment stays until it is full."""
        for reader, follower in list(self.followers.items()):
            if follower.is_halted and follower.offset < self.end - _MOST_KEPT:
                self.followers.pop(reader, None)
        offsets = [each.offset for each in list(self.followers.values())]
        needed = min([*offsets, self.end])
        with self._lock, failing_as_store_error(self._home):
            for start in [start for start, end in self._segments.items() if end <= needed]:
                if not (offsets and self._segments[start] == self.end < start + _SEGMENT):
                    del self._segments[start]
                    self._path(start).unlink(missing_ok=True)


class Lines(Chunk):
    """`size` is what they take in the stream. A position also counts the lines that this reader has had."""

    def __init__(self, plugin: str, offset: int, line: int, data: bytes, size: int) -> None:
        super().__init__(data)
        self._plugin, self._offset, self._line, self._size = plugin, offset, line, size

    def after(self, count: int) -> Position:
        size = self._size if count == self.count else self._offsets[count]
        return {"offset": self._offset + size, "line": self._line + count}

    def where(self, index: int) -> dict[str, Any]:
        return {"input": self._plugin, "line": self._line + index + 1}

    def identity(self, index: int) -> Hashable:
        return self._offset + self._offsets[index]
