"""The backend for many machines: Redis Streams in and out, with the state beside them. docs/scaling.md has the keys."""

import threading
import uuid
from collections.abc import Hashable
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any

import msgspec

from supervisor import ConfigError
from supervisor.daemon.backend import (
    ACTIVE_CONDITIONS,
    HALTED_CONDITIONS,
    MOST_PATIENCE,
    Commit,
    LaneLost,
    Progress,
    Status,
    StoreError,
)
from supervisor.daemon.chunks import SLACK, Chunk, Position
from supervisor.daemon.redis.connection import Connection, Keys
from supervisor.daemon.redis.leases import Leases
from supervisor.daemon.redis.listener import Listener
from supervisor.daemon.redis.partitions import PartitionCount, evident_count, survey
from supervisor.host.blocks import count_lines

FORMAT_VERSION = 1
_READ_ENTRIES, _READ_BYTES = 1000, 256 << 10


class RedisBackend:
    is_partitioned = True
    pulse_seconds = 0.25  # only leases show there; the listener tells of input

    def __init__(
        self, connection: Connection, stream: str, partitions: int | None, once: bool, lease_seconds: float
    ) -> None:
        self._connection, self._stream, self._once = connection, stream, once
        self._listener = Listener(connection)
        count = PartitionCount(connection, stream, partitions, once)
        self._leases = Leases(connection, stream, count, lease_seconds, is_drained if once else None)
        self.assignments, self.plugins_on = self._leases.assignments, self._leases.plugins_on
        self.release, self.is_done, self.pulse = self._leases.release, self._leases.is_done, self._leases.pulse

    def is_ending(self) -> bool:
        return self._once

    def lane(self, plugin: str, partition: int, token: str, hurry: threading.Event) -> "RedisLane":
        return RedisLane(self._connection, Keys(self._stream, partition), plugin, token, hurry, self._listener)

    def close(self) -> None:
        self._leases.close()


def is_drained(client: Any, keys: Keys) -> bool:
    """Whether every plugin that still runs on a partition has committed all of its input."""
    statuses = [msgspec.json.decode(stored, type=Status) for stored in client.hvals(keys.statuses)]
    running = [status.plugin for status in statuses if status.condition not in HALTED_CONDITIONS]
    known = {"", *(status.plugin for status in statuses)}  # a reader may start before the plugin that it reads
    # All positions are read before any length, or a plugin's last commit could slip past its reader.
    for progress in [_progress_of(client.hget(keys.state(plugin), "progress")) for plugin in running]:
        stream = keys.source(progress.input)
        added = client.xinfo_stream(stream)["entries-added"] if client.exists(stream) else 0
        if progress.input not in known or progress.position["count"] < added:
            return False
    return bool(statuses)


class Entries(Chunk):
    """Of a stream. A position is an entry's id, and how many entries were added up to it."""

    def __init__(self, start: Position, ids: bytes, data: bytes, sizes: bytes, gap: str | None) -> None:
        """`sizes` are given if an entry may hold a line end."""
        super().__init__(data)
        self.gap, self._start, self._joined_ids, self._has_sizes = gap, start, ids, bool(sizes)
        if sizes:
            ends = list(accumulate(int(size) + 1 for size in sizes.split()))
            self.lines, self.count = [data[start : end - 1] for start, end in pairwise([0, *ends])], len(ends)

    def after(self, count: int) -> Position:
        if not count:
            return self._start
        last = self._joined_ids.rpartition(b" ")[2] if count == self.count else self._ids[count - 1]
        return {"id": last.decode(), "count": self._start["count"] + count}

    def where(self, index: int) -> dict[str, Any]:
        return {"id": self._ids[index].decode()}

    def identity(self, index: int) -> Hashable:
        return self._ids[index]

    def _is_plain(self) -> bool:
        return not self._has_sizes

    @cached_property
    def _ids(self) -> list[bytes]:
        return self._joined_ids.split()


class RedisLane:
    def __init__(
        self,
        connection: Connection,
        keys: Keys,
        plugin: str,
        token: str,
        hurry: threading.Event,
        listener: Listener | None = None,
    ) -> None:
        self.bell = threading.Event()
        self._connection, self._keys, self._plugin, self._token, self._hurry = connection, keys, plugin, token, hurry
        self._listener = listener or Listener(connection)
        self._source, self._input = "", keys.input  # as a `Progress.input`, and as a key
        self._position: Position = {}
        self._committed: Position = {}
        self._last_commit = b""  # its id
        self._run = b""  # of the server, when it was last read
        self._added = 0
        self._batch = 16  # entries to ask for
        self._wants_sizes = False  # once an entry has held a line end

    def load(self, source: str | None = None) -> tuple[Progress, bytes | None]:
        fields = ("format", "commit", "progress", "state")
        version, last_commit, stored, state = self._do("HMGET", self._keys.state(self._plugin), *fields)
        if version is not None and int(version) > FORMAT_VERSION:
            raise StoreError(
                f"{self._keys.state(self._plugin)} has format {int(version)}; this release reads {FORMAT_VERSION}"
            )
        self._last_commit = last_commit or b""
        former = progress = _progress_of(stored)
        self._source = progress.input if source is None else source
        self._input, self._position = self._keys.source(self._source), {"id": "0-0", "count": 0}
        self._committed = self._position
        length, *_ = self._read(0, 0)
        start = {"id": "0-0", "count": self._added - length}
        progress = progress.reading(self._source, lambda: start) if stored else Progress(start, input=self._source)
        self._position = self._committed = progress.position
        if stored is None or progress.input != former.input:
            self.commit(Commit(progress, None, [], []))  # from now on the plugin is owed every entry
        return progress, state

    def read(self, line_limit: int) -> Entries | None:
        start, gap = self._position, None
        length, has_earlier, newest, count, ids, sizes, data = self._read(self._batch, line_limit)
        if not sizes and count_lines(data) != count:
            self._wants_sizes = True
            return self.read(line_limit)
        removed = self._added - length
        is_behind = _order(newest.decode()) < _order(start["id"])
        if is_behind or (not has_earlier and removed < start["count"]):
            gap = f"the stream was deleted or made anew after entry {start['id']}"
            start = {"id": "0-0" if is_behind else start["id"], "count": removed}
        elif not has_earlier and removed > start["count"]:
            gap = f"{removed - start['count']} entries after {start['id']} were trimmed before they were read"
            start = start | {"count": removed}
        elif not ids and self._added > start["count"]:
            gap = f"{self._added - start['count']} entries were deleted before they were read"
            start = start | {"count": self._added}
        if not ids and not gap:
            return None
        chunk = Entries(start, ids, data, sizes, gap)
        self._position = chunk.after(count)
        # Redis copies all that is asked for, so ask for about as many as came within the bound on bytes.
        self._batch = max(16, min(_READ_ENTRIES, 2 * count))
        return chunk

    def patience(self) -> float:
        return MOST_PATIENCE if self._listener.expect(self._input, _order(self._position["id"]), self.bell) else 0

    def is_input_private(self) -> bool:
        return (
            bool(self._source) and _progress_of(self._do("HGET", self._keys.state(self._source), "progress")).is_private
        )

    def pause(self) -> bool:
        """A lane keeps no entry from being trimmed."""
        return False

    def lag(self, position: Position) -> int:
        return max(0, int(self._added - position["count"]))

    def commit(self, commit: Commit) -> None:
        keys, plugin, name = self._keys, self._plugin, uuid.uuid4().hex.encode()
        output = [line for piece in commit.output for line in piece.split(b"\n")]
        answer = self._connection.run(
            "commit",
            [keys.lease, keys.state(plugin), keys.output(plugin), keys.rejected(plugin), self._input],
            [
                *(self._token, self._last_commit, name, FORMAT_VERSION, msgspec.json.encode(commit.progress)),
                *(commit.state or b"", int(commit.keep_former_state), *self._claim(commit.progress.position)),
                *(*output, *commit.rejected, len(output)),
            ],
            self._hurry,
        )
        if not answer:
            raise LaneLost
        self._last_commit, self._committed = name, commit.progress.position

    def output_size(self) -> int:
        keys = [self._input, self._keys.output(self._plugin), self._keys.rejected(self._plugin)]
        size, self._added = self._connection.run("size", keys, [], self._hurry)  # for the lag of one that is paused
        return int(size)

    def former_status(self) -> Status | None:
        stored = self._do("HGET", self._keys.statuses, self._plugin)
        return msgspec.json.decode(stored, type=Status) if stored else None

    def report(self, status: Status) -> None:
        arguments = [self._token, self._plugin, msgspec.json.encode(status)]
        if not self._connection.run("report", [self._keys.lease, self._keys.statuses], arguments, self._hurry):
            raise LaneLost

    def close(self) -> None:
        self._listener.forget(self.bell)

    def _do(self, *command: Any) -> Any:
        return self._connection.persist(lambda client: client.execute_command(*command), self._hurry)

    def _claim(self, position: Position) -> tuple[bytes, str, int]:
        """What reading up to `position` takes for granted, for `still_holds` in history.lua."""
        is_past = position["id"] not in (self._committed["id"], "0-0")
        is_ahead = self._position != self._committed
        return self._run if is_ahead else b"", position["id"] if is_past else "", position["count"]

    def _read(self, count: int, line_limit: int) -> Any:
        arguments = [self._position["id"], count, line_limit + SLACK if line_limit else -1, _READ_BYTES]
        arguments += [self._last_commit, *self._claim(self._position), int(self._wants_sizes)]
        keys = [self._input, self._keys.state(self._plugin)]
        if not (reply := self._connection.run("read", keys, arguments, self._hurry)):
            raise LaneLost
        self._run, self._added, *rest = reply
        return rest


def _progress_of(stored: bytes | None) -> Progress:
    return msgspec.json.decode(stored, type=Progress) if stored else Progress({"id": "0-0", "count": 0})


def _order(entry_id: str) -> tuple[int, ...]:
    return tuple(map(int, entry_id.split("-")))


def read_statuses(connection: Connection, stream: str, partitions: int | None) -> list[Status]:
    def read(client: Any) -> list[Status]:
        statuses = []
        count = survey(client, stream, end=0)[0] or evident_count(*survey(client, stream))
        if not count:
            raise ConfigError(f"Redis at {connection.address} knows no stream {stream}; is --stream misspelt?")
        for partition in range(partitions or count):
            keys = Keys(stream, partition)
            is_down = not client.exists(keys.lease)
            for stored in client.hvals(keys.statuses):
                status = msgspec.json.decode(stored, type=Status)
                if is_down and status.condition in ACTIVE_CONDITIONS:
                    status.condition = "down"
                statuses.append(status)
        return sorted(statuses, key=lambda status: (status.plugin, status.partition))

    return connection.once(read)
