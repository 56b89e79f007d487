"""The backend for many machines: Redis Streams in and out, with the state beside them. docs/scaling.md has the keys."""

import threading
import uuid
from collections.abc import Hashable
from itertools import accumulate, pairwise
from typing import Any

import msgspec

from supervisor import ConfigError
from supervisor.daemon.backend import ACTIVE_CONDITIONS, Commit, LaneLost, Position, Progress, Status, StoreError
from supervisor.daemon.redis.connection import Connection, Keys
from supervisor.daemon.redis.leases import Leases
from supervisor.daemon.redis.partitions import PartitionCount, evident_count, survey

FORMAT_VERSION = 1
_READ_ENTRIES, _READ_BYTES = 1000, 256 << 10
_HALTED = ("failed", "stopped", "removed", "paused")


class RedisBackend:
    is_partitioned = True

    def __init__(
        self, connection: Connection, stream: str, partitions: int | None, once: bool, lease_seconds: float
    ) -> None:
        self._connection, self._stream, self._once = connection, stream, once
        count = PartitionCount(connection, stream, partitions, once)
        self._leases = Leases(connection, stream, count, lease_seconds, self._is_drained if once else None)
        self.assignments, self.plugins_on = self._leases.assignments, self._leases.plugins_on
        self.release, self.is_done = self._leases.release, self._leases.is_done

    def is_ending(self) -> bool:
        return self._once

    def lane(self, plugin: str, partition: int, token: str, hurry: threading.Event) -> "RedisLane":
        return RedisLane(self._connection, Keys(self._stream, partition), plugin, token, hurry)

    def close(self) -> None:
        self._leases.close()

    def _is_drained(self, client: Any, keys: Keys) -> bool:
        """Whether every plugin that still runs on a partition has committed all of its input."""
        added = client.xinfo_stream(keys.input)["entries-added"] if client.exists(keys.input) else 0
        statuses = [msgspec.json.decode(stored, type=Status) for stored in client.hvals(keys.statuses)]
        running = [status.plugin for status in statuses if status.condition not in _HALTED]
        stored = [client.hget(keys.state(plugin), "progress") for plugin in running]
        counts = [msgspec.json.decode(one, type=Progress).position["count"] if one else 0 for one in stored]
        return bool(statuses) and all(count >= added for count in counts)


class Entries:
    """A `backend.Chunk` of a stream. A position is an entry's id, and how many entries were added up to it."""

    def __init__(self, start: Position, ids: list[bytes], lines: list[bytes], gap: str | None) -> None:
        self.lines, self.gap = lines, gap
        self._start, self._ids = start, ids

    def after(self, count: int) -> Position:
        return {"id": self._ids[count - 1].decode(), "count": self._start["count"] + count} if count else self._start

    def where(self, index: int) -> dict[str, Any]:
        return {"id": self._ids[index].decode()}

    def identity(self, index: int) -> Hashable:
        return self._ids[index]


class RedisLane:
    def __init__(self, connection: Connection, keys: Keys, plugin: str, token: str, hurry: threading.Event) -> None:
        self._connection, self._keys, self._plugin, self._token, self._hurry = connection, keys, plugin, token, hurry
        self._position: Position = {}
        self._committed: Position = {}
        self._last_commit = b""  # its id
        self._run = b""  # of the server, when it was last read
        self._added = 0
        self._batch = 16  # entries to ask for

    def load(self) -> tuple[Progress, bytes | None]:
        fields = ("format", "commit", "progress", "state")
        version, last_commit, stored, state = self._do("HMGET", self._keys.state(self._plugin), *fields)
        if version is not None and int(version) > FORMAT_VERSION:
            raise StoreError(
                f"{self._keys.state(self._plugin)} has format {int(version)}; this release reads {FORMAT_VERSION}"
            )
        self._last_commit = last_commit or b""
        self._position = self._committed = {"id": "0-0", "count": 0}
        length, *_ = self._read(0, 0)
        progress = msgspec.json.decode(stored, type=Progress) if stored else None
        progress = progress or Progress({"id": "0-0", "count": self._added - length})
        self._position = self._committed = progress.position
        if stored is None:
            self.commit(Commit(progress, None, [], []))  # from now on the plugin is owed every entry
        return progress, state

    def read(self, line_limit: int) -> Entries | None:
        start, gap = self._position, None
        length, has_earlier, newest, ids, lines = self._read(self._batch, line_limit)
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
        chunk = Entries(start, ids, lines, gap)
        self._position = chunk.after(len(ids))
        # Redis copies all that is asked for, so ask for about as many as came within the bound on bytes.
        self._batch = max(16, min(_READ_ENTRIES, 2 * len(ids)))
        return chunk

    def pause(self) -> bool:
        """A lane keeps no entry from being trimmed."""
        return False

    def lag(self, position: Position) -> int:
        return max(0, int(self._added - position["count"]))

    def commit(self, commit: Commit) -> None:
        keys, plugin, name = self._keys, self._plugin, uuid.uuid4().hex.encode()
        answer = self._connection.run(
            "commit",
            [keys.lease, keys.state(plugin), keys.output(plugin), keys.rejected(plugin), keys.input],
            [
                *(self._token, self._last_commit, name, FORMAT_VERSION, msgspec.json.encode(commit.progress)),
                *(commit.state or b"", int(commit.keep_former_state), *self._claim(commit.progress.position)),
                *(*commit.output, *commit.rejected, len(commit.output)),
            ],
            self._hurry,
        )
        if not answer:
            raise LaneLost
        self._last_commit, self._committed = name, commit.progress.position

    def output_size(self) -> int:
        keys = [self._keys.input, self._keys.output(self._plugin), self._keys.rejected(self._plugin)]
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
        """It holds nothing: connections are the pool's."""

    def _do(self, *command: Any) -> Any:
        return self._connection.persist(lambda client: client.execute_command(*command), self._hurry)

    def _claim(self, position: Position) -> tuple[bytes, str, int]:
        """What reading up to `position` takes for granted, for `still_holds` in history.lua."""
        is_past = position["id"] not in (self._committed["id"], "0-0")
        is_ahead = self._position != self._committed
        return self._run if is_ahead else b"", position["id"] if is_past else "", position["count"]

    def _read(self, count: int, line_limit: int) -> Any:
        arguments = [self._position["id"], count, line_limit + 8 if line_limit else -1, _READ_BYTES]
        arguments += [self._last_commit, *self._claim(self._position)]
        keys = [self._keys.input, self._keys.state(self._plugin)]
        if not (reply := self._connection.run("read", keys, arguments, self._hurry)):
            raise LaneLost
        self._run, self._added, *facts, ids, sizes, data = reply
        ends = list(accumulate(map(int, sizes.split())))
        return *facts, ids.split(), [data[start:end] for start, end in pairwise([0, *ends])]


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
