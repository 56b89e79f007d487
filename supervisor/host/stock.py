"""The children of a blocking pool, and the threads that look after them."""

import os
import sys
import threading
from collections import deque
from concurrent.futures import Future

from supervisor.host.batches import Batch
from supervisor.host.blocking import BlockingSession
from supervisor.host.faces import closed_pool
from supervisor.host.mailbox import Mailbox
from supervisor.host.recipe import Recipe


class Stock:
    """The children of a pool. Its thread replaces and buries them, so that no caller waits for either."""

    def __init__(self, recipe: Recipe, size: int) -> None:
        self._recipe, self._size, self.owner = recipe, size, os.getpid()
        self._ready: deque[BlockingSession] = deque()
        self._lent: set[BlockingSession] = set()
        self._chores: Mailbox[BlockingSession | None] = Mailbox()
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
        if not self._has_thread():
            self._chores.close()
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
        while len(self._ready) < self._size and not self.is_closed and self._chores.is_empty():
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


class Crew:
    """The threads of one `map`, each with a child of its own.

    Not a ThreadPoolExecutor: that starts threads under a lock made at its import, which hangs if gevent comes later.
    """

    def __init__(self, stock: Stock, size: int, name: str, keep_going: bool) -> None:
        self._stock, self._size, self._name, self._keep_going = stock, size, name, keep_going
        self._orders: Mailbox[tuple[Batch, Future[Batch]] | None] = Mailbox()
        self._threads: list[threading.Thread] = []
        self._hired: set[BlockingSession] = set()
        self._is_over = False

    def submit(self, batch: Batch) -> Future[Batch]:
        future: Future[Batch] = Future()
        self._orders.put((batch, future))
        if len(self._threads) < self._size:
            thread = threading.Thread(target=self._work, name="supervisor-map", daemon=True)
            thread.start()
            self._threads.append(thread)
        return future

    def close(self) -> None:
        self._is_over = True
        for session in self._hired.copy():
            session.stop()
        for _ in self._threads:
            self._orders.put(None)
        for thread in self._threads:
            if thread is not threading.current_thread() and not sys.is_finalizing():
                thread.join()

    def _work(self) -> None:
        session = None
        while (order := self._orders.get()) and not self._is_over:
            batch, future = order
            try:
                if session is None or not session.is_alive():
                    self._dismiss(session)
                    session = self._stock.take()
                    self._hired.add(session)
                if not self._is_over:
                    session.do(session.run_batch, self._name, batch, self._keep_going)
                future.set_result(batch)
            except BaseException as error:
                future.set_exception(error)
        self._dismiss(session)

    def _dismiss(self, session: BlockingSession | None) -> None:
        if session is not None and session in self._hired:
            self._hired.remove(session)
            self._stock.retire(session)
