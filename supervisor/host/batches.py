"""Cuts the items of a `map` into batches, and their outcomes back into an ordered stream."""

from collections.abc import Iterable, Iterator
from itertools import islice
from time import monotonic
from typing import Any

from supervisor import ipc
from supervisor.data.values import EXACT, Packer
from supervisor.errors import ConversionError, SandboxError, SandboxTerminated
from supervisor.host.settings import Settings

_MOST_ITEMS = 2048
_MOST_BYTES = 64 << 10
_TARGET_SECONDS = 0.05


class Batch:
    """Items that are yet to run, from position `start` on, and the outcomes of those that just did."""

    def __init__(self, start: int) -> None:
        self.start = start
        self.items: list[Any] = []
        self.outcomes: list[Any] = []
        self.seconds = 0.0
        self.then: Exception | None = None  # what the item after these raised on its way into the batch

    def request(self, name: str, keep_going: bool) -> ipc.Batch:
        return ipc.Batch(name, self.items, keep_going)

    def note_death(self, error: SandboxTerminated) -> None:
        """Blame the item that was running; or the last one, if the child died just after it."""
        self.outcomes[len(self.items) - 1 :] = []
        self.outcomes.append(error)

    def deliver(self, return_exceptions: bool, deaths_too: bool) -> Iterator[Any]:
        """Yield or raise the outcomes so far, and leave in `items` those that have not run."""
        outcomes, first = self.outcomes, self.start
        self.start += len(outcomes)
        self.items, self.outcomes = self.items[len(outcomes) :], []
        if not self.items and isinstance(self.then, _Unconvertible):
            outcomes.append(self.then.args[0])
        if any(issubclass(kind, SandboxError) for kind in set(map(type, outcomes))):
            for index, outcome in enumerate(outcomes, first):
                if isinstance(outcome, SandboxError):
                    outcome.index = index
                    if not return_exceptions or (isinstance(outcome, SandboxTerminated) and not deaths_too):
                        raise outcome
                yield outcome
        else:
            yield from outcomes
        if not self.items and self.then is not None and not isinstance(self.then, _Unconvertible):
            raise self.then


class _Unconvertible(Exception):
    """Wraps an item's ConversionError, to tell it from one that the iterable raised."""


class Batcher:
    """Batches start at one item, and grow for as long as they are quick to gather and to run.

    A list that need not be shared among children goes in full batches from the start.
    """

    def __init__(self, items: Iterable[Any], config: Settings, is_shared: bool = False) -> None:
        settings = config.values
        self._items: Iterator[Any] | None = iter(items)
        self._packer = Packer(settings["message_limit"], settings["lua"] in ipc.INTEGER_ENGINES)
        self._most_bytes = min(_MOST_BYTES, settings["memory_limit"] // 16 or _MOST_BYTES)
        self._size = self._least = _MOST_ITEMS if type(items) is list and not is_shared else 1
        self._position = 0
        self._ahead: list[Batch] = []
        self._seconds_to_gather = 0.0  # for each item

    def gather_ahead(self) -> None:
        """For while a batch is running. Only from a list, since another iterable could block, or use the sandbox."""
        if self._least > 1 and not self._ahead:
            batch = self.next()
            self._ahead[:0] = [batch] if batch else []

    def next(self) -> Batch | None:
        if self._ahead:
            return self._ahead.pop(0)
        if self._items is None:
            return None
        batch, packer, room, started = Batch(self._position), self._packer, self._most_bytes, monotonic()
        add = batch.items.append
        try:
            for item in islice(self._items, self._size):
                if type(item) is int and -EXACT <= item <= EXACT:
                    add(item)
                    continue
                # Packed at once, since a generator may hand out one object again and again, changed.
                packer.size = 0
                try:
                    packed = packer.pack(item, "item")
                except ConversionError as error:
                    batch.then = _Unconvertible(error)
                    self._position += 1
                    break
                room -= packer.size
                if (
                    packer.size > self._most_bytes and batch.items
                ):  # it goes by itself, so that its memory is charged to no other item
                    self._ahead.append(Batch(self._position + len(batch.items)))
                    self._ahead[-1].items.append(packed)
                    self._position += 1
                    break
                add(packed)
                if room <= 0:
                    break
        except Exception as error:
            batch.then, self._items = error, None
        self._position += len(batch.items)
        self._seconds_to_gather = (monotonic() - started) / max(1, len(batch.items))
        if not batch.items and batch.then is None:
            self._items = None
            return None
        return batch

    def learn(self, batch: Batch) -> None:
        """Call when a batch has run, before it is delivered."""
        if count := len(batch.outcomes):
            affordable = int(_TARGET_SECONDS / (batch.seconds / count + self._seconds_to_gather + 1e-9))
            self._size = max(self._least, min(affordable, max(self._size, 4 * count), _MOST_ITEMS))
