"""Counts what went wrong, keeping only the first reason of each kind, so that the log's rate is bounded."""

import logging
from collections import Counter
from math import inf
from time import monotonic

from supervisor.data.text import printable

REJECTION, FAILURE, GAP = "rejection", "failure", "gap"

_LOG_SECONDS = 10  # between two lines of one kind
_LONGEST_REASON = 500


class Tally:
    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self.first: dict[str, str] = {}
        self.messages = 0  # lines that were messages, matched or not
        self.other_lines = 0  # that were neither messages nor blank

    def note(self, kind: str, reason: str, count: int = 1) -> None:
        self.counts[kind] += count
        if kind not in self.first:
            self.first[kind] = printable(reason[:_LONGEST_REASON])

    def add(self, other: "Tally") -> None:
        for kind, count in other.counts.items():
            self.note(kind, other.first[kind], count)
        self.messages += other.messages
        self.other_lines += other.other_lines

    def describe(self, kind: str) -> str:
        count = self.counts[kind]
        return f"1 {kind}: {self.first[kind]}" if count == 1 else f"{count} {kind}s, the first: {self.first[kind]}"


class TallyLog:
    """Logs the first rejection and the first failure at once, and sums the later ones up."""

    def __init__(self, log: logging.Logger) -> None:
        self._log = log
        self._unsaid = Tally()
        self._quiet_until = {REJECTION: 0.0, FAILURE: 0.0}

    def seconds_left(self) -> float:
        """Until `flush` has something to say."""
        due = [until for kind, until in self._quiet_until.items() if kind in self._unsaid.counts]
        return min(due, default=inf) - monotonic()

    def add(self, tally: Tally) -> None:
        self._unsaid.add(tally)
        self.flush()

    def flush(self, now: bool = False) -> None:
        for kind, quiet_until in self._quiet_until.items():
            if kind in self._unsaid.counts and (now or monotonic() >= quiet_until):
                self._log.warning("%s", self._unsaid.describe(kind))
                del self._unsaid.counts[kind], self._unsaid.first[kind]
                self._quiet_until[kind] = monotonic() + _LOG_SECONDS
