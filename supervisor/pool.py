"""`Pool`: children that are started before they are needed."""

import functools
import logging
import os
import queue
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import IO, Any, Self

from supervisor.errors import ConfigError, SandboxTerminated
from supervisor.host.batches import Batch, Batcher
from supervisor.host.protocol import check_function_name
from supervisor.host.session import Script, StrPath
from supervisor.host.settings import settings_of
from supervisor.host.startup import Functions
from supervisor.sandbox import Sandbox
from supervisor.templates.template import Template


def pool_size(size: int | None) -> int:
    if size is None:
        return len(os.sched_getaffinity(0))
    if isinstance(size, bool) or not isinstance(size, int) or size < 1:
        raise ConfigError(f"size must be a whole number of at least 1 (got {size!r})")
    return size


def closed_error() -> SandboxTerminated:
    return SandboxTerminated("the pool is closed")


class _Stock:
    """The children of a pool. Its thread replaces and buries them, so that no caller waits for either."""

    def __init__(self, make: Callable[[], Sandbox], size: int) -> None:
        self._make, self._size = make, size
        self._ready: deque[Sandbox] = deque()
        self._lent: set[Sandbox] = set()
        self._chores: queue.SimpleQueue[Sandbox | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._keep_house, name="supervisor-pool", daemon=True)
        self.is_closed = False
        try:
            self._fill()
            self._thread.start()
        except BaseException:
            self.close()
            raise

    def take(self) -> Sandbox:
        """A child that is ready, or else a new one."""
        while True:
            if self.is_closed:
                raise closed_error()
            try:
                sandbox = self._ready.popleft()
            except IndexError:
                sandbox = self._make()
            self._lent.add(sandbox)
            if sandbox._child.is_waiting() and not self.is_closed:
                return sandbox
            self.retire(sandbox)

    def restock(self) -> None:
        self._chores.put(None)

    def retire(self, sandbox: Sandbox) -> None:
        """The sandbox is unusable from now on, and soon gone."""
        sandbox._is_over = True
        if self._thread.is_alive() and not self.is_closed:
            self._chores.put(sandbox)
        else:
            self._bury(sandbox)

    def abandon(self) -> None:
        """End the thread, which has the last reference. Safe in a finalizer."""
        self.is_closed = True
        self.restock()

    def close(self) -> None:
        self.abandon()
        if self._thread.is_alive() and self._thread is not threading.current_thread():
            self._thread.join()
        for sandbox in (*self._ready, *self._lent.copy()):
            sandbox.stop()
        self._ready.clear()
        self._lent.clear()

    def _bury(self, sandbox: Sandbox) -> None:
        sandbox.stop()
        self._lent.discard(sandbox)

    def _fill(self) -> None:
        while len(self._ready) < self._size and not self.is_closed and self._chores.empty():
            sandbox = self._make()
            sandbox._drive(sandbox._warming_up())
            self._ready.append(sandbox)

    def _keep_house(self) -> None:
        while not self.is_closed:
            if (sandbox := self._chores.get()) is not None:
                self._bury(sandbox)
                del sandbox
            try:
                self._fill()
            except Exception:
                pass  # a caller that finds no child ready starts one itself, and so gets the error


class Pool:
    """Keeps `size` sandboxes started, by default one for each core. Each serves one use. Threads may share a pool."""

    def __init__(
        self,
        template: Template,
        config: Mapping[str, Any] | None = None,
        *,
        size: int | None = None,
        script: StrPath | None = None,
        source: str | bytes | None = None,
        functions: Functions | None = None,
        logger: logging.Logger | None = None,
    ) -> None:
        self._size, self._config = pool_size(size), settings_of(config)
        script = None if script is None else Script.read(script, self._config)
        make = functools.partial(
            Sandbox, template, self._config.given, script=script, source=source, functions=functions, logger=logger
        )
        self._stock = _Stock(make, self._size)
        self._finalizer = weakref.finalize(self, self._stock.abandon)
        self._finalizer.atexit = False

    def run(self, code: str | bytes, *args: Any, output: IO[bytes] | None = None) -> Any:
        """Run one script in a child of its own. Its output buffer is written to `output`."""
        sandbox = self._stock.take()
        try:
            return sandbox._drive(sandbox._running_once(code, args, output))
        finally:
            self._stock.retire(sandbox)

    @contextmanager
    def sandbox(self) -> Iterator[Sandbox]:
        """A sandbox for the length of a `with` block."""
        sandbox = self._stock.take()
        self._stock.restock()
        try:
            yield sandbox
        finally:
            sandbox.close()
            self._stock.retire(sandbox)

    def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> Iterator[Any]:
        """`Sandbox.map`, spread over `size` children. With `return_exceptions`, one that dies is replaced."""
        check_function_name(name)
        if self._stock.is_closed:
            raise closed_error()
        return self._map(name, Batcher(items, self._config, is_shared=True), return_exceptions)

    def close(self) -> None:
        """End every child, those in use too."""
        self._stock.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _map(self, name: str, batcher: Batcher, return_exceptions: bool) -> Iterator[Any]:
        stock, own, hired, is_over = self._stock, threading.local(), set[Sandbox](), False

        def work(batch: Batch) -> Batch:
            sandbox = getattr(own, "sandbox", None)
            if sandbox is None or not sandbox.alive:
                if sandbox is not None:
                    hired.discard(sandbox)
                    stock.retire(sandbox)
                sandbox = own.sandbox = stock.take()
                hired.add(sandbox)
            if not is_over:
                sandbox._run_batch(name, batch, return_exceptions)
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
            for sandbox in hired.copy():
                sandbox.stop()
            threads.shutdown(cancel_futures=True)
            for sandbox in hired:
                stock.retire(sandbox)
