"""The backend for one machine: a file or a pipe in, JSON Lines files out, and SQLite between."""

import os
import stat
import threading
from pathlib import Path
from time import monotonic

from supervisor import ConfigError
from supervisor.daemon.backend import Chunk, Commit, Position, Progress, Status
from supervisor.daemon.files.follow import FollowedFile, Generation, Reader, start_of
from supervisor.daemon.files.spool import Spool
from supervisor.daemon.files.store import Store
from supervisor.data.text import wide_encoding

_NEVER = 1 << 63


class FileBackend:
    is_partitioned = False

    def __init__(self, input_path: str, folder: Path, once: bool, is_json: bool = True) -> None:
        is_pipe = input_path == "-" or _check_input(input_path, folder)
        self._store, self._once, self._is_json = Store(folder), once, is_json
        self._lanes: dict[str, FileLane] = {}
        self._spool = None
        self._is_done = False
        self._prune_at = monotonic() + 5
        if is_pipe:
            descriptor = 0 if input_path == "-" else os.open(input_path, os.O_RDONLY if once else os.O_RDWR)
            self._spool = Spool(folder / "spool", descriptor, self._smallest_lag)
            self._source = self._spool.source
            kept = self._source.rotated_files()
            self._origin = start_of(Generation(kept[0]) if kept else self._source.newest())
            self._spool.start()
        else:
            self._source = FollowedFile(Path(input_path).absolute())
            self._origin = start_of(self._source.newest())

    def is_ending(self) -> bool:
        return self._spool.has_ended if self._spool else self._once

    def assignments(self) -> dict[int, str]:
        newest = self._source.newest()
        if self._spool and self._spool.failure:
            raise self._spool.failure
        if monotonic() > self._prune_at:
            self._prune_at = monotonic() + 1
            self._origin = start_of(newest)
            self._prune()
        return {0: ""}

    def release(self, partition: int, is_done: bool) -> None:
        self._is_done = is_done
        self._prune()

    def is_done(self) -> bool:
        return self._is_done

    def lane(self, plugin: str, partition: int, token: str, hurry: threading.Event) -> "FileLane":
        lane = self._lanes[plugin] = FileLane(plugin, self, self._store, self._source, self._origin)
        return lane

    def plugins_on(self, partition: int) -> list[str]:
        """The plugins that have a status in the store."""
        return self._store.plugins()

    def close(self) -> None:
        self._store.close()

    def _prune(self) -> None:
        if self._spool and self._lanes:
            lanes = self._lanes.values()
            running = min((lane.committed["mtime"] for lane in lanes if not lane.is_closed), default=_NEVER)
            self._spool.prune(running, min(lane.committed["mtime"] for lane in lanes))

    def _smallest_lag(self) -> int:
        lanes = [lane for lane in self._lanes.copy().values() if not lane.is_closed]
        return min((lane.unread() for lane in lanes), default=0) if self._lanes else _NEVER


class FileLane:
    def __init__(self, plugin: str, backend: FileBackend, store: Store, source: FollowedFile, origin: Position) -> None:
        self._plugin, self._backend, self._store, self._source = plugin, backend, store, source
        self._reader: Reader | None = None
        self.is_closed = False
        stored = store.load(plugin)
        self.committed = stored[0].position if stored else origin

    def load(self) -> tuple[Progress, bytes | None]:
        stored = self._store.load(self._plugin)
        if stored is None:
            stored = Progress(self.committed), None
            self.commit(Commit(stored[0], None, [], []))  # from now on the plugin is owed every line
        self._reader = Reader(self._source, self.committed, self._reader)
        return stored

    def read(self, line_limit: int) -> Chunk | None:
        assert self._reader is not None
        return self._reader.read(line_limit, self._backend.is_ending())

    def lag(self, position: Position) -> int:
        reader = self._reader
        return reader.lag(position) if reader else 0

    def unread(self) -> int:
        reader = self._reader
        return reader.lag(reader.position) if reader else _NEVER

    def commit(self, commit: Commit) -> None:
        self._store.commit(self._plugin, commit)
        self.committed = commit.progress.position
        if self._reader is not None:
            self._reader.commit(self.committed)

    def output_size(self) -> int:
        """The bytes that the plugin's output and rejections take now."""
        return self._store.output_size(self._plugin)

    def former_status(self) -> Status | None:
        return self._store.status(self._plugin)

    def report(self, status: Status) -> None:
        self._store.report(status)

    def close(self) -> None:
        self._reader, self.is_closed = None, True


def _check_input(path: str, folder: Path) -> bool:
    """Returns whether it is a pipe."""
    mode = os.stat(path).st_mode
    if stat.S_ISDIR(mode):
        raise ConfigError(f"--input: {path} is a folder")
    if path.endswith(".jsonl") and Path(path).resolve().parent == folder.resolve():
        raise ConfigError(f"--input: {path} lies in OUTDIR, where a plugin of that name would write to it")
    if not stat.S_ISREG(mode):
        return True
    with open(path, "rb") as file:
        if encoding := wide_encoding(file.read(4)):
            raise ConfigError(f"--input: {path} is {encoding.upper()}; convert it with `iconv -f {encoding} -t utf-8`")
    return False
