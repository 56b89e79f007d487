"""Follows a file of lines through rotation and truncation.

The files that have stood at the path form a chain of open `Generation`s, oldest first. Each reader has its own place
in the chain, and a generation closes when the last reader leaves it.

A position names its file by content, a checksum of the bytes at its start and of those just before the offset. That
finds the file again under a new name, or as the copy that `copytruncate` made, and shows that it was truncated even
if it has since grown back.
"""

import os
import re
import threading
import zlib
from collections.abc import Hashable
from functools import cached_property
from io import FileIO
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

from supervisor.daemon.backend import Position

_BLOCK = 128 << 10
_MARK = 256  # bytes under each of the two checksums
_COMPRESSED = (".gz", ".bz2", ".xz", ".zst", ".lz4", ".zip")


class Generation:
    def __init__(self, path: Path) -> None:
        self._file = FileIO(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
        self.inode = self.stat().st_ino
        self.next: Generation | None = None
        self.copied_at = 0  # the time of the latest rotated file that only repeats this one
        self.gap_after: str | None = None  # what is missing between this and the next

    def stat(self) -> os.stat_result:
        return os.fstat(self._file.fileno())

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._file.fileno(), size, offset)

    def marks(self, offset: int) -> tuple[bytes, bytes]:
        size = min(offset, _MARK)
        return self.read(0, size), self.read(offset - size, size)

    def holds(self, position: Position) -> bool:
        if position["offset"] == 0:
            return bool(self.inode == position["inode"])
        return bool(_checksum(*self.marks(position["offset"])) == position["checksum"])

    def begins_as(self, data: bytes) -> bool:
        head = self.read(0, _MARK)
        return bool(head and data) and (head.startswith(data[:_MARK]) or data.startswith(head))

    def is_copy_of(self, other: "Generation") -> bool:
        size = self.stat().st_size
        return self.marks(size) == other.marks(size)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()


def _checksum(head: bytes, tail: bytes) -> int:
    return zlib.crc32(head + tail)


class FollowedFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._rotated = re.compile(re.escape(path.name) + r"[._-](\d[\d._T:-]*|old)(\.[a-z]\w*)?")
        self._lock = threading.Lock()
        self._newest = Generation(path)

    def newest(self) -> Generation:
        """Call this often: a file that comes and goes between two calls is found only under a rotated name."""
        with self._lock:
            try:
                if os.stat(self.path).st_ino != self._newest.inode:
                    current, former = Generation(self.path), self._newest
                    self._link(former, current)
                    self._newest = current
            except (FileNotFoundError, PermissionError):
                pass  # renamed, and not yet made anew, or not yet handed to us
            return self._newest

    def rotated_files(self) -> list[Path]:
        """Files beside the path with names such as logrotate gives, oldest first."""

        def age(path: Path) -> tuple[int, int]:
            number = path.name[len(self.path.name) + 1 :]
            try:
                return path.stat().st_mtime_ns, -int(number) if number.isdigit() and len(number) < 6 else 0
            except OSError:
                return 0, 0

        return sorted((path for path in self.path.parent.iterdir() if self._rotated.fullmatch(path.name)), key=age)

    def locate(self, position: Position) -> tuple[Generation, Position, str | None]:
        """Where to go on from `position`, and what was lost if its file is gone."""
        newest = self.newest()
        if newest.inode == position["inode"] and newest.holds(position):
            return newest, position, None
        candidates = [*self._rotated_since(position["mtime"] - 1, (newest,)), *self._renamed(position["inode"]), newest]
        found = [generation for generation in candidates if generation.holds(position)]
        if found:
            generation = next((other for other in found if other.inode == position["inode"]), found[0])
            if generation.inode == newest.inode:
                return newest, position, None
            self._link(generation, newest)
            return generation, position, None
        later = [*self._rotated_since(position["mtime"] + 1, (newest,)), newest]
        _chain(later)
        lost = f"the input was truncated, replaced or removed, and whatever followed line {position['line']} is lost"
        return later[0], start_of(later[0]), lost

    def copied_away(self, generation: Generation, position: Position, data: bytes) -> Generation | None:
        """For a reader at offset 0, where no checksum can show a truncation: the first copy that it has missed."""
        if generation is not self._newest:
            return None
        copies = self._rotated_since(position["mtime"] + 1, (generation,))
        heads = data, generation.read(0, _MARK)
        missed = [
            copy for copy in copies if copy.inode != position.get("follows") and not any(map(copy.begins_as, heads))
        ]
        _chain([*missed, generation])
        return missed[0] if missed else None

    def _link(self, older: Generation, newer: Generation) -> None:
        since = older.stat().st_mtime_ns
        later = self._rotated_since(since, (older, newer))
        copies = [other for other in later if other.is_copy_of(older)]
        older.copied_at = max((copy.stat().st_mtime_ns for copy in copies), default=0)
        _chain([older, *(other for other in later if other not in copies), newer])
        if skipped := [path.name for path in self._compressed_since(since)]:
            older.gap_after = f"{', '.join(skipped)} is compressed, and is not read"

    def _rotated_since(self, mtime: int, known: tuple[Generation, ...]) -> list[Generation]:
        generations = _opened([path for path in self.rotated_files() if path.suffix not in _COMPRESSED])
        inodes = [generation.inode for generation in generations]
        if len(known) > 1 and known[0].inode in inodes:  # names settle the order where the times are equal
            generations = generations[inodes.index(known[0].inode) :]
        taken = {generation.inode for generation in known}
        return [other for other in generations if other.inode not in taken and other.stat().st_mtime_ns >= mtime]

    def _compressed_since(self, mtime: int) -> list[Path]:
        return [path for path in self.rotated_files() if path.suffix in _COMPRESSED and path.stat().st_mtime_ns > mtime]

    def _renamed(self, inode: int) -> list[Generation]:
        return _opened([Path(entry) for entry in os.scandir(self.path.parent) if entry.inode() == inode])


def _opened(paths: list[Path]) -> list[Generation]:
    generations = []
    for path in paths:
        try:
            if path.is_file():
                generations.append(Generation(path))
        except (FileNotFoundError, PermissionError):
            continue
    return generations


def _chain(generations: list[Generation]) -> None:
    for older, newer in pairwise(generations):
        older.next = newer


def start_of(generation: Generation) -> Position:
    return {"inode": generation.inode, "mtime": generation.stat().st_mtime_ns, "offset": 0, "line": 0, "checksum": 0}


class Lines:
    """A `backend.Chunk` of a file."""

    def __init__(self, start: Position, marks: tuple[bytes, bytes], data: bytes, gap: str | None) -> None:
        self.lines = data.removesuffix(b"\n").split(b"\n") if data else []
        self.gap = gap
        self.end: Position | None = None  # set for a line so long that `data` is only the start of it
        self._start, self._marks, self._data = start, marks, data

    @cached_property
    def _offsets(self) -> list[int]:
        return [0, *accumulate(len(line) + 1 for line in self.lines)]

    def after(self, count: int) -> Position:
        if self.end is not None and count:
            return self.end
        size = len(self._data) if count == len(self.lines) else self._offsets[count]
        head = (self._marks[0] + self._data[: min(size, _MARK)])[:_MARK]
        tail = (self._marks[1] + self._data[max(0, size - _MARK) : size])[-_MARK:]
        start = self._start
        return start | {
            "offset": start["offset"] + size,
            "line": start["line"] + count,
            "checksum": _checksum(head, tail),
        }

    def where(self, index: int) -> dict[str, Any]:
        return {"line": self._start["line"] + index + 1, "offset": self._start["offset"] + self._offsets[index]}

    def identity(self, index: int) -> Hashable:
        return self._start["inode"], self._start["offset"] + self._offsets[index]


class Reader:
    """One plugin's place in the chain."""

    position: Position
    _generation: Generation
    _gap: str | None
    _looked_at = 0  # the file's time when copies of it were last looked for

    def __init__(self, source: FollowedFile, position: Position, former: "Reader | None") -> None:
        """`former` is the reader that this one replays. It has kept the file at `position` open, deleted or not."""
        self._source = source
        if former is not None and former._committed.inode == position["inode"]:
            self._generation, self.position, self._gap, self._searched = former._committed, position, None, 0
        else:
            self._seek(position)
        self._committed: Generation = self._generation

    def commit(self, position: Position) -> None:
        if position["inode"] == self._generation.inode:
            self._committed = self._generation

    def read(self, line_limit: int, is_ending: bool) -> Lines | None:
        while True:
            # A writer may go on with the renamed file until it opens the new one, which it has done if that has data.
            generation = self._generation
            following = generation.next
            is_complete = is_ending or bool(following and (following.next or following.stat().st_size))
            if (chunk := self._read_here(line_limit or 1 << 62, is_complete)) is not None:
                return chunk
            if self._generation is not generation:
                continue  # it has moved to a copy
            if following is None:
                self._source.newest()
                if self._generation.next is None:
                    return None
            elif is_complete:
                ended, self._generation, self._searched = self._generation, following, 0
                read_up_to = max(ended.stat().st_mtime_ns, ended.copied_at)
                self.position = start_of(following) | {"mtime": read_up_to, "follows": ended.inode}
                self._gap = ended.gap_after
            else:
                return None

    def lag(self, position: Position) -> int:
        generation: Generation | None = self._generation
        total = -position["offset"] if position["inode"] == self._generation.inode else 0
        while generation is not None:
            total += generation.stat().st_size
            generation = generation.next
        return max(0, int(total))

    def _seek(self, position: Position) -> None:
        self._generation, position, self._gap = self._source.locate(position)
        self.position = position | {"inode": self._generation.inode}
        self._searched = 0  # bytes after the position that hold no line end

    def _read_here(self, line_limit: int, is_complete: bool) -> Lines | None:
        generation, offset = self._generation, self.position["offset"]
        start = self.position | {"mtime": generation.stat().st_mtime_ns}
        data = generation.read(offset, _BLOCK)
        marks = generation.marks(offset)  # after the read, so that they vouch for it
        if offset and _checksum(*marks) != start["checksum"]:
            self._seek(self.position)
            return self._read_here(line_limit, False)
        if not offset and (changed := generation.stat().st_mtime_ns) != self._looked_at:
            self._looked_at = changed
            if copy := self._source.copied_away(generation, self.position, data):
                self._generation, self.position, self._searched = copy, start_of(copy), 0
                return self._read_here(line_limit, False)
        size = data.rfind(b"\n") + 1
        if data and not size:  # a long line, or an unfinished one
            size = self._length_of_line(offset, is_complete)
            data = generation.read(offset, min(size, line_limit + 8))
        if not size and not self._gap:
            return None
        chunk = Lines(start, marks, data[:size], self._gap)
        if size > len(data):
            checksum = _checksum(*generation.marks(offset + size))
            chunk.end = start | {"offset": offset + size, "line": start["line"] + 1, "checksum": checksum}
        self.position, self._gap, self._searched = chunk.after(len(chunk.lines)), None, 0
        return chunk

    def _length_of_line(self, offset: int, is_complete: bool) -> int:
        """With its line end; 0 if it is still being written. The line is never held whole."""
        while block := self._generation.read(offset + self._searched, _BLOCK):
            if (end := block.find(b"\n")) >= 0:
                return self._searched + end + 1
            self._searched += len(block)
        return self._searched if is_complete else 0
