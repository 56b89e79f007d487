"""When a plugin's timer is due, and when its next commit is."""

from math import inf
from time import monotonic

_COMMIT_SECONDS = 1.0
_COMMIT_SHARE = 10  # commits are this many times their own length apart, at least
_EARLY_SHARE, _EARLY_SPAN = 4, 1.0  # early commits take a quarter of the time at most, over about a second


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


class Allowance:
    """For early commits. The plugins share it, since they share the store."""

    def __init__(self) -> None:
        self.free_at = 0.0

    def spend(self, began: float, now: float) -> None:
        self.free_at = min(max(self.free_at, now - _EARLY_SPAN) + _EARLY_SHARE * (now - began), now + _EARLY_SPAN)


_ALLOWANCES = {False: Allowance(), True: Allowance()}  # a commit with no lines cannot hold up one that has some


class CommitPace:
    """The first progress is committed at once. When the input pauses, a commit that is cheap comes early."""

    def __init__(self) -> None:
        self._due_at = self._cheap_at = 0.0

    def seconds_left(self, is_idle: bool, has_lines: bool) -> float:
        early = max(self._cheap_at, _ALLOWANCES[has_lines].free_at) if is_idle else inf
        return min(self._due_at, early) - monotonic()

    def note_commit(self, began: float, has_lines: bool) -> None:
        now = monotonic()
        if began < self._due_at:
            _ALLOWANCES[has_lines].spend(began, now)
        self._cheap_at = now + _COMMIT_SHARE * (now - began)
        self._due_at = max(now + _COMMIT_SECONDS, self._cheap_at)
