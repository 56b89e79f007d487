"""Whether to spin on a pipe before blocking on it. runtime/core/link.c does the same at the other end.

Waking a sleeping core costs more than most calls do, so a wait spins briefly first. That is wasted when the other end
is slow, or has no core to run on because other programs have them. So each spin that fails is followed by a rest, a
number of waits that block at once; rests double while spins fail, and halve while they succeed. A spin never yields: on
a busy machine that gives away a whole time slice.
"""

SPIN_SECONDS = 150e-6
LONGEST_REST = 256


class Poller:
    __slots__ = ("rest", "resting")

    def __init__(self) -> None:
        self.rest = 0  # after the next spin that fails
        self.resting = 0  # waits that are left of the present rest

    def failed(self) -> None:
        self.resting, self.rest = self.rest, min(2 * self.rest + 1, LONGEST_REST)
