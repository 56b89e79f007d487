"""One file of input, plain or compressed, and what it holds."""

import fcntl
import os
import stat
import struct
import weakref
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

from msgspec.structs import replace

from supervisor.daemon.files.compression import MAGIC_SIZE, Unpacker, can_unpack, compression_of
from supervisor.daemon.files.position import SPAN, Marks, Place

_FS_IOC_GETVERSION = 0x80007601 | struct.calcsize("l") << 16
_RAW_BLOCK = 32 << 10
_MOST_FACTS = 64
_FOREIGN_SUFFIXES = (".br", ".sz", ".7z", ".gpg")  # packed in ways that no first bytes announce to us
_T = TypeVar("_T")


class Moved(Exception):
    """A file changed its name or its content while it was being looked at. Look again."""


class Handle:
    """Keeps a file open, and so readable after it is deleted, for as long as anyone refers to this."""

    def __init__(self, path: Path) -> None:
        self.descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
        weakref.finalize(self, os.close, self.descriptor)

    def birth(self) -> int | None:
        """The inode's generation number, where the file system has one."""
        try:
            return int(struct.unpack_from("I", fcntl.ioctl(self.descriptor, _FS_IOC_GETVERSION, bytes(8)))[0])
        except OSError:
            return None


class LogFile:
    """Shared by all readers. It is open only while one of them has its `Handle`."""

    def __init__(self, path: Path, status: os.stat_result) -> None:
        self.path, self.key, self.status = path, (status.st_dev, status.st_ino), status
        self.birth: int | None = None
        self.error: OSError | None = None  # why it cannot be opened
        self.was_live = False  # it has been seen at the input's path
        self.handle: Callable[[], Handle | None] = lambda: None  # if it is open
        self._facts: dict[Any, Any] = {}

    @property
    def is_open(self) -> bool:
        return self.handle() is not None

    def hold(self) -> Handle:
        if (handle := self.handle()) is None:
            try:
                handle = Handle(self.path)
            except FileNotFoundError:
                raise Moved from None
            status, birth = os.fstat(handle.descriptor), handle.birth()
            is_same = (status.st_dev, status.st_ino) == self.key and self.birth in (None, birth)
            if not is_same or not stat.S_ISREG(status.st_mode):
                raise Moved
            self.handle, self.birth = weakref.ref(handle), birth
        return handle

    def refresh(self) -> os.stat_result:
        """What is known of the content is as of the latest call of this."""
        if handle := self.handle():
            status, former = os.fstat(handle.descriptor), self.status
            if version_of(status) != version_of(former):
                # A rename is no reason to unpack a file again.
                is_kept = (status.st_size, status.st_mtime_ns) == (former.st_size, former.st_mtime_ns)
                self.status, self._facts = status, self._facts if is_kept and self._facts.get("kind") else {}
        return self.status

    def raw(self, offset: int, size: int) -> bytes:
        handle = self.hold()
        return os.pread(handle.descriptor, size, offset)

    @property
    def mtime(self) -> int:
        return self.status.st_mtime_ns

    @property
    def kind(self) -> str | None:
        """How it is compressed."""
        foreign = self.path.suffix[1:] if self.path.suffix in _FOREIGN_SUFFIXES else None
        return None if self.error else self._fact("kind", lambda: compression_of(self.raw(0, MAGIC_SIZE)) or foreign)

    @property
    def is_opaque(self) -> bool:
        """Whether its content is hidden from us."""
        return bool(self.error or (self.kind and not can_unpack(self.kind)))

    @property
    def head(self) -> bytes:
        return b"" if self.is_opaque else self._fact("head", lambda: self.content().read(0, SPAN))

    @property
    def seal(self) -> int | None:
        size = self.status.st_size
        if self.error:
            return size
        return self._fact("seal", lambda: zlib.crc32(self.raw(max(0, size - SPAN), SPAN))) if self.kind else None

    @property
    def end(self) -> Marks:
        return Marks() if self.is_opaque else self._fact("end", self._read_through)[0]

    @property
    def is_cut_short(self) -> bool:
        return bool(self.kind and not self.is_opaque and self._fact("end", self._read_through)[1])

    @property
    def is_empty(self) -> bool:
        return not (self.status.st_size if self.is_opaque else self.head)

    def content(self) -> "Content":
        return Unpacked(self, self.kind) if self.kind and not self.is_opaque else Content(self)

    def marks(self, offset: int) -> Marks:
        """At `offset`, or at the end if that comes first."""
        return Marks() if self.is_opaque else self._fact(offset, lambda: self.content().marks(offset))

    def is_at(self, place: Place) -> bool:
        """Whether this is the very file in which `place` was taken, whatever it holds now."""
        return place.inode == self.key[1] and (None in (place.birth, self.birth) or place.birth == self.birth)

    def holds(self, place: Place) -> bool:
        if self.is_opaque or not place.fits_head(self.head):
            return False
        is_sealed = place.seal is not None and place.seal == self.seal and self.is_at(place)  # spares the unpacking
        return not place.offset or is_sealed or place.fits(self.marks(place.offset))

    def begins_with(self, other: "LogFile") -> bool:
        """Whether all that the other holds, which is not nothing, is at the start of this."""
        if not (head := other.head) or not self.head.startswith(head):
            return False
        end = other.end
        return self.marks(end.offset) == end

    def start(self, serial: int | None) -> Place:
        head = self.head
        return Place(self.key[1], self.mtime, 0, 0, 0, self.birth, (len(head), zlib.crc32(head)), serial=serial)

    def adopt(self, place: Place) -> Place:
        """The same place, now that its content is found in this file."""
        return replace(place, inode=self.key[1], birth=self.birth, seal=self.seal)

    def whole(self) -> Place:
        """What it is known by if it is not to be read. This unpacks no more than the head."""
        start = self.adopt(self.start(None))
        return start.at(self.end, 0) if start.seal is None else start

    def _read_through(self) -> tuple[Marks, str | None]:
        content = self.content()
        return content.marks(1 << 62), content.damage

    def _fact(self, name: Any, find: Callable[[], _T]) -> _T:
        facts = self._facts
        if name != "kind" and self.is_open and not self.kind:
            return find()  # it costs little, and a file can change within one tick of its clock
        if name not in facts:
            if len(facts) > _MOST_FACTS:
                facts = self._facts = {}
            facts[name] = find()
        return cast(_T, facts[name])


def version_of(status: os.stat_result) -> tuple[int, ...]:
    """Changes whenever the file may have."""
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Content:
    """One reader's access to what a plain file holds."""

    def __init__(self, file: LogFile) -> None:
        self._handle = file.hold()

    @property
    def damage(self) -> str | None:
        """Once all has been read: why that is not all that was put in."""
        return None

    @property
    def is_broken(self) -> bool:
        """Whether no more bytes could mend the damage."""
        return False

    def read(self, offset: int, size: int) -> bytes:
        return os.pread(self._handle.descriptor, size, offset)

    def marks(self, offset: int) -> Marks:
        offset = min(offset, os.fstat(self._handle.descriptor).st_size)
        size = min(offset, SPAN)
        return Marks(offset, self.read(0, size), self.read(offset - size, size))

    def bytes_after(self, offset: int) -> int:
        return max(0, os.fstat(self._handle.descriptor).st_size - offset)

    def still_has(self, marks: Marks) -> bool:
        size = len(marks.tail)
        return self.read(marks.offset - size, size) == marks.tail and self.read(0, size) == marks.head


class Unpacked(Content):
    """The same for a compressed file. It is unpacked once, so no offset may be less than the one before."""

    def __init__(self, file: LogFile, kind: str) -> None:
        super().__init__(file)
        self._packed, self._unpacker = Content(file), Unpacker(kind)
        self._taken = Marks()  # of the file's own bytes
        self._passed, self._buffer = Marks(), b""

    @property
    def damage(self) -> str | None:
        return self._unpacker.damage

    @property
    def is_broken(self) -> bool:
        return self._unpacker.is_broken

    def read(self, offset: int, size: int) -> bytes:
        self.marks(offset)
        while len(self._buffer) < size and (piece := self._next()):
            self._buffer += piece
        return self._buffer[:size]

    def marks(self, offset: int) -> Marks:
        while self._passed.offset < offset:
            if not (buffer := self._buffer or self._next()):
                break
            size = min(len(buffer), offset - self._passed.offset)
            self._passed, self._buffer = self._passed.after(buffer, size), buffer[size:]
        return self._passed

    def bytes_after(self, offset: int) -> int:
        """What is not yet unpacked counts as it is."""
        unpacked = self._passed.offset + len(self._buffer)
        return max(0, unpacked - offset) + self._packed.bytes_after(self._taken.offset)

    def still_has(self, marks: Marks) -> bool:
        return self._packed.still_has(self._taken)

    def _next(self) -> bytes:
        while not (piece := self._unpacker.take()) and not self._unpacker.is_broken:
            if not (data := self._packed.read(self._taken.offset, _RAW_BLOCK)):
                break
            self._taken = self._taken.after(data, len(data))
            self._unpacker.feed(data)
        return piece
