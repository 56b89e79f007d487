"""Brings Python's warnings to the daemon's log. `warnings.catch_warnings` cannot, since all threads share it."""

import logging
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from supervisor.data.text import printable

_log = logging.getLogger("supervisor.daemon")
_FOR_DEVELOPERS = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
_MOST_AT_ONCE, _MOST_REMEMBERED = 20, 1000
_thread = threading.local()


class Warner:
    """Logs each warning about one version of a plugin's config once, whichever thread comes upon it."""

    def __init__(self, plugin: str = "") -> None:
        self._plugin, self._mutex = plugin, threading.Lock()
        self._said: set[str] = set()

    def say(self, texts: list[str]) -> None:
        with self._mutex:
            new = [text for text in dict.fromkeys(texts) if text not in self._said]
            self._said.update(new)
        log_some([f"{self._plugin}: {text}" for text in new])


def log_some(texts: list[str]) -> None:
    for text in texts[:_MOST_AT_ONCE]:
        _log.warning("%s", printable(text[:1000]))
    if len(texts) > _MOST_AT_ONCE:
        _log.warning("%d more warnings like these are left out", len(texts) - _MOST_AT_ONCE)


@contextmanager
def warnings_routed() -> Iterator[None]:
    """For the main thread, around all else. A warning that no thread gathers is logged, once."""
    said: set[str] = set()

    def route(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        text, gathered = printable(str(message)), getattr(_thread, "gathered", None)
        if issubclass(category, ResourceWarning):  # the collector raises it in whatever thread is running
            return
        if gathered is not None:
            gathered.append(text)
        elif not issubclass(category, _FOR_DEVELOPERS) and text not in said and len(said) < _MOST_REMEMBERED:
            said.add(text)
            _log.warning("%s", text)

    with warnings.catch_warnings():
        warnings.simplefilter("always")  # or a second plugin with the same slip would not be told
        warnings.showwarning = route
        yield


@contextmanager
def gathering(texts: list[str]) -> Iterator[None]:
    """Within `warnings_routed`, adds this thread's warnings to `texts`."""
    outer, _thread.gathered = getattr(_thread, "gathered", None), texts
    try:
        yield
    finally:
        _thread.gathered = outer
