"""Reads a plugin's input, and tells the operator when that cannot be done and when it can again."""

import logging
from time import monotonic

from supervisor.daemon.backend import Lane, Unreadable
from supervisor.daemon.chunks import Chunk
from supervisor.daemon.reporter import Reporter

_PATIENCE_SECONDS = 1.0  # a rotation can leave a new file unreadable for a moment


class Intake:
    def __init__(self, lane: Lane, reporter: Reporter) -> None:
        self.obstacle: str | None = None  # why the latest read failed
        self._lane, self._reporter = lane, reporter
        self._blocked_at = 0.0

    @property
    def is_stuck(self) -> bool:
        return self.obstacle is not None and monotonic() > self._blocked_at + _PATIENCE_SECONDS

    def read(self, line_limit: int) -> Chunk | None:
        try:
            chunk = self._lane.read(line_limit)
        except Unreadable as error:
            if self.obstacle is None:
                self._blocked_at = monotonic()
            if str(error) != self.obstacle:
                self.obstacle = str(error)
                self._reporter.complain(logging.ERROR, "cannot read the input", self.obstacle)
            return None
        if self.obstacle is not None:
            self.obstacle = None
            self._reporter.log.info("the input can be read again")
        return chunk
