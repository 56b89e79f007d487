"""A queue between threads whose readers wait in the kernel.

From Python 3.13 on, a thread that waits in `queue` or on a lock is listed by an entry on its own stack. A fork that is
made in C keeps that list without the thread, and spins for ever once a new thread is given the same stack.
"""

import os
import select
import weakref
from collections import deque
from contextlib import suppress
from io import FileIO
from math import inf
from typing import Generic

from supervisor.host.waiting import T, block


class Mailbox(Generic[T]):
    def __init__(self) -> None:
        self._items: deque[T] = deque()
        self._owner = os.getpid()
        read, write = os.pipe2(os.O_NONBLOCK | os.O_CLOEXEC)
        self._rung, self._bell = FileIO(read, "r"), FileIO(write, "w")
        for file in (self._rung, self._bell):
            weakref.finalize(self, file.close).atexit = False

    def is_empty(self) -> bool:
        return not self._items

    def put(self, item: T) -> None:
        """Safe in a finalizer."""
        self._items.append(item)
        if self._owner == os.getpid():
            with suppress(ValueError):  # it is closed
                self._bell.write(b"\0")  # if that is full, it rings already

    def get(self) -> T:
        while True:
            with suppress(IndexError):
                return self._items.popleft()
            block(self._rung, select.POLLIN, inf)
            self._rung.read(1)

    def close(self) -> None:
        """Once no thread reads it any more."""
        self._bell.close()  # first, so that nothing is written to a pipe without a reader
        self._rung.close()
