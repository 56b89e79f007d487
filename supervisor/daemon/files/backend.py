"""The backend for one machine: a file or a pipe in, JSON Lines files out, and SQLite between."""

import dataclasses
import errno
import os
import stat
import threading
from pathlib import Path
from time import monotonic

from msgspec.structs import replace

from supervisor import ConfigError
from supervisor.daemon.backend import Chunk, Commit, Position, Progress, Status
from supervisor.daemon.files import formats
from supervisor.daemon.files.follow import Reader
from supervisor.daemon.files.lineage import origin
from supervisor.daemon.files.pipe import Pipe
from supervisor.daemon.files.spool import Spool
from supervisor.daemon.files.store import Store, has_store
from supervisor.daemon.files.survey import FollowedFile, encoded

_NEVER = 1 << 63
_STARTING_SECONDS = 5  # plugins that come this soon begin where the input was at the start


class FileBackend:
    is_partitioned = False

    def __init__(self, input_path: str, folder: Path, once: bool, is_json: bool = True) -> None:
        self._once = once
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
                _check_file(self._source, input_path, self._store.positions(), is_json, once)
            except BaseException:
                self._store.close()
                raise
        else:
            _check_file(self._source, input_path, [], is_json, once)
            self._store = Store(folder)
        self._origin = origin(self._source)

    def is_ending(self) -> bool:
        return self._spool.has_ended if self._spool else self._once

    def assignments(self) -> dict[int, str]:
        self._source.look()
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

    def lane(self, plugin: str, partition: int, token: str, hurry: threading.Event) -> "FileLane":
        stored = self._store.load(plugin)
        if stored:
            position = stored[0].position
        else:
            position = self._origin if monotonic() < self._started_at + _STARTING_SECONDS else origin(self._source)
        lane = self._lanes[plugin] = FileLane(plugin, self, self._store, self._source, position)
        return lane

    def plugins_on(self, partition: int) -> list[str]:
        """The plugins that have a status in the store, bar those that are known to be removed."""
        return [status.plugin for status in self._store.statuses() if status.condition != "removed"]

    def close(self) -> None:
        self._store.close()

    def _prune(self) -> None:
        self._pruned_at = monotonic()
        if self._spool and (lanes := self._present_lanes()):
            running = [lane.committed for lane in lanes if not lane.is_halted]
            self._spool.prune(running, [lane.committed for lane in lanes])

    def _smallest_lag(self) -> int:
        lanes = self._present_lanes()
        return min((lane.unread() for lane in lanes if not lane.is_halted), default=0) if lanes else _NEVER

    def _present_lanes(self) -> list["FileLane"]:
        """While there is none, the spool stays as it is and the pipe is left to fill."""
        return [lane for lane in self._lanes.copy().values() if not lane.is_removed]


class FileLane:
    def __init__(self, plugin: str, backend: FileBackend, store: Store, source: FollowedFile, start: Position) -> None:
        self._plugin, self._backend, self._store, self._source = plugin, backend, store, source
        self._reader: Reader | None = None
        self._progress = Progress(start)  # as it is stored
        self._given = start  # the position as the worker gave it
        self._changes: int | None = None  # of the source, when a paused plugin's reader was made
        self.is_halted = self.is_removed = False

    @property
    def committed(self) -> Position:
        return self._progress.position

    def load(self) -> tuple[Progress, bytes | None]:
        stored = self._store.load(self._plugin)
        if stored is None:
            stored = replace(self._progress), None
            self.commit(Commit(stored[0], None, [], []))  # from now on the plugin is owed every line
        self._progress = replace(stored[0])
        self._given = self.committed
        if self._reader is None:
            self._reader = Reader(self._source, self.committed)
        else:
            self._reader.rewind(self.committed)
        return stored

    def read(self, line_limit: int) -> Chunk | None:
        assert self._reader is not None
        self.is_halted, self._changes = False, None
        chunk = self._reader.read(line_limit, self._backend.is_ending())
        if chunk is None and (position := self._reader.advanced(self._given)) and position != self.committed:
            # A rotation that brought no line brings no commit, and yet the next start must know of it.
            self._progress = replace(self._progress, position=position)
            self._store.move(self._plugin, self._progress)
            self._reader.commit(position)
        return chunk

    def pause(self) -> bool:
        """A reader keeps every file open that it has yet to read, so it is replaced whenever one comes or goes."""
        self.is_halted = True
        if (changes := self._source.changes()) == self._changes:
            return False
        self._changes, self._reader = changes, Reader(self._source, self.committed, known_as=self._given)
        return True

    def lag(self, position: Position) -> int:
        reader = self._reader
        return reader.lag(reader.advanced(position) or position) if reader else 0

    def unread(self) -> int:
        reader = self._reader
        return reader.lag() if reader else _NEVER

    def commit(self, commit: Commit) -> None:
        given, reader = commit.progress.position, self._reader
        progress = replace(commit.progress, position=(reader and reader.advanced(given)) or given)
        self._store.commit(self._plugin, dataclasses.replace(commit, progress=progress))
        self._progress, self._given = progress, given
        if reader is not None:
            reader.commit(progress.position)

    def output_size(self) -> int:
        """The bytes that the plugin's output and rejections take now."""
        return self._store.output_size(self._plugin)

    def former_status(self) -> Status | None:
        return self._store.status(self._plugin)

    def report(self, status: Status) -> None:
        self._store.report(status)
        self.is_removed = status.condition == "removed"

    def close(self) -> None:
        self._reader, self.is_halted = None, True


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
