"""Keeps count of the room that a plugin's output and rejections may still take."""

from math import inf
from time import monotonic

from supervisor.daemon.backend import Lane

LINE_OVERHEAD = 32  # more than any backend adds to a line, so that the count errs on the high side

_MEASURE_SECONDS = 0.5
_MEASURE_SHARE = 100  # measurements are this many times their own length apart, at least


class Quota:
    """The size is measured now and then, since the operator may have made room, and counted up between."""

    def __init__(self, lane: Lane, limit: int) -> None:
        """A `limit` of 0 is none."""
        self.limit = self.used = limit  # until it is measured
        self._lane = lane
        self._measure_at = 0.0

    def room(self) -> float:
        return self.limit - self.used if self.limit else inf

    def note_commit(self, size: int) -> None:
        self.used += size
        self.measure(now=size > 0 and self.room() <= 0)

    def measure(self, now: bool = False) -> None:
        began = monotonic()
        if self.limit and (now or began >= self._measure_at):
            self.used = self._lane.output_size()
            self._measure_at = monotonic() + max(_MEASURE_SECONDS, _MEASURE_SHARE * (monotonic() - began))
