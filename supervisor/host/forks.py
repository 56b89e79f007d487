"""Notices that this process is a fork, however it was made: a server written in C runs none of Python's handlers."""

import os
import threading
from collections.abc import Callable

_known_pid = os.getpid()
_handlers: list[Callable[[], None]] = []
_turns: dict[int, threading.RLock] = {}  # by pid, since a lock may be inherited while it is held


def on_fork(handler: Callable[[], None]) -> None:
    """Have `handler` let go of what belongs to the parent, before a fork uses any of it."""
    _handlers.append(handler)


def notice() -> None:
    """Call this before using anything that a fork may have inherited."""
    global _known_pid
    if (pid := os.getpid()) != _known_pid:
        with _turns.setdefault(pid, threading.RLock()):
            if pid != _known_pid:
                for handler in _handlers:
                    handler()
                _known_pid = pid


os.register_at_fork(after_in_child=notice)
