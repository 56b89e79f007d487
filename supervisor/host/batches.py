"""Cuts the items of a `map` into batches, and their outcomes back into an ordered stream."""

from collections.abc import Iterable, Iterator
from itertools import islice
from time import monotonic
from typing import Any

import msgspec
from msgspec import Raw

from supervisor.data.values import EXACT, Convert, Handle
from supervisor.errors import ConversionError, SandboxError, SandboxTerminated
from supervisor.host.encoding import Encoder, Refer
from supervisor.host.settings import Settings
from supervisor.host.shapes import Shape, as_it_is
from supervisor.ipc import INTEGER_ENGINES

_MOST_ITEMS = 2048
_USUAL_BYTES, _MOST_BYTES = 60 << 10, 4 << 20  # what a pipe holds; and what a guess that was wrong may come to
_TARGET_SECONDS = 0.05

_split = msgspec.msgpack.Decoder(list[Raw]).decode


class Batch:
    """`count` items that are yet to run, from position `start` on, and the outcomes of those that just did."""

    def __init__(self, start: int, shape: Shape = as_it_is) -> None:
        self.start, self.count, self._shape = start, 0, shape
        self.functions: list[Handle] = []  # that the items refer to, and so must not be freed yet
        self.items: Raw | list[Any] = []  # encoded together, or each by itself
        self.outcomes: list[Any] = []
        self.has_errors = self._is_built = False
        self.seconds = 0.0
        self.then: Exception | None = None  # what the item after these raised on its way into the batch

    def first(self, count: int) -> Raw | list[Any]:
        return self.items if count == self.count else self._each()[:count]

    def deliver(self, return_exceptions: bool, deaths_too: bool) -> Iterable[Any]:
        """The outcomes so far, which may raise. Only the items that have not run are left."""
        self.builder(self)
        outcomes, first, self.outcomes, self._is_built = self.outcomes, self.start, [], False
        self.start, self.count = first + len(outcomes), self.count - len(outcomes)
        self.items = self._each()[len(outcomes) :] if self.count else []
        if self.has_errors or (self.then is not None and not self.count):
            return self._with_errors(outcomes, first, return_exceptions, deaths_too)
        return outcomes

    @property
    def builder(self) -> Shape:
        """What gives this batch's outcomes the type that was asked for. `deliver` sees to it if nobody has."""
        return as_it_is if self._is_built or self._shape is as_it_is else Batch._build

    def _build(self) -> None:
        outcomes, self._is_built = self.outcomes, True
        for position, outcome in enumerate(outcomes):
            if not isinstance(outcome, SandboxError):
                try:
                    outcomes[position] = self._shape(outcome)
                except ConversionError as error:
                    outcomes[position], self.has_errors = error, True

    def _with_errors(self, outcomes: list[Any], first: int, return_exceptions: bool, deaths_too: bool) -> Iterator[Any]:
        then = None if self.count else self.then
        if isinstance(then, _Unconvertible):
            outcomes.append(then.args[0])
            then = None
        for index, outcome in enumerate(outcomes, first):
            if isinstance(outcome, SandboxError):
                outcome.index = index
                if not return_exceptions or (isinstance(outcome, SandboxTerminated) and not deaths_too):
                    raise outcome
            yield outcome
        if then is not None:
            raise then

    def _each(self) -> list[Any]:
        if isinstance(self.items, Raw):
            self.items = _split(self.items)
        return self.items


class _Unconvertible(Exception):
    """Wraps an item's ConversionError, to tell it from one that the iterable raised."""


class Batcher:
    """Batches start at one item, and grow for as long as they are quick to gather and to run.

    A list, a tuple or a range that need not be shared among children goes in full batches from the start.
    """

    def __init__(
        self,
        items: Iterable[Any],
        config: Settings,
        is_shared: bool = False,
        convert: Convert | None = None,
        shape: Shape = as_it_is,
    ) -> None:
        self._encoder = Encoder(config.values["message_limit"], config.values["lua"] in INTEGER_ENGINES, convert)
        self._shape = shape
        self._functions: list[Handle] = []  # of the batch that is being gathered
        self._sequence: Any = items if type(items) in (list, tuple, range) else None
        self._items: Iterator[Any] | None = iter(items)
        self._size = self._least = _MOST_ITEMS if self._sequence is not None and not is_shared else 1
        self._fitting = _MOST_ITEMS  # how many of the latest items would fill _USUAL_BYTES
        self._position = 0
        self._ahead: Batch | None = None
        self._seconds_to_gather = 0.0  # for each item

    def allow_functions(self, refer: Refer) -> None:
        functions = self._functions

        def refer_and_keep(function: Handle) -> Any:
            reference = refer(function)
            functions.append(function)
            return reference

        self._encoder.refer = refer_and_keep

    def gather_ahead(self) -> None:
        """For while a batch is running. Not from just any iterable, which could block, or use the sandbox."""
        if self._least > 1 and self._ahead is None:
            self._ahead = self.next()

    def next(self) -> Batch | None:
        if self._ahead is not None or self._items is None:
            batch, self._ahead = self._ahead, None
            return batch
        batch, started = Batch(self._position, self._shape), monotonic()
        if self._sequence is None:
            size = self._gather(batch, islice(self._items, self._size))
        else:
            part = list(self._sequence[self._position : self._position + min(self._size, self._fitting)])
            if data := self._encoder.if_plain(part, min(self._encoder.limit, _MOST_BYTES)):
                batch.items, batch.count, size = Raw(data), len(part), len(data)
            else:
                size = self._gather(batch, part)
        self._position += batch.count + isinstance(batch.then, _Unconvertible)
        if not batch.count and batch.then is None:
            self._items = None
            return None
        if batch.count:
            self._fitting = max(1, _USUAL_BYTES * batch.count // size)
            self._seconds_to_gather = (monotonic() - started) / batch.count
        return batch

    def _gather(self, batch: Batch, items: Iterable[Any]) -> int:
        """One by one, since a generator may hand out one object again and again, changed. Returns about the bytes."""
        gathered: list[Any] = []
        size, add, encode = 0, gathered.append, self._encoder.value
        try:
            for item in items:
                if (type(item) is int and -EXACT <= item <= EXACT) or type(item) is float:
                    add(item)
                    continue
                try:
                    add(encoded := encode(item, "item"))
                except ConversionError as error:
                    batch.then = _Unconvertible(error)
                    break
                size += len(encoded)
                if size >= _USUAL_BYTES:
                    break
        except Exception as error:
            batch.then, self._items = error, None
        batch.items, batch.count = gathered, len(gathered)
        batch.functions, self._functions[:] = self._functions.copy(), ()
        return size + batch.count

    def learn(self, batch: Batch) -> None:
        """Call when a batch has run, before it is delivered."""
        if count := len(batch.outcomes):
            affordable = int(_TARGET_SECONDS / (batch.seconds / count + self._seconds_to_gather + 1e-9))
            self._size = max(self._least, min(affordable, max(self._size, 4 * count), _MOST_ITEMS))
