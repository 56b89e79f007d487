"""What is stored of a plugin's way through the input. docs/input.md describes it; fields may only be added."""

import zlib
from typing import NamedTuple

import msgspec
from msgspec import Struct

from supervisor.daemon.chunks import Position

SPAN = 4096  # bytes under `head` and under `tail`
_FIRST_SPAN = 256  # bytes of each under `checksum`


class Marks(NamedTuple):
    """The bytes by which a place is known: those at the start of its file, and those just before it."""

    offset: int = 0
    head: bytes = b""
    tail: bytes = b""

    def after(self, data: bytes, size: int) -> "Marks":
        """The marks once the first `size` bytes of `data` have followed."""
        head = self.head if len(self.head) == SPAN else self.head + data[: min(size, SPAN - len(self.head))]
        return Marks(self.offset + size, head, (self.tail + data[max(0, size - SPAN) : size])[-SPAN:])

    def checksum(self) -> int:
        return zlib.crc32(self.head[:_FIRST_SPAN] + self.tail[-_FIRST_SPAN:])


class Place(Struct, frozen=True, omit_defaults=True):
    """A point in a file. The content identifies it; the inode and the time only settle what content leaves open."""

    inode: int
    mtime: int
    offset: int
    line: int
    checksum: int
    birth: int | None = None  # tells apart the files that have had this inode number
    head: tuple[int, int] | None = None  # a length, and the CRC-32 of so many bytes at the start
    tail: int | None = None
    size: int = 0  # the file is known to have been this long
    seal: int | None = None  # of a compressed file's own bytes, so that it is known without being unpacked
    serial: int | None = None  # counts the files that a plugin has read; None for one that is not its input
    is_rotated: bool = False  # the file has been seen under a rotated name, so no other file goes on with it
    is_damaged: bool = False  # that has been reported

    @property
    def is_blank(self) -> bool:
        """Whether the file was empty, so that any content may be its own."""
        return not self.offset and not (self.head and self.head[0])

    def at(self, marks: Marks, line: int) -> "Place":
        if not marks.offset:
            return self
        return msgspec.structs.replace(
            self,
            offset=marks.offset,
            line=line,
            checksum=marks.checksum(),
            head=(len(marks.head), zlib.crc32(marks.head)),
            tail=zlib.crc32(marks.tail),
        )

    def fits_head(self, head: bytes) -> bool:
        return self.head is None or (len(head) >= self.head[0] and zlib.crc32(head[: self.head[0]]) == self.head[1])

    def fits(self, marks: Marks) -> bool:
        is_same = marks.offset == self.offset and marks.checksum() == self.checksum
        return is_same and self.tail in (None, zlib.crc32(marks.tail))


class History(Struct, frozen=True, omit_defaults=True):
    """What is known of the other files."""

    past: tuple[Place, ...] | None = None  # the rotated files that are accounted for; None before this was stored
    copies: tuple[Place, ...] = ()  # of the file that is being read
    follows: int | None = None  # where `past` is None: the inode of the file that was read before
    # Paths are percent-encoded, since JSON cannot hold every name.
    input: str | None = None  # as it was given
    target: str | None = None  # with links resolved
    rotated_to: str | None = None  # the latest name that a rotation gave


def to_position(place: Place, history: History) -> Position:
    """It is cheap however long the history is: the places in that become JSON only at a commit."""
    known = {name: value for name, value in msgspec.structs.asdict(history).items() if value is not None}
    position: Position = msgspec.to_builtins(place)
    return position | known


def place_of(position: Position) -> Place:
    return msgspec.convert(position, Place)


def history_of(position: Position) -> History:
    return msgspec.convert(msgspec.to_builtins(position), History)
