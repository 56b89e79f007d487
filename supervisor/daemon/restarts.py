"""Counts a plugin's deaths, and says how long to wait before it starts again."""

import signal
from collections.abc import Mapping

from supervisor import SandboxCrashed, SandboxError

_OUTSIDE_SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT)


class Restarts:
    """A life counts as a death from its start. Those in `timer_event` count apart: messages do not make up for them."""

    def __init__(self, settings: Mapping[str, float]) -> None:
        self._settings = settings
        self._deaths = 0
        self.timer_deaths = 0

    @property
    def in_a_row(self) -> int:
        return self._deaths + self.timer_deaths

    @property
    def is_hopeless(self) -> bool:
        return 0 < self._settings["most_deaths"] <= self.in_a_row

    def delay(self) -> float:
        doubled = self._settings["first_delay"] * 2.0 ** min(self.in_a_row - 1, 40)
        return min(doubled, self._settings["longest_delay"])

    def note_start(self) -> None:
        self._deaths += 1

    def note_progress(self) -> None:
        self._deaths = 1

    def note_timer(self, has_died: bool) -> None:
        self._deaths -= has_died
        self.timer_deaths = self.timer_deaths + 1 if has_died else 0


def is_outside_kill(error: SandboxError) -> bool:
    """No message can cause these signals; and with no signal known, the fork server was killed too."""
    return isinstance(error, SandboxCrashed) and (error.signal in _OUTSIDE_SIGNALS or "fork server" in str(error))
