"""Remembers the files and folders that a scan rested on, to tell cheaply whether another would find the same."""

import os
import time
from pathlib import Path

_CLOCK_TICK = 2 * 10**9  # ns, on the coarsest file system; a file may change again so soon without its times showing it
_LONGEST_TRUST = 60  # seconds; a link that a grant leads through is not among the files


class Sources:
    def __init__(self) -> None:
        self._versions: dict[str, tuple[int, ...]] = {}
        self._expires_at = time.monotonic() + _LONGEST_TRUST

    def add(self, path: str | Path) -> None:
        """Before it is read."""
        if (name := os.fspath(path)) not in self._versions:
            self._versions[name] = version = _version_of(name)
            if abs(time.time_ns() - version[-1]) < _CLOCK_TICK:
                self._expires_at = 0

    def may_have_changed(self) -> bool:
        is_expired = time.monotonic() > self._expires_at
        return is_expired or any(_version_of(name) != version for name, version in self._versions.items())


def _version_of(path: str) -> tuple[int, ...]:
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return (0,)
    return status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
