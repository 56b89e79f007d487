"""Reads a pipe, unpacking it if it is compressed, and refusing it if it is not what `--format` says."""

import os
import select
import time
from collections.abc import Iterator
from math import inf

from supervisor.daemon.files import formats
from supervisor.daemon.files.compression import MAGIC_SIZE, Unpacker, can_unpack, compression_of

_BLOCK = 1 << 16
_PATIENCE_SECONDS = 1  # from the first line on; then what has come so far is judged


class Pipe:
    def __init__(self, descriptor: int, name: str) -> None:
        self.name = name
        self._descriptor = descriptor
        self._unpacker: Unpacker | None = None

    @property
    def damage(self) -> str | None:
        """Once it has ended: why that was not all that was put in."""
        return self._unpacker.damage if self._unpacker else None

    def blocks(self, expects_json: bool) -> Iterator[bytes]:
        """Raises ConfigError before the first block, if at all."""
        pieces, sample, is_whole = self._unpacked(), b"", True
        judge_at = inf
        for piece in pieces:
            sample += piece
            if b"\n" in piece:
                judge_at = min(judge_at, time.monotonic() + _PATIENCE_SECONDS)
            is_clear = formats.begins_with_an_object(sample) if expects_json else b"\n" in sample
            if is_clear or len(sample) >= formats.SAMPLE_SIZE or time.monotonic() >= judge_at:
                is_whole = False
                break
        if problem := formats.encoding_problem(sample) or (expects_json and formats.json_problem(sample, is_whole)):
            raise formats.refuse(self.name, problem)
        yield sample
        yield from filter(None, pieces)

    def _unpacked(self) -> Iterator[bytes]:
        """An empty piece stands for a pause."""
        start = b""
        while len(start) < MAGIC_SIZE and (data := self._read()):
            start += data
            if b"\n" in start:
                break  # a short line need not wait for more
        if kind := compression_of(start):
            if not can_unpack(kind):
                raise formats.refuse(self.name, formats.compression_problem(kind))
            self._unpacker = Unpacker(kind)
        data = start
        while data:
            if self._unpacker:
                self._unpacker.feed(data)
                yield from iter(self._unpacker.take, b"")
                if self._unpacker.is_broken:
                    return
            else:
                yield data
            if not select.select([self._descriptor], [], [], _PATIENCE_SECONDS)[0]:
                yield b""
            data = self._read()

    def _read(self) -> bytes:
        return os.read(self._descriptor, _BLOCK)
