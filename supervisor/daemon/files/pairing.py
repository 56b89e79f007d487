"""Recognises the rotated files that a plugin has already accounted for, whatever has become of their names."""

from collections import defaultdict
from collections.abc import Iterable

from supervisor.daemon.files.logfile import LogFile
from supervisor.daemon.files.position import Place

_NOTHING = Place(0, 0, 0, 0, 0)


class Pairing:
    """Pairs entries with files, one to one, so that a new file is not taken for an old one of the same content."""

    def __init__(self, entries: Iterable[Place], files: Iterable[LogFile]) -> None:
        self.entries = list(entries)
        self.files: dict[int, LogFile] = {}  # by the index of the entry
        self.known: set[LogFile] = set()
        self.by_content: set[int] = set()  # the entries whose inodes did not find their files
        by_inode = defaultdict(list)
        for file in files:
            by_inode[file.key[1]].append(file)
        for index, entry in enumerate(self.entries):
            for file in by_inode.get(entry.inode, ()):
                if file not in self.known and file.is_at(entry) and _is_unchanged(file, entry):
                    self.files[index] = file
                    self.known.add(file)
                    break

    def unpaired(self) -> list[tuple[int, Place]]:
        return [(index, entry) for index, entry in enumerate(self.entries) if index not in self.files]

    def pair(self, index: int, file: LogFile) -> None:
        self.entries[index], self.files[index] = file.adopt(self.entries[index]), file
        self.known.add(file)
        self.by_content.add(index)

    def unpair(self, index: int) -> None:
        self.known.remove(self.files.pop(index))
        self.entries[index] = _NOTHING

    def add(self, entry: Place, file: LogFile) -> None:
        self.entries.append(entry)
        self.pair(len(self.entries) - 1, file)

    def pair_by_content(self, files: list[LogFile], were_copied: bool) -> None:
        """For files that have been compressed or unpacked since; or for any, if all `were_copied` to new inodes."""
        for index, entry in self.unpaired():
            for file in sorted(files, key=lambda file: file.mtime != entry.mtime):
                may_be_new = not were_copied and (entry.seal is None) == (file.seal is None)
                if file not in self.known and not may_be_new and _has_just(file, entry):
                    self.pair(index, file)
                    if not entry.offset:
                        self.entries[index] = file.whole()
                    break


def _is_unchanged(file: LogFile, entry: Place) -> bool:
    """It may have grown."""
    if entry.seal is not None:
        return file.seal == entry.seal
    return bool(file.error) or file.holds(entry)


def _has_just(file: LogFile, entry: Place) -> bool:
    if entry.offset:
        return file.holds(entry) and file.end.offset == entry.offset
    if entry.seal is None:
        return False
    if file.is_opaque or entry.is_blank:
        return file.seal == entry.seal
    return entry.fits_head(file.head) and (file.seal == entry.seal or file.mtime == entry.mtime)
