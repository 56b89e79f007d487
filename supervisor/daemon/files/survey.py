"""Finds the files that the input consists of: the one at its path, and those that may have been rotated from it.

It says what is there, for all plugins at once. `lineage` decides what that means for each.
"""

import logging
import os
import stat
import threading
import time
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes
from weakref import WeakValueDictionary

from supervisor.daemon.files import names
from supervisor.daemon.files.logfile import Handle, LogFile, Moved, version_of
from supervisor.daemon.files.position import History, Place
from supervisor.data.text import printable

_log = logging.getLogger("supervisor.daemon")
_CLOCK_TICK = 20_000_000  # ns; a folder that changed this recently may change again without its time showing it
_MOST_SUBFOLDERS = 200  # beyond so many, only those named like archives are searched
_MOST_SAID = 10_000


class Sibling(NamedTuple):
    file: LogFile
    path: Path
    name: names.Name
    is_near: bool  # in a folder where the input's rotated files are expected


@dataclass(eq=False)
class Visit:
    """A file that has stood at the path. It stays open until every reader has followed `next` past it."""

    file: LogFile | None = None
    handle: Handle | None = None
    next: "Visit | None" = None


@dataclass
class _Listing:
    version: tuple[int, ...] | None = None  # None if it cannot be relied on
    files: dict[str, int] = field(default_factory=dict)  # with their inodes
    folders: list[str] = field(default_factory=list)
    is_foreign: bool = False  # it has a file of the input's own name


class Survey(NamedTuple):
    live: LogFile | None  # at the path
    siblings: list[Sibling]
    changes: int


def encoded(path: Path) -> str:
    return quote(os.fsencode(path))


def decoded(text: str) -> Path:
    return Path(os.fsdecode(unquote_to_bytes(text)))


class FollowedFile:
    def __init__(self, path: Path, is_only_renamed: bool = False) -> None:
        """`is_only_renamed` is for the spool, where no file is a copy, however much it looks like one."""
        self.path, self.is_only_renamed = path, is_only_renamed
        self.target = Path(os.path.realpath(path))
        self.visit = Visit()
        self.error: OSError | None = None  # why the file at the path cannot be read
        self._live: LogFile | None = None
        self._lock = threading.RLock()
        self._originals: tuple[str, ...] = (path.name,)
        self._schemes: set[str] = set()  # of dated names that the input has been given, however unlike its own
        self._homes = {Path(os.path.realpath(path.parent))}
        self._near: set[Path] = set()
        self._watched: list[Path] = []
        self._listings: dict[Path, _Listing] = {}
        self._files: WeakValueDictionary[tuple[int, int], LogFile] = WeakValueDictionary()
        self._siblings: dict[Path, Sibling] = {}
        self._changes = 0
        self._said: set[str] = set()
        self._add_original(self.target)
        self.look()

    def look(self) -> LogFile | None:
        """The file at the path. Call this often: one that comes and goes unseen is found only under a rotated name."""
        with self._lock:
            live, self.error = None, None
            try:
                status = os.stat(self.path)
                if self._live and self._live.key == (status.st_dev, status.st_ino):
                    return self._live
                if not stat.S_ISREG(status.st_mode):
                    raise OSError(0, "it is not a regular file", str(self.path))
                live = self._arrive(status)
            except (FileNotFoundError, Moved):
                pass
            except OSError as error:
                self.error = error
            self._changes += live is not self._live
            self._live = live
            return live

    def changes(self) -> int:
        """A number that grows when a file comes, goes or is renamed. It costs a `stat` for each folder."""
        with self._lock:
            self.look()
            for folder in self._watched:
                self._list(folder)
            return self._changes

    def signature(self) -> Hashable:
        """Changes when a file comes or goes, and whenever one that is open may have new content."""
        with self._lock:
            try:
                changes, handles = self.changes(), [file.handle() for file in self._files.values()]
                return changes, frozenset(version_of(os.fstat(handle.descriptor)) for handle in handles if handle)
            except OSError as error:
                return error.errno  # each reader then meets it, and tells of it

    def recall(self, history: History) -> None:
        """Look also where the input and its rotated files have been."""
        with self._lock:
            if history.input == encoded(self.path):
                if history.target:
                    self._add_original(decoded(history.target))
                if history.rotated_to:
                    self._near.add(decoded(history.rotated_to).parent)
                    self._add_schemes([decoded(history.rotated_to)])

    def survey(self, sought: Place | None = None, held: Iterable[LogFile] = ()) -> Survey:
        """May raise Moved. The file of `sought`, and those that are `held`, are found under any name."""
        with self._lock:
            live = self.look()
            strays = [path for file in held if file is not live and (path := _present_path(file))]
            self._near.update(path.parent for path in strays)
            self._add_schemes(strays)
            folders = self._folders()
            paths = [folder / name for folder in folders for name in self._listings[folder].files]
            changes = self._changes
            siblings = self._examine_all(dict.fromkeys([*paths, *strays]), folders)
            if sought and not any(file and file.is_at(sought) for file in [live, *(each.file for each in siblings)]):
                renamed = self._examine_all(_with_inode(folders, sought.inode), folders)
                if self._add_schemes(each.path for each in renamed if each.file.is_at(sought)):
                    raise Moved
                siblings += renamed
            self._siblings = {sibling.path: sibling for sibling in siblings}
            if self.changes() != changes:
                raise Moved
            unique = {sibling.file: sibling for sibling in reversed(siblings) if sibling.file is not live}
            return Survey(live, list(unique.values()), changes)

    def name_of(self, path: Path) -> names.Name:
        return names.name_of(path, self._originals)

    def say_once(self, text: str) -> None:
        if text not in self._said:
            if len(self._said) > _MOST_SAID:
                self._said.clear()
            self._said.add(text)
            _log.warning("%s", printable(text))

    def _arrive(self, status: os.stat_result) -> LogFile:
        file = self._file(self.path, status)
        handle = file.hold()
        file.error, file.was_live = None, True
        if file is not self.visit.file:
            visit = Visit(file, handle)
            self.visit.next, self.visit = visit, visit
        self.target = Path(os.path.realpath(self.path))
        self._add_original(self.target)
        return file

    def _add_original(self, path: Path) -> None:
        if path.name not in self._originals:
            self._originals = (self.path.name, *self._originals[1:][-3:], path.name)
            self._listings.clear()
        self._homes.add(path.parent)

    def _add_schemes(self, paths: Iterable[Path]) -> bool:
        """Returns whether there are further files to look at."""
        schemes = {names.dated_scheme(path.name) for path in paths if not self._deserves_a_look(path.name)}
        if new := set(filter(None, schemes)) - self._schemes:
            self._schemes |= new
            self._listings.clear()
        return bool(new)

    def _deserves_a_look(self, name: str) -> bool:
        if any(names.may_be_rotated(name, original) for original in self._originals):
            return True
        return bool(self._schemes) and names.dated_scheme(name) in self._schemes

    def _folders(self) -> dict[Path, bool]:
        """Each folder to search, and whether rotated files are expected there."""
        self._homes = {home for home in self._homes if home == self.target.parent or os.path.isdir(home)}
        folders = dict.fromkeys(self._homes | self._near, True)
        for home in self._homes:
            inner = self._list(home).folders
            others = [home / name for name in inner if len(inner) <= _MOST_SUBFOLDERS or names.is_archive(name)]
            others += [home.parent / name for name in self._list(home.parent).folders if names.is_archive(name)]
            for folder in others:
                if folder not in folders and not self._list(folder).is_foreign:
                    folders[folder] = folder.parent == home and names.is_archive(folder.name)
        self._watched = [folder for folder, is_near in folders.items() if self._list(folder).files or is_near]
        kept = {*folders, *(home.parent for home in self._homes)}
        self._listings = {
            folder: each
            for folder, each in self._listings.items()
            if folder in kept or (each.is_foreign and folder.parent in kept)
        }
        return folders

    def _list(self, folder: Path) -> _Listing:
        former, listing = self._listings.get(folder, _Listing()), _Listing()
        try:
            status = os.stat(folder)
            if version_of(status) == former.version:
                return former
            tick = _CLOCK_TICK if status.st_ctime_ns % 10**9 else 2 * 10**9
            listing.version = version_of(status) if abs(time.time_ns() - status.st_ctime_ns) > tick else None
            with os.scandir(folder) as entries:
                for entry in entries:
                    if entry.is_dir():
                        listing.folders.append(entry.name)
                    elif self._deserves_a_look(entry.name):
                        listing.files[entry.name] = entry.inode()
                    listing.is_foreign |= entry.name in self._originals
        except (FileNotFoundError, NotADirectoryError):
            pass
        except PermissionError:
            if folder in self._homes:
                self.say_once(f"{folder} cannot be listed, so rotated files in it are not found")
        self._changes += listing.files != former.files and folder in self._watched
        self._listings[folder] = listing
        return listing

    def _examine_all(self, paths: Iterable[Path], folders: dict[Path, bool]) -> list[Sibling]:
        return [sibling for path in paths if (sibling := self._examine(path, folders.get(path.parent, False)))]

    def _examine(self, path: Path, is_near: bool) -> Sibling | None:
        try:
            status = os.stat(path)
        except (FileNotFoundError, PermissionError):
            return None  # a link to nowhere, or a rename that `changes` is about to show
        if not stat.S_ISREG(status.st_mode):
            return None
        file = self._file(path, status)
        if (former := self._siblings.get(path)) and former.file is file:
            return Sibling(file, path, former.name, is_near)
        try:
            file.hold()
        except PermissionError as error:
            file.error = error.with_traceback(None)
        return Sibling(file, path, self.name_of(path), is_near)

    def _file(self, path: Path, status: os.stat_result) -> LogFile:
        """An inode's number is its own only while it is open, so a closed file that has changed is taken for new."""
        file = self._files.get((status.st_dev, status.st_ino))
        if file is None or not (file.is_open or version_of(file.status) == version_of(status)):
            file = self._files[status.st_dev, status.st_ino] = LogFile(path, status)
        file.path = path
        file.refresh()
        return file


def _present_path(file: LogFile) -> Path | None:
    """Where an open file is now, if it has a name."""
    handle = file.hold()
    try:
        path = Path(os.readlink(f"/proc/self/fd/{handle.descriptor}"))
        return path if os.path.samestat(os.stat(path), file.status) else None
    except OSError:
        return None


def _with_inode(folders: Iterable[Path], inode: int) -> list[Path]:
    paths = []
    for folder in folders:
        try:
            with os.scandir(folder) as entries:
                paths += [Path(entry) for entry in entries if entry.inode() == inode]
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            continue
    return paths
