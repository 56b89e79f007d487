"""`Pool`: children that are started before they are needed."""

import os
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import closing, contextmanager
from typing import IO, Any, Literal, Self, overload

from supervisor.errors import SandboxError
from supervisor.host import forks
from supervisor.host.batches import Batch, Batcher
from supervisor.host.faces import PoolFace, closed_pool, face_for
from supervisor.host.jobs import Limits
from supervisor.host.recipe import Recipe
from supervisor.host.shapes import ANYTHING, R, TypeForm, shape_of
from supervisor.host.stock import Crew, Stock
from supervisor.sandbox import Sandbox


class Pool(PoolFace):
    """Keeps `size` sandboxes started, by default one for each core. Each serves one use. Threads may share a pool."""

    def _begin(self, read_recipe: Callable[[], Recipe]) -> None:
        self._recipe = read_recipe()
        self._stock = self._new_stock()

    def _new_stock(self) -> Stock:
        stock = Stock(self._recipe, self._size)
        weakref.finalize(self, stock.abandon).atexit = False
        return stock

    def _own_stock(self) -> Stock:
        """A fork of the process that opened the pool has neither its children nor its thread, and starts its own."""
        inherited = self._stock
        if inherited.owner != os.getpid() and not inherited.is_closed:
            forks.notice()
            stock = self._new_stock()
            if self._stock is inherited:
                self._stock = stock
                inherited.abandon()
            else:
                stock.close()  # another thread was quicker
        return self._stock

    def run(
        self,
        code: str | bytes,
        *args: Any,
        output: IO[bytes] | None = None,
        name: str | None = None,
        returns: TypeForm[R] = ANYTHING,
        limits: Limits | None = None,
    ) -> R:
        """Run one script in a child of its own. Its output buffer is written to `output`."""
        stock, shape = self._own_stock(), shape_of(returns)
        session = stock.take()
        try:
            result = session.do(session.run_once, code, args, output, name, limits)
        finally:
            stock.retire(session)
        return shape(result)

    @contextmanager
    def sandbox(self) -> Iterator[Sandbox]:
        """A sandbox for the length of a `with` block."""
        stock = self._own_stock()
        session = stock.take()
        stock.restock()
        try:
            yield face_for(Sandbox, session)
        finally:
            session.close()
            stock.retire(session)

    @overload
    def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: Literal[False] = False, returns: TypeForm[R]
    ) -> Iterator[R]: ...
    @overload
    def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: bool, returns: TypeForm[R]
    ) -> Iterator[R | SandboxError]: ...
    @overload
    def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> Iterator[Any]: ...
    def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: bool = False, returns: Any = ANYTHING
    ) -> Iterator[Any]:
        """`Sandbox.map`, spread over `size` children. With `return_exceptions`, one that dies is replaced."""
        batcher = self._batcher(name, items, returns)
        if self._stock.is_closed:
            raise closed_pool()
        return self._map(name, batcher, return_exceptions)

    def close(self) -> None:
        """End every child, those in use too."""
        self._stock.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _map(self, name: str, batcher: Batcher, return_exceptions: bool) -> Iterator[Any]:
        stock = self._own_stock()
        running: deque[Future[Batch]] = deque()
        with closing(Crew(stock, self._size, name, return_exceptions)) as crew:
            while True:
                while len(running) < 2 * self._size and (batch := batcher.next()):
                    running.append(crew.submit(batch))
                if not running:
                    return
                batch = running.popleft().result()
                batcher.learn(batch)
                yield from batch.deliver(return_exceptions, deaths_too=not stock.is_closed)
                if batch.count:
                    running.appendleft(crew.submit(batch))
