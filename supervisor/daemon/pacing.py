"""When a plugin's timer is due, and when its next commit is."""

from math import inf
from time import monotonic

_COMMIT_SECONDS = 1.0
_COMMIT_SHARE = 10  # commits are this many times their own length apart, at least


class Ticker:
    """It outlasts deaths and reloads, so that they do not put a tick off."""

    def __init__(self) -> None:
        self._interval, self._due_at = 0.0, inf

    def set(self, interval: float) -> None:
        """0 stops it."""
        self._interval = interval
        self._due_at = min(self._due_at, monotonic() + (interval or inf))

    def seconds_left(self) -> float:
        return self._due_at - monotonic() if self._interval else inf

    def take(self) -> bool:
        """Whether a tick is due. If so, the next one is planned."""
        if self.seconds_left() > 0:
            return False
        self._due_at = max(self._due_at + self._interval, monotonic() + self._interval / 2)
        return True


class CommitPace:
    """The first progress is committed at once."""

    def __init__(self) -> None:
        self._due_at = 0.0

    def is_due(self) -> bool:
        return monotonic() >= self._due_at

    def note_commit(self, began: float) -> None:
        now = monotonic()
        self._due_at = now + max(_COMMIT_SECONDS, _COMMIT_SHARE * (now - began))
