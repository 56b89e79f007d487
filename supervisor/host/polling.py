"""Whether to spin on a pipe before blocking on it. runtime/core/link.c does the same at the other end.

Waking a sleeping core costs far more than most calls do, so a wait spins first: a few bare reads, and then reads with a
yield between them, in case the other end needs this very core.

Spinning is paid for out of a credit, which each wait adds to. When the credit runs out, because the other end is slow
or other programs have the cores, waits block at once, and the short ones among them fill it again. So no more than
about half of the time that is spent on waiting is spent spinning, and a burst of calls can sit out a hiccup.
"""

import os
from contextlib import suppress
from os import sched_yield
from time import monotonic

from supervisor.walls.libc import libc

_BARE_READS = range(10)
_GAIN = 50e-6  # for each wait that spins
_LONGEST_SPIN = 2e-3  # and the credit that ends a rest
_SHORT_WAIT = 1e-3
_MOST_CREDIT, _MOST_DEBT = 8e-3, 10e-3
_LEAST_PATIENCE, _MOST_PATIENCE = 4, 256


class Poller:
    """For a wait: add one to `waits`, and unless `is_resting` try `bare_reads`. If they bring nothing, call `begin`,
    and read after each `pause` for as long as it returns True. Then call `caught`; or block, and call `woke`."""

    __slots__ = (
        "_began",
        "_credit",
        "_patience",
        "_pid",
        "_shared",
        "_since",
        "_yields",
        "bare_reads",
        "is_resting",
        "waits",
    )

    def __init__(self, pid: int) -> None:
        self.is_resting = True  # the first waits are for a start, which is slow and needs the cores
        self.bare_reads = _BARE_READS
        self.waits = 0  # that are not yet in the credit
        self._pid, self._credit = pid, 0.0
        self._began = self._since = 0.0  # the wait, and the part of it that is not yet paid for
        self._yields = 0  # in this wait
        self._shared, self._patience = 0, _LEAST_PATIENCE  # waits in a row that one yield ended, and how many may be

    def begin(self) -> None:
        if not self.is_resting:
            self._credit = min(self._credit + _GAIN * self.waits, _MOST_CREDIT)
        if self.waits > 1:
            self._shared, self._patience = 0, _LEAST_PATIENCE
        self._began = self._since = monotonic()
        self.waits = self._yields = 0

    def pause(self) -> bool:
        if self.is_resting or self._since > self._began + _LONGEST_SPIN:
            return False
        sched_yield()
        self._yields += 1
        since, self._since = self._since, monotonic()
        self._credit = max(self._credit - (self._since - since), -_MOST_DEBT)
        self.is_resting = self._credit <= 0
        return True

    def woke(self) -> None:
        if self.is_resting and (waited := monotonic() - self._since) < _SHORT_WAIT:
            self._credit += waited
            self.is_resting = self._credit < _LONGEST_SPIN

    def caught(self) -> None:
        """If one yield brings the reply time after time, both ends take turns on one core. The kernel is slow to see
        that, since each wakes the other where it runs itself."""
        self._shared = self._shared + 1 if self._yields == 1 else 0
        if self._yields > 2:
            self.bare_reads = _BARE_READS
        if self._shared >= self._patience:
            self._shared, self._patience = 0, min(2 * self._patience, _MOST_PATIENCE)
            self.bare_reads = _BARE_READS if move_away(self._pid) else range(0)  # on one core they bring nothing


def move_away(pid: int) -> bool:
    """Have a process leave this core. False if it may run on no other. Its affinity stays as it was."""
    with suppress(OSError):
        cores = os.sched_getaffinity(pid)
        if not (others := cores - {libc.sched_getcpu()}):
            return False
        try:
            os.sched_setaffinity(pid, others)
        finally:
            os.sched_setaffinity(pid, cores)
    return True
