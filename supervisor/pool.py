"""`Pool`: children that are started before they are needed."""

import os
import queue
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import IO, Any, Self

from supervisor.host import forks
from supervisor.host.batches import Batch, Batcher
from supervisor.host.blocking import BlockingSession
from supervisor.host.faces import PoolFace, closed_pool, face_for
from supervisor.host.protocol import check_function_name
from supervisor.host.recipe import Recipe
from supervisor.sandbox import Sandbox


class _Stock:
    """The children of a pool. Its thread replaces and buries them, so that no caller waits for either."""

    def __init__(self, recipe: Recipe, size: int) -> None:
        self._recipe, self._size, self.owner = recipe, size, os.getpid()
        self._ready: deque[BlockingSession] = deque()
        self._lent: set[BlockingSession] = set()
        self._chores: queue.SimpleQueue[BlockingSession | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._keep_house, name="supervisor-pool", daemon=True)
        self.is_closed = False
        try:
            self._fill()
            self._thread.start()
        except BaseException:
            self.close()
            raise

    def take(self) -> BlockingSession:
        """A child that is ready, or else a new one."""
        while True:
            if self.is_closed:
                raise closed_pool()
            try:
                session = self._ready.popleft()
            except IndexError:
                session = self._open(warm_up=False)
            self._lent.add(session)
            if session.child.is_waiting() and not self.is_closed:
                return session
            self.retire(session)

    def restock(self) -> None:
        self._chores.put(None)

    def retire(self, session: BlockingSession) -> None:
        """The sandbox is unusable from now on, and soon gone."""
        session.is_over = True
        if self._has_thread() and not self.is_closed:
            self._chores.put(session)
        else:
            self._bury(session)

    def abandon(self) -> None:
        """End the thread, which has the last reference. Safe in a finalizer."""
        self.is_closed = True
        self.restock()

    def close(self) -> None:
        self.abandon()
        if self._has_thread() and self._thread is not threading.current_thread():
            self._thread.join()
        for session in (*self._ready, *self._lent.copy()):
            session.stop()
        self._ready.clear()
        self._lent.clear()

    def _has_thread(self) -> bool:
        return self.owner == os.getpid() and self._thread.is_alive()

    def _open(self, warm_up: bool) -> BlockingSession:
        session = BlockingSession(self._recipe)
        session.do(session.open, warm_up)
        return session

    def _bury(self, session: BlockingSession) -> None:
        session.stop()
        self._lent.discard(session)

    def _fill(self) -> None:
        while len(self._ready) < self._size and not self.is_closed and self._chores.empty():
            self._ready.append(self._open(warm_up=True))

    def _keep_house(self) -> None:
        while not self.is_closed:
            if (session := self._chores.get()) is not None:
                self._bury(session)
                del session
            try:
                self._fill()
            except Exception:
                pass  # a caller that finds no child ready starts one itself, and so gets the error


class Pool(PoolFace):
    """Keeps `size` sandboxes started, by default one for each core. Each serves one use. Threads may share a pool."""

    def _begin(self, read_recipe: Callable[[], Recipe]) -> None:
        self._recipe = read_recipe()
        self._stock = self._new_stock()

    def _new_stock(self) -> _Stock:
        stock = _Stock(self._recipe, self._size)
        weakref.finalize(self, stock.abandon).atexit = False
        return stock

    def _own_stock(self) -> _Stock:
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

    def run(self, code: str | bytes, *args: Any, output: IO[bytes] | None = None) -> Any:
        """Run one script in a child of its own. Its output buffer is written to `output`."""
        stock = self._own_stock()
        session = stock.take()
        try:
            return session.do(session.run_once, code, args, output)
        finally:
            stock.retire(session)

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

    def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> Iterator[Any]:
        """`Sandbox.map`, spread over `size` children. With `return_exceptions`, one that dies is replaced."""
        check_function_name(name)
        if self._stock.is_closed:
            raise closed_pool()
        return self._map(name, Batcher(items, self._config, is_shared=True), return_exceptions)

    def close(self) -> None:
        """End every child, those in use too."""
        self._stock.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _map(self, name: str, batcher: Batcher, return_exceptions: bool) -> Iterator[Any]:
        stock, own, hired, is_over = self._own_stock(), threading.local(), set[BlockingSession](), False

        def work(batch: Batch) -> Batch:
            session = getattr(own, "session", None)
            if session is None or not session.is_alive():
                if session is not None:
                    hired.discard(session)
                    stock.retire(session)
                session = own.session = stock.take()
                hired.add(session)
            if not is_over:
                session.do(session.run_batch, name, batch, return_exceptions)
            return batch

        running: deque[Future[Batch]] = deque()
        threads = ThreadPoolExecutor(self._size, "supervisor-map")
        try:
            while True:
                while len(running) < 2 * self._size and (batch := batcher.next()):
                    running.append(threads.submit(work, batch))
                if not running:
                    return
                batch = running.popleft().result()
                batcher.learn(batch)
                yield from batch.deliver(return_exceptions, deaths_too=not stock.is_closed)
                if batch.items:
                    running.appendleft(threads.submit(work, batch))
        finally:
            is_over = True
            for session in hired.copy():
                session.stop()
            threads.shutdown(cancel_futures=True)
            for session in hired:
                stock.retire(session)
