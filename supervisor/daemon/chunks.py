"""Consecutive entries of a plugin's input. Most are handed to the child whole, and never cut into lines here."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

from supervisor.host.blocks import count_lines

Position = dict[str, Any]  # only its backend looks inside

BLOCK_BYTES = 512 << 10  # of a file, at a time
SLACK = 8  # a byte-order mark and a line end, which do not count toward input_limit


class Block(NamedTuple):
    """Lines, as an `ipc.Block` has them."""

    data: bytes
    length: int  # in lines
    sizes: list[int]

    @classmethod
    def of(cls, lines: Sequence[bytes]) -> "Block":
        data = b"\n".join([*lines, b""])
        return cls(data, len(lines), [] if count_lines(data) == len(lines) else list(map(len, lines)))


class Chunk(ABC):
    """A line that is longer than the limit comes cut short, but still too long."""

    gap: str | None = None  # what vanished just before these

    def __init__(self, data: bytes) -> None:
        """Each line of `data` has a line end, though the last need not."""
        self.data = data

    @cached_property
    def count(self) -> int:
        return count_lines(self.data) + (self.data[-1:] not in b"\n")

    @cached_property
    def lines(self) -> Sequence[bytes]:
        return self._pieces

    def block(self, first: int, end: int) -> Block:
        if end - first == self.count and self._is_plain():
            return Block(self.data, self.count, [])
        return Block.of(self.lines[first:end])

    @abstractmethod
    def after(self, count: int) -> Position:
        """The position once the first `count` lines are done."""

    @abstractmethod
    def where(self, index: int) -> dict[str, Any]:
        """Where a line is, for people."""

    @abstractmethod
    def identity(self, index: int) -> Hashable:
        """The same whenever this line is read again."""

    def _is_plain(self) -> bool:
        """Whether `data` is the lines as they are, each with a line end."""
        return self.data.endswith(b"\n")

    @cached_property
    def _pieces(self) -> list[bytes]:
        return self.data.split(b"\n")[: self.count]

    @cached_property
    def _offsets(self) -> list[int]:
        """In `data`, of each line and of the end."""
        return [0, *accumulate(len(line) + 1 for line in self._pieces)]
