"""Finds out how many partitions a stream has, so that none goes unread in silence.

`feed` and the daemons record the greatest number that any of them has used. Other producers record nothing, so the
streams themselves are looked for too.
"""

import logging
from contextlib import suppress
from time import monotonic
from typing import Any

import redis

from supervisor import ConfigError
from supervisor.daemon.redis.connection import Connection, Keys

MOST_PARTITIONS = 4096

_log = logging.getLogger("supervisor.daemon")
_LOOK_AHEAD, _LOOK_SECONDS = 64, 1.0  # for streams that appear later


def survey(client: Any, stream: str, first: int = 0, end: int = MOST_PARTITIONS) -> tuple[int, list[int]]:
    """The recorded number, or 0; and which of the partitions from `first` on exist."""
    recorded = client.get(Keys(stream, 0).partitions) or b"0"
    if not (recorded.isdigit() and int(recorded[:10]) <= MOST_PARTITIONS):
        raise ConfigError(f"the key {Keys(stream, 0).partitions} does not hold a number of partitions; delete it")
    names = [f"{stream}:{partition}" for partition in range(first, min(max(end, int(recorded)), MOST_PARTITIONS))]
    with suppress(redis.ResponseError):  # a cluster or an ACL may refuse to take them all at once
        if not names or not client.exists(*names):
            return int(recorded), []
    with client.pipeline(transaction=False) as pipeline:
        for name in names:
            pipeline.type(name)
        kinds = pipeline.execute(raise_on_error=False)  # an ACL may forbid the names that are not in use
    return int(recorded), [partition for partition, kind in enumerate(kinds, first) if kind == b"stream"]


def evident_count(recorded: int, present: list[int]) -> int:
    """0 if there is no sign of the stream."""
    return max(recorded, present[-1] + 1 if present else 0)


def record(connection: Connection, stream: str, count: int) -> Any:
    return connection.script("record", [Keys(stream, 0).partitions], [count])


class PartitionCount:
    """A daemon's number of partitions: the one that it was given, or else one that grows with the stream."""

    def __init__(self, connection: Connection, stream: str, given: int | None, once: bool) -> None:
        self._connection, self._stream, self._given, self._once = connection, stream, given, once
        self._count = 0
        self._look_at = 0.0
        self._unread: set[int] = set()

    def current(self, client: Any) -> int:
        if monotonic() >= self._look_at:
            count = self._look_again(client) if self._count else self._look_first(client)
            record(self._connection, self._stream, count)(client)
            if count != self._count and count > 1 and not self._given:
                _log.info("the stream %s has %d partitions", self._stream, count)
            self._count, self._look_at = count, monotonic() + _LOOK_SECONDS
        return self._count

    def _look_first(self, client: Any) -> int:
        stream, given = self._stream, self._given
        recorded, present = survey(client, stream)
        if not present:
            absent = f"Redis at {self._connection.address} has no stream {stream}:0, nor any other {stream}:N"
            if self._once and not recorded:
                raise ConfigError(f"{absent}; is --stream misspelt?")
            _log.warning("%s; is --stream misspelt, or has nothing been added yet?", absent)
        if not given:
            return evident_count(recorded, present) or 1
        if any(given <= partition < recorded for partition in present):
            raise ConfigError(
                f"--partitions {given} would leave entries unread, since the stream {stream} has {recorded} "
                f"partitions; give that number, or none"
            )
        self._warn_of_unread([partition for partition in present if partition >= given])
        return given

    def _look_again(self, client: Any) -> int:
        recorded, beyond = survey(client, self._stream, self._count, self._count + _LOOK_AHEAD)
        if self._given:
            self._warn_of_unread(beyond)
            return self._given
        return max(self._count, evident_count(recorded, beyond))

    def _warn_of_unread(self, partitions: list[int]) -> None:
        if new := sorted(set(partitions) - self._unread):
            self._unread.update(new)
            _log.warning("the stream %s:%d exists and is not read; is --partitions too low?", self._stream, new[-1])
