"""How either end waits for its pipe: it polls briefly, since waking a sleeping core costs more than most calls do."""

from os import sched_yield
from time import monotonic

SPIN_SECONDS = 200e-6
_LONG_WAIT = 2e-3
_LOST_TURN = 1e-3  # a yield this long gave the core to a program that kept it
_MOST_LOST_TURNS, _REST = 3, 0.5


class Poller:
    """Stops polling while it does not pay: after a long wait, and while other programs keep the cores busy."""

    __slots__ = ("_lost_turns", "_rest_until", "_untimed", "_was_quick")

    def __init__(self) -> None:
        self._was_quick = True
        self._lost_turns = 0.0  # a recent count, which fades
        self._rest_until = 0.0
        self._untimed = 0  # yields until the next that is timed

    def pause(self, began: float) -> bool:
        """Yield the core and return True; or return False, if the wait that `began` then should block."""
        now = monotonic()
        if now > began + SPIN_SECONDS or not self._was_quick or now < self._rest_until:
            return False
        if self._untimed:  # the reply may be waiting, so most yields are followed by nothing
            self._untimed -= 1
            sched_yield()
            return True
        sched_yield()
        self._untimed = 7
        self._lost_turns = self._lost_turns * 0.95 + (monotonic() > now + _LOST_TURN)
        if self._lost_turns > _MOST_LOST_TURNS:
            self._lost_turns, self._rest_until = 0.0, now + _REST
        return True

    def woke(self, began: float) -> None:
        self._was_quick = monotonic() < began + _LONG_WAIT
