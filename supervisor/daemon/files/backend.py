"""The backend for one machine: a file or a pipe in, JSON Lines files out, and SQLite between."""

import errno
import os
import stat
import threading
from collections.abc import Hashable
from functools import cached_property
from pathlib import Path
from time import monotonic

from supervisor import ConfigError
from supervisor.daemon.backend import HALTED_CONDITIONS
from supervisor.daemon.chunks import Position
from supervisor.daemon.files import formats
from supervisor.daemon.files.journal import Follower, Journal
from supervisor.daemon.files.lane import NEVER, FileLane
from supervisor.daemon.files.lineage import origin
from supervisor.daemon.files.logfile import version_of
from supervisor.daemon.files.pipe import Pipe
from supervisor.daemon.files.spool import Spool
from supervisor.daemon.files.store import Store, has_store
from supervisor.daemon.files.survey import FollowedFile, encoded

_STARTING_SECONDS = 5  # plugins that come this soon begin where the input was at the start


class FileBackend:
    is_partitioned = False
    pulse_seconds = 0.05  # the input is looked at so often, for all plugins at once

    def __init__(self, input_path: str, folder: Path, once: bool, is_json: bool = True) -> None:
        self._once, self._folder = once, folder
        self._journals: dict[str, Journal] = {}
        self._mutex = threading.Lock()  # for making them
        self._signature: Hashable = None
        self._lanes: dict[str, FileLane] = {}
        self._spool: Spool | None = None
        self._is_done = False
        self._started_at = self._pruned_at = monotonic()
        if input_path == "-" or _is_pipe(input_path, folder):
            self._store = Store(folder)
            descriptor = 0 if input_path == "-" else os.open(input_path, os.O_RDONLY if once else os.O_RDWR)
            pipe = Pipe(descriptor, "standard input" if input_path == "-" else input_path)
            self._spool = Spool(folder / "spool", pipe, self._smallest_lag)
            self._source = self._spool.source
            self._origin = origin(self._source, is_from_oldest=True)
            self._spool.start(is_json)
            return
        self._source = FollowedFile(Path(input_path).absolute())
        if has_store(folder):
            self._store = Store(folder)
            try:
                stored = [each.reading("", dict).position for each in self._store.progresses().values()]
                _check_file(self._source, input_path, list(filter(None, stored)), is_json, once)
            except BaseException:
                self._store.close()
                raise
        else:
            _check_file(self._source, input_path, [], is_json, once)
            self._store = Store(folder)
        self._origin = origin(self._source)

    def is_ending(self) -> bool:
        return self._spool.has_ended if self._spool else self._once

    def pulse(self) -> object:
        try:
            return version_of(os.stat(self._path)), self.is_ending()
        except OSError as error:
            return error.errno

    @cached_property
    def _path(self) -> bytes:
        return os.fsencode(self._source.path)

    def assignments(self) -> dict[int, str]:
        former, self._signature = self._signature, (self.is_ending(), self._source.signature())
        has_changed = self._signature != former
        for lane in self._lanes.values():
            lane.note_look(has_changed)
        if self._spool and self._spool.failure:
            raise self._spool.failure
        if monotonic() > max(self._started_at + _STARTING_SECONDS, self._pruned_at + 1):
            self._prune()
        return {0: ""}

    def release(self, partition: int, is_done: bool) -> None:
        self._is_done = is_done
        self._prune()
        if is_done and self._spool and (damage := self._spool.pipe.damage):
            raise formats.refuse(self._spool.pipe.name, f"was read only in part: {damage}")

    def is_done(self) -> bool:
        return self._is_done

    def lane(self, plugin: str, partition: int, token: str, hurry: threading.Event) -> FileLane:
        lane = FileLane(plugin, self._store, self._source, self._journal, self._start, self.is_ending)
        self._lanes[plugin] = lane
        return lane

    def plugins_on(self, partition: int) -> list[str]:
        """The plugins that have a status in the store, bar those that are known to be removed."""
        return [status.plugin for status in self._store.statuses() if status.condition != "removed"]

    def close(self) -> None:
        self._store.close()

    def _start(self) -> Position:
        return self._origin if monotonic() < self._started_at + _STARTING_SECONDS else origin(self._source)

    def _journal(self, plugin: str) -> Journal:
        with self._mutex:
            if not self._journals:
                self._open_journals()
            if plugin not in self._journals:
                self._journals[plugin] = Journal(self._folder, plugin, None)
            return self._journals[plugin]

    def _open_journals(self) -> None:
        """Before the first commit, so that none is lost to a reader that has yet to start."""
        stored = self._store.progresses()
        halted = {status.plugin for status in self._store.statuses() if status.condition in HALTED_CONDITIONS}
        for plugin in {*stored, *(progress.input for progress in stored.values())} - {""}:
            self._journals[plugin] = Journal(self._folder, plugin, stored.get(plugin))
        for plugin, progress in stored.items():
            if progress.input:
                follower = Follower(progress.position["offset"], plugin in halted)
                self._journals[progress.input].followers[plugin] = follower

    def _prune(self) -> None:
        self._pruned_at = monotonic()
        if self._spool and (lanes := self._present_lanes()):
            running = [place for lane, place in lanes.items() if not lane.is_halted]
            self._spool.prune(running, list(lanes.values()))

    def _smallest_lag(self) -> int:
        lanes = self._present_lanes()
        return min((lane.unread() for lane in lanes if not lane.is_halted), default=0) if lanes else NEVER

    def _present_lanes(self) -> dict[FileLane, Position]:
        """While there is none, the spool stays as it is and the pipe is left to fill."""
        return {lane: place for lane in self._lanes.copy().values() if (place := lane.place_in_input()) is not None}


def _is_pipe(path: str, folder: Path) -> bool:
    if path.endswith(".jsonl") and Path(path).resolve().parent == folder.resolve():
        raise ConfigError(f"--input: {path} lies in OUTDIR, where a plugin of that name would write to it")
    try:
        mode = os.stat(path).st_mode
    except (FileNotFoundError, PermissionError):
        return False
    if stat.S_ISDIR(mode):
        raise ConfigError(f"--input: {path} is a folder")
    return not stat.S_ISREG(mode)


def _check_file(source: FollowedFile, name: str, positions: list[Position], is_json: bool, once: bool) -> None:
    """Refuse an input that cannot be what was meant. One that the store knows is given every benefit of the doubt."""
    path = encoded(source.path)
    known = [position for position in positions if position.get("input", path) == path]
    visit = source.visit
    if visit.file is None:
        error = source.error or OSError(errno.ENOENT, os.strerror(errno.ENOENT))
        if not known:
            raise OSError(error.errno, error.strerror, name)
        if not source.error:
            source.say_once(f"{name} is not there for now; its rotated files are read, and then it when it returns")
        return
    if visit.file.kind and visit.file.is_opaque:
        raise formats.refuse(name, formats.compression_problem(visit.file.kind))
    sample = visit.file.content().read(0, formats.SAMPLE_SIZE)
    problem = formats.encoding_problem(sample)
    has_begun = any(position.get(key) for position in known for key in ("offset", "serial", "follows"))
    if is_json and not problem and not has_begun:
        problem = formats.json_problem(sample, once and len(sample) < formats.SAMPLE_SIZE)
    if problem:
        raise formats.refuse(name, problem)
    if b"\r" in sample.rstrip() and b"\n" not in sample:
        source.say_once(f"{name} is one line, since a lone CR ends none; convert it with `tr '\\r' '\\n'`")
