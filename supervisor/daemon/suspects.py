"""Remembers the messages that were running when a plugin died. Each gets one more try, by itself."""

from collections.abc import Hashable

from supervisor.daemon.chunks import Chunk


class Suspects:
    def __init__(self) -> None:
        self._deaths: dict[Hashable, list[str]] = {}  # the reasons, by message

    def blame(self, chunk: Chunk, index: int, reason: str) -> None:
        self._deaths.setdefault(chunk.identity(index), []).append(reason)

    def next_in(self, chunk: Chunk, first: int) -> int:
        """The index of the first suspect from `first` on, or the end of the chunk."""
        end = chunk.count
        return next((i for i in range(first, end) if chunk.identity(i) in self._deaths), end) if self._deaths else end

    def verdict(self, chunk: Chunk, index: int) -> str | None:
        """Why this suspect is to be skipped, if it is."""
        reasons = self._deaths[chunk.identity(index)]
        return f"it killed the plugin twice: {reasons[-1]}" if len(reasons) > 1 else None

    def forget(self, chunk: Chunk, index: int) -> None:
        del self._deaths[chunk.identity(index)]

    def forget_all(self) -> None:
        self._deaths.clear()
