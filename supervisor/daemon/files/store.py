"""The embedded store: SQLite for commits, and the output files that follow it.

A commit puts its new lines in the `outbox` in the same transaction as the state. They are appended to their file
afterwards, and leave the outbox once they are synced there. So a file never holds a line that is not committed, and
after a crash the outbox says what is missing from it.
"""

import fcntl
import os
import shutil
import sqlite3
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import msgspec

from supervisor.daemon.backend import ACTIVE_CONDITIONS, Commit, Progress, Status, StoreError

FORMAT_VERSION = 1
_DATABASE, _LOCK = "store.sqlite3", "store.lock"
_MOST_READS = 5  # of a store that changes each time

_SCHEMA = f"""
    BEGIN;
    CREATE TABLE commits (plugin TEXT PRIMARY KEY, progress BLOB NOT NULL, state BLOB, former_state BLOB);
    CREATE TABLE statuses (plugin TEXT PRIMARY KEY, status BLOB NOT NULL);
    CREATE TABLE outbox (file TEXT PRIMARY KEY, start INTEGER NOT NULL, data BLOB NOT NULL);
    PRAGMA user_version = {FORMAT_VERSION};
    COMMIT;
"""
_COMMIT = """
    INSERT INTO commits (plugin, progress, state) VALUES (:plugin, :progress, :state)
    ON CONFLICT (plugin) DO UPDATE SET
        progress = :progress, state = coalesce(:state, state), former_state = iif(:keep, state, former_state)
"""


@contextmanager
def failing_as_store_error(folder: Path) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError, msgspec.DecodeError) as error:
        cause = f"{error.strerror} ({error.filename or 'an output file'})" if isinstance(error, OSError) else error
        advice = "; is the disk full?" if "I/O error" in str(error) else ""
        raise StoreError(f"the store in {folder} cannot be used: {cause}{advice}. The last commit is intact") from error


def _check_version(database: sqlite3.Connection, folder: Path) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > FORMAT_VERSION:
        raise StoreError(f"the store in {folder} has format version {version}; this release reads {FORMAT_VERSION}")
    return version


class Store:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._mutex = threading.Lock()
        with failing_as_store_error(folder):
            (folder / "rejected").mkdir(parents=True, exist_ok=True)
            self._lock = os.open(folder / _LOCK, os.O_RDWR | os.O_CREAT, 0o644)
            # `luasup status` takes the lock for an instant, to see whether a daemon has it.
            give_up = time.monotonic() + 0.2
            while not _try_lock(self._lock, fcntl.LOCK_EX):
                if time.monotonic() > give_up:
                    raise StoreError(f"another daemon is already using {folder}")
                time.sleep(0.02)
            self._database = sqlite3.connect(folder / _DATABASE, timeout=30, check_same_thread=False)
            is_new = _check_version(self._database, folder) == 0
            self._database.execute("PRAGMA journal_mode = WAL")
            self._database.execute("PRAGMA secure_delete = OFF")  # some builds would write all output twice more
            self._database.execute("PRAGMA wal_autocheckpoint = 8000")  # pages; most of an outbox is then never copied
            if is_new:
                self._database.executescript(_SCHEMA)
            for name, start, data in self._database.execute("SELECT file, start, data FROM outbox").fetchall():
                self._deliver(name, start, data)

    def load(self, plugin: str) -> tuple[Progress, bytes | None] | None:
        with self._transaction() as database:
            row = database.execute("SELECT progress, state FROM commits WHERE plugin = ?", (plugin,)).fetchone()
            return (msgspec.json.decode(row[0], type=Progress), row[1]) if row else None

    def commit(self, plugin: str, commit: Commit) -> None:
        with failing_as_store_error(self._folder):
            files = zip(_files_of(plugin), (commit.output, commit.rejected), strict=True)
            outbox = [(name, self._size(name), b"\n".join([*lines, b""])) for name, lines in files if lines]
            row = {
                "progress": msgspec.json.encode(commit.progress),
                "state": commit.state,
                "keep": commit.keep_former_state,
            }
            with self._transaction(is_synced=True) as database:
                database.execute(_COMMIT, {"plugin": plugin, **row})
                database.executemany("INSERT INTO outbox VALUES (?, ?, ?)", outbox)
            for entry in outbox:
                self._deliver(*entry)

    def move(self, plugin: str, progress: Progress) -> None:
        """Store another description of the same position. Losing it loses no line, so it is not synced."""
        with self._transaction() as database:
            row = msgspec.json.encode(progress), plugin
            database.execute("UPDATE commits SET progress = ? WHERE plugin = ?", row)

    def progresses(self) -> dict[str, Progress]:
        with self._transaction() as database:
            rows = database.execute("SELECT plugin, progress FROM commits")
            return {plugin: msgspec.json.decode(progress, type=Progress) for plugin, progress in rows}

    def output_size(self, plugin: str) -> int:
        with failing_as_store_error(self._folder):
            return sum(map(self._size, _files_of(plugin)))

    def statuses(self) -> list[Status]:
        with self._transaction() as database:
            rows = database.execute("SELECT status FROM statuses ORDER BY plugin")
            return [msgspec.json.decode(status, type=Status) for (status,) in rows]

    def status(self, plugin: str) -> Status | None:
        with self._transaction() as database:
            row = database.execute("SELECT status FROM statuses WHERE plugin = ?", (plugin,)).fetchone()
            return msgspec.json.decode(row[0], type=Status) if row else None

    def report(self, status: Status) -> None:
        with self._transaction() as database:
            database.execute("REPLACE INTO statuses VALUES (?, ?)", (status.plugin, msgspec.json.encode(status)))

    def close(self) -> None:
        with self._mutex:
            self._database.close()
            os.close(self._lock)

    @contextmanager
    def _transaction(self, is_synced: bool = False) -> Iterator[sqlite3.Connection]:
        with failing_as_store_error(self._folder), self._mutex:
            self._database.execute(f"PRAGMA synchronous = {'FULL' if is_synced else 'NORMAL'}")
            with self._database:
                yield self._database

    def _size(self, name: str) -> int:
        try:
            return (self._folder / name).stat().st_size
        except FileNotFoundError:
            return 0

    def _deliver(self, name: str, start: int, data: bytes) -> None:
        """Append whatever part of `data` is not yet at `start` in the file."""
        path = self._folder / name
        with path.open("ab+", buffering=0) as file:
            present = os.pread(file.fileno(), len(data), start)
            rest = memoryview(data)[len(present) if data.startswith(present) else 0 :]
            while rest:
                rest = rest[file.write(rest) :]
            os.fdatasync(file.fileno())
        if start == 0:  # the file may be new
            sync_folder(path.parent)
        with self._transaction() as database:
            database.execute("DELETE FROM outbox WHERE file = ?", (name,))


def sync_folder(path: Path) -> None:
    folder = os.open(path, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)


def _files_of(plugin: str) -> tuple[str, str]:
    """Its output and its rejections, within OUTDIR."""
    return f"{plugin}.jsonl", f"rejected/{plugin}.jsonl"


def _try_lock(descriptor: int, kind: int) -> bool:
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def has_store(folder: Path) -> bool:
    return (folder / _DATABASE).exists()


def read_statuses(folder: Path) -> list[Status]:
    """Safe beside a running daemon, and needs no right to write."""
    if not has_store(folder):
        raise FileNotFoundError(2, "no daemon has written a store here", str(folder))
    with failing_as_store_error(folder):
        statuses = [msgspec.json.decode(status, type=Status) for status in _status_rows(folder)]
        is_down = not _is_locked(folder / _LOCK)
    for status in statuses:
        if is_down and status.condition in ACTIVE_CONDITIONS:
            status.condition = "down"
    return statuses


def _is_locked(path: Path) -> bool:
    try:
        with path.open("rb") as lock:
            return not _try_lock(lock.fileno(), fcntl.LOCK_SH)
    except FileNotFoundError:
        return False


def _status_rows(folder: Path) -> list[bytes]:
    """SQLite reads through two files beside the database. If they are missing and it may not make them, it fails."""
    path = folder.absolute() / _DATABASE
    files = path, path.with_name(f"{_DATABASE}-wal")
    for _ in range(_MOST_READS):
        try:
            return _select_statuses(path, "mode=ro", folder)
        except sqlite3.OperationalError:
            before = _versions(files)
        try:
            rows = _select_unlocked(*files, folder)
        except (sqlite3.DatabaseError, FileNotFoundError):
            if _versions(files) == before:
                raise
        else:
            if _versions(files) == before:  # or a daemon has started meanwhile
                return rows
    return _select_statuses(path, "mode=ro", folder)


def _select_unlocked(path: Path, log: Path, folder: Path) -> list[bytes]:
    if not log.exists():
        path.open("rb").close()  # for the cause, which SQLite would not tell
        return _select_statuses(path, "immutable=1", folder)
    with tempfile.TemporaryDirectory() as scratch:  # the latest commits are only in the log
        for file in (path, log):
            shutil.copyfile(file, Path(scratch, file.name))
        return _select_statuses(Path(scratch, path.name), "mode=rw", folder)


def _select_statuses(path: Path, options: str, folder: Path) -> list[bytes]:
    with closing(sqlite3.connect(f"{path.as_uri()}?{options}", uri=True, timeout=10)) as database:
        if not _check_version(database, folder):
            return []
        return [status for (status,) in database.execute("SELECT status FROM statuses ORDER BY plugin")]


def _versions(paths: tuple[Path, ...]) -> list[tuple[int, int] | None]:
    versions: list[tuple[int, int] | None] = []
    for path in paths:
        try:
            status = path.stat()
            versions.append((status.st_size, status.st_mtime_ns))
        except FileNotFoundError:
            versions.append(None)
    return versions
