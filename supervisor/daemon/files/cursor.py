"""Cuts one file into chunks of whole lines."""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

from msgspec.structs import replace

from supervisor.daemon.chunks import BLOCK_BYTES, SLACK, Chunk, Position
from supervisor.daemon.files.logfile import LogFile, Moved
from supervisor.daemon.files.position import History, Marks, Place, to_position


class Lines(Chunk):
    """Of a file. `data` is all from `start` to `end`, unless it is one line that was cut down."""

    def __init__(self, start: Place, marks: Marks, data: bytes, end: Marks) -> None:
        super().__init__(data)
        self.start, self._marks, self.end = start, marks, end
        self._history = History()
        self._present: Place | None = None

    @classmethod
    def of_gap(cls, place: Place, history: History, gap: str) -> "Lines":
        chunk = cls(place, Marks(), b"", Marks())
        chunk.gap, chunk._history = gap, history
        return chunk

    @cached_property
    def lines(self) -> list[bytes]:
        if b"\0" not in self.data or len(self.data) != self.end.offset - self._marks.offset:
            return self._pieces
        return [line.lstrip(b"\0") for line in self._pieces]

    def _is_plain(self) -> bool:
        return super()._is_plain() and b"\0" not in self.data

    def belongs_to(self, history: History, present: Place | None) -> None:
        """`present` is the reader's place, if these are late lines of a file in its past."""
        self._history, self._present = history, present

    def place_after(self, count: int) -> Place:
        if not count:
            return self.start
        marks = self.end if count == self.count else self._marks.after(self.data, self._offsets[count])
        return self.start.at(marks, self.start.line + count)

    def after(self, count: int) -> Position:
        place = self.place_after(count)
        if self._present is None:
            return to_position(place, self._history)
        return to_position(self._present, with_past(self._history, place))

    def where(self, index: int) -> dict[str, Any]:
        return {"line": self.start.line + index + 1, "offset": self.start.offset + self._offsets[index]}

    def identity(self, index: int) -> Hashable:
        return self.start.serial, self.start.offset + self._offsets[index]


def with_past(history: History, place: Place) -> History:
    """The history once a file in its past has been read up to `place`."""
    return replace(history, past=tuple(place if old.serial == place.serial else old for old in history.past or ()))


class Cursor:
    """Reads forward from a place. It raises Moved once the file no longer holds what was read."""

    def __init__(self, file: LogFile, place: Place) -> None:
        self.file, self.place = file, place
        self.is_void = False
        self._content, self._kind = file.content(), file.kind
        self._marks = self._content.marks(place.offset)
        if not (place.fits(self._marks) if place.offset else place.fits_head(file.head)):
            raise Moved
        self._scanned = self._marks  # further than `_marks` while a line is long or unfinished
        self._line = bytearray()  # the start of that line, without padding

    @property
    def has_half_a_line(self) -> bool:
        return bool(self._line)

    @property
    def scanned(self) -> int:
        return self._scanned.offset

    @property
    def damage(self) -> str | None:
        return self._content.damage

    @property
    def is_broken(self) -> bool:
        return self._content.is_broken

    def bytes_after(self, offset: int) -> int:
        return self._content.bytes_after(offset)

    def peek(self, line_limit: int, is_complete: bool) -> Lines | None:
        """The next lines, which `take` then passes. A line is never held whole if it is over the limit."""
        while True:
            status = self.file.refresh()
            block = self._content.read(self._scanned.offset, BLOCK_BYTES)
            if not self._content.still_has(self._scanned) or self.file.kind != self._kind:
                self.is_void = True  # asked after the read, so as to vouch for it
                raise Moved
            if not block:
                return self._one_line(b"", line_limit) if is_complete and self._line else None
            size = 0 if self._kind else status.st_size
            self.place = replace(self.place, mtime=status.st_mtime_ns, size=max(size, self.place.size))
            if self._scanned is self._marks and (size := block.rfind(b"\n") + 1):
                return Lines(self.place, self._marks, block[:size], self._marks.after(block, size))
            if size := block.find(b"\n") + 1:
                return self._one_line(block[:size], line_limit)
            self._line += self._kept_of(block, line_limit)
            self._scanned = self._scanned.after(block, len(block))

    def take(self, chunk: Lines) -> None:
        chunk.start = replace(
            self.place, mtime=chunk.start.mtime, size=chunk.start.size
        )  # a plan may have come between
        self.place = chunk.place_after(chunk.count)
        self._marks = self._scanned = chunk.end
        self._line = bytearray()

    def _kept_of(self, piece: bytes, line_limit: int) -> bytes:
        if not self._line and piece.startswith(b"\0"):
            piece = b"" if piece == bytes(len(piece)) else piece.lstrip(b"\0")
        return piece[: max(0, line_limit + SLACK - len(self._line))]

    def _one_line(self, rest: bytes, line_limit: int) -> Lines:
        end = self._scanned.after(rest, len(rest))
        line = bytes(self._line) + self._kept_of(rest, line_limit)
        if line == b"\n" and end.offset - self._marks.offset > line_limit + SLACK + 1:
            line = bytes(line_limit + SLACK)  # no text follows these NULs, so they are a line, and not padding
        return Lines(self.place, self._marks, line, end)
