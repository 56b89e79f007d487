"""Loads JSON Lines into the partitions of a stream."""

import json
import zlib
from collections.abc import Callable
from typing import Any

from supervisor import ConfigError
from supervisor.daemon import jsontext
from supervisor.daemon.backend import StoreError
from supervisor.daemon.fields import Field
from supervisor.daemon.redis.connection import Connection, Keys
from supervisor.daemon.redis.feedfile import LONGEST_LINE, FeedFile
from supervisor.daemon.redis.partitions import evident_count, record, survey

_BATCH_BYTES = 256 << 10


def partition_of(key: Any, partitions: int) -> int:
    """CRC-32 of the key: of its bytes if it is a string, else of its JSON. This never changes between releases."""
    text = key if isinstance(key, str) else json.dumps(key, sort_keys=True, separators=(",", ":"))
    return zlib.crc32(text.encode(errors="surrogateescape")) % partitions


class Feeder:
    def __init__(self, connection: Connection, stream: str, key: str, say: Callable[[str], None]) -> None:
        """`say` is told of each line that is left out, and of any doubt."""
        self.added = self.left_out = 0
        self._connection, self._stream, self._key, self._say = connection, stream, key, say
        self._field = Field(key)
        self._batch: list[tuple[str, bytes]] = []
        self._names: list[str] = []
        self._done = 0  # the last line that is known to be dealt with

    def feed(self, file: FeedFile, partitions: int | None) -> None:
        lines = file.lines()  # first, so that nothing is recorded for a file that is refused
        self._names = [Keys(self._stream, partition).input for partition in range(self._count(partitions))]
        size = number = 0
        try:
            for number, line in lines:
                if problem := self._take(line):
                    self.left_out += 1
                    self._say(f"{file.name}:{number}: left out: {problem}")
                size += len(line or b"") + 100
                if size > _BATCH_BYTES or file.is_live:
                    self._flush(number)
                    size = 0
        except ConfigError as error:  # the rest of the file cannot be read
            self._flush(number)
            raise ConfigError(f"{error}. {self.added} entries were added, up to line {number}") from None
        self._flush(number)

    def _count(self, given: int | None) -> int:
        recorded, present = self._connection.once(lambda client: survey(client, self._stream))
        evident = evident_count(recorded, present)
        if given and (given < evident or (present and given > recorded > 0)):
            self._say(f"warning: {self._stream} has had {evident} partitions; with {given}, keys move from their state")
        count = given or evident or 1
        self._connection.once(record(self._connection, self._stream, count))
        return count

    def _take(self, line: bytes | None) -> str | None:
        """Add it to the batch, or return why not."""
        if line is None:
            return f"it is longer than {LONGEST_LINE} characters"
        try:
            key = self._field.find(jsontext.parse(line))
            if key is None:
                return f"it has no {self._key}"
            self._batch.append((self._names[partition_of(key, len(self._names))], line))
        except (ValueError, RecursionError) as error:
            return f"it is not a JSON object: {error}"
        return None

    def _flush(self, number: int) -> None:
        def send(client: Any) -> None:
            # Not a transaction: a cluster, even of one node, refuses one that spans hash slots.
            with client.pipeline(transaction=False) as pipeline:
                for name, line in self._batch:
                    pipeline.xadd(name, {"data": line})
                for reply in pipeline.execute(raise_on_error=False):  # which would quote an event in the error
                    if isinstance(reply, Exception):
                        raise reply

        try:
            self._connection.once(send)
        except StoreError as error:
            unsure = f"some of lines {self._done + 1} to {number} may have been too"
            raise StoreError(f"{error}; {self.added} entries were added, and {unsure}") from None
        self.added, self._batch, self._done = self.added + len(self._batch), [], number
