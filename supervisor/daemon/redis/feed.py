"""Loads JSON Lines into the partitions of a stream."""

import io
import json
import zlib
from collections.abc import Callable
from typing import IO, Any

import msgspec

from supervisor.daemon.redis.connection import Connection, Keys
from supervisor.data.text import wide_encoding

LONGEST_LINE = 16 << 20
_BATCH_BYTES = 256 << 10


def partition_of(key: Any, partitions: int) -> int:
    """CRC-32 of the key: of its UTF-8 if it is a string, else of its JSON. This never changes between releases."""
    text = key if isinstance(key, str) else json.dumps(key, sort_keys=True, separators=(",", ":"))
    return zlib.crc32(text.encode()) % partitions


def feed(
    file: io.BufferedReader,
    connection: Connection,
    stream: str,
    partitions: int,
    key: str,
    skip: Callable[[int, str], None],
) -> int:
    """Returns how many entries were added. `skip` is told of each line that was left out, and why."""
    names = [Keys(stream, partition).input for partition in range(partitions)]
    batch: list[tuple[str, bytes]] = []
    added = size = number = 0

    def flush(client: Any) -> None:
        with client.pipeline(transaction=True) as pipeline:
            for name, line in batch:
                pipeline.xadd(name, {"data": line})
            pipeline.execute()

    reader: IO[Any] = io.TextIOWrapper(
        file, wide_encoding(file.peek(4)) or "utf-8-sig", "surrogateescape", newline="\n"
    )
    while text := reader.readline(LONGEST_LINE):
        number += 1
        if len(text) == LONGEST_LINE and not text.endswith("\n"):
            skip(number, f"it is longer than {LONGEST_LINE} characters")
            while (text := reader.readline(LONGEST_LINE)) and not text.endswith("\n"):
                pass
        elif line := text.strip().encode(errors="surrogateescape"):
            try:
                batch.append((names[partition_of(_key_of(line, key), partitions)], line))
                size += len(line) + 100
            except (msgspec.DecodeError, ValueError, RecursionError) as error:
                skip(number, str(error))
        if size > _BATCH_BYTES or (batch and not file.seekable()):
            connection.once(flush)
            added, batch, size = added + len(batch), [], 0
    connection.once(flush)
    return added + len(batch)


def _key_of(line: bytes, key: str) -> Any:
    message = msgspec.json.decode(line, type=dict)
    if key.startswith("Fields[") and key.endswith("]"):
        fields = message.get("Fields")
        value = fields.get(key[7:-1]) if isinstance(fields, dict) else None
    else:
        value = message.get(key)
    if value is None:
        raise ValueError(f"it has no {key}")
    return value
