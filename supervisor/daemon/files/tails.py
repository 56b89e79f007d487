"""Rotated files that were read to their end, but that a writer may not have left yet."""

import time

from supervisor.daemon.files.cursor import Cursor, Lines
from supervisor.daemon.files.logfile import LogFile
from supervisor.daemon.files.position import Place

_MOST_WATCHED = 4  # older ones are looked at when a file comes or goes
_HALF_LINE_SECONDS = 3  # for which half a line at the end of a rotated file holds up the next file
_QUIET_SECONDS = 60  # after which nobody is taken to be writing to a rotated file


class Tail:
    def __init__(self, cursor: Cursor) -> None:
        self.cursor = cursor
        self._first_size = self._size = cursor.file.refresh().st_size
        self._grew_at = time.monotonic()
        self._is_read = False

    @property
    def has_grown(self) -> bool:
        return self._size != self._first_size

    @property
    def is_holding_up(self) -> bool:
        return self.cursor.has_half_a_line and not self.has_grown

    @property
    def is_done(self) -> bool:
        return self._is_read and not self.cursor.has_half_a_line

    @property
    def is_spent(self) -> bool:
        """Whether to close it, which frees its space if it is deleted."""
        file = self.cursor.file
        is_gone = not file.status.st_nlink and time.monotonic() > self._grew_at + _QUIET_SECONDS
        return self.is_done and (is_gone or bool(file.kind))

    def peek(self, line_limit: int, is_wanted: bool, is_ending: bool) -> Lines | None:
        """`is_wanted` says that the next file has lines waiting."""
        file = self.cursor.file
        if (size := file.refresh().st_size) != self._size:
            self._size, self._grew_at, self._is_read = size, time.monotonic(), False
        if self.is_done:
            return None
        quiet = max(time.time() - file.mtime / 1e9, time.monotonic() - self._grew_at)
        patience = _HALF_LINE_SECONDS if is_wanted and not self.has_grown else _QUIET_SECONDS
        chunk = self.cursor.peek(line_limit, is_ending or bool(file.kind) or quiet > patience)
        self._is_read = chunk is None
        return chunk


class Tails(dict[int, Tail]):
    """By serial, oldest first."""

    def files(self) -> dict[int, LogFile]:
        return {serial: tail.cursor.file for serial, tail in self.items()}

    def renewed(self, files: dict[int, LogFile], past: tuple[Place, ...]) -> "Tails":
        """For the files that now hold these entries."""
        tails, latest = Tails(), sorted(files)[-_MOST_WATCHED:]
        entries = {entry.serial: entry for entry in past if entry.serial is not None}
        for serial, file in sorted(files.items()):
            entry, tail = entries[serial], self.get(serial)
            if (
                tail
                and tail.cursor.file is file
                and tail.cursor.place.offset == entry.offset
                and not tail.cursor.is_void
            ):
                tail.cursor.place, tails[serial] = entry, tail
            elif entry.size > entry.offset if file.kind else serial in latest or file.status.st_size > entry.offset:
                tails[serial] = Tail(Cursor(file, entry))
        return tails

    def prune(self) -> None:
        for index, (serial, tail) in enumerate(reversed(list(self.items()))):
            if tail.is_spent or (index >= _MOST_WATCHED and tail.is_done and not tail.has_grown):
                del self[serial]
