"""Tells the operator how one plugin is doing, in its status and in the log."""

from math import inf
from time import monotonic

from supervisor.daemon.backend import Lane, Progress, Status
from supervisor.daemon.logs import plugin_logger
from supervisor.daemon.tally import Tally, TallyLog
from supervisor.data.text import printable
from supervisor.usage import Usage

_REPORT_SECONDS = 1.0


class Reporter:
    def __init__(self, lane: Lane, plugin: str, partition: int | None, total: Tally) -> None:
        """All that is committed is added to `total`."""
        self.status = Status(plugin, partition)
        self.log = plugin_logger(plugin, partition)
        self._lane, self._total, self._tally_log = lane, total, TallyLog(self.log)
        self._sent_at, self._sent = 0.0, ""

    def resume(self) -> None:
        """Go on from the stored status, if there is one."""
        self.status = self._lane.former_status() or self.status

    def enter(self, condition: str) -> None:
        self.status.condition = condition
        self.send(now=True)

    def note_error(self, reason: str) -> None:
        self.status.last_error = printable(reason[:1000])

    def complain(self, level: int, what: str, reason: str) -> None:
        self.note_error(reason)
        self.log.log(level, "%s: %s", what, self.status.last_error)

    def show_tally(self, tally: Tally) -> None:
        """Only once it is committed, or a replay would tell of it twice."""
        self._total.add(tally)
        self._tally_log.add(tally)

    def show_progress(self, progress: Progress) -> None:
        for counter in ("messages", "failures", "rejected", "gaps", "injected"):
            setattr(self.status, counter, getattr(progress, counter))
        self.status.lag = self._lane.lag(progress.position)

    def show_usage(self, usage: Usage) -> None:
        status = self.status
        status.peak_memory = max(status.peak_memory, usage.memory.maximum)
        status.peak_instructions = max(status.peak_instructions, usage.instructions.maximum)

    def send(self, now: bool = False) -> None:
        """Store the status, if it has changed."""
        self._tally_log.flush()
        if now or monotonic() > self._sent_at + _REPORT_SECONDS:
            if repr(self.status) != self._sent:
                self._lane.report(self.status)
            self._sent_at, self._sent = monotonic(), repr(self.status)

    def seconds_left(self) -> float:
        """Until `send` may have something to do."""
        return min(self._tally_log.seconds_left(), _REPORT_SECONDS if repr(self.status) != self._sent else inf)

    def close(self) -> None:
        self._tally_log.flush(now=True)
