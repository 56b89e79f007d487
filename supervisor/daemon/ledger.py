"""Accounts for all that a plugin has done since its last commit."""

import logging
from typing import Any

from supervisor.daemon.backend import Chunk, Commit, Progress
from supervisor.daemon.messages import Decoded
from supervisor.daemon.plugin import DONE, NOT_RUN, UNMATCHED, Fault, Plugin, json_line
from supervisor.daemon.quota import LINE_OVERHEAD
from supervisor.daemon.reporter import Reporter
from supervisor.daemon.tally import FAILURE, GAP, REJECTION, Tally
from supervisor.data.text import printable

_QUOTED_BYTES = 4096


class Ledger:
    def __init__(self, progress: Progress, reporter: Reporter) -> None:
        self.progress = progress
        self.is_dirty = False
        self._reporter, self._tally, self._bytes = reporter, Tally(), 0
        self._output: list[bytes] = []
        self._rejected: list[bytes] = []

    @property
    def memory(self) -> int:
        """About what Python spends on holding the new lines."""
        return self._bytes + 100 * (len(self._output) + len(self._rejected))

    @property
    def size(self) -> int:
        """The most that the new lines will take once they are stored."""
        return self._bytes + LINE_OVERHEAD * (len(self._output) + len(self._rejected))

    def enter_batch(self, chunk: Chunk, end: int, decoded: Decoded, outcomes: list[Any], plugin: Plugin) -> int:
        """Account for the lines before `end`, and return how far the plugin got with them."""
        _, indexes, problems = decoded
        progress, call, errors = self.progress, 0, 0
        for index, outcome in zip(indexes, outcomes, strict=True):
            if outcome == NOT_RUN and index > indexes[0]:
                end = index
                break
            if type(outcome) is Fault and not outcome.has_run:
                problems[index] = outcome.reason
                continue
            call += 1
            if outcome == UNMATCHED:
                continue
            progress.messages += 1
            if outcome != DONE:
                if isinstance(outcome, Fault):
                    problems[index] = outcome.reason
                    errors += 1
                    continue
                if outcome[0]:
                    progress.stopped_version = plugin.spec.version
                    self._reporter.complain(logging.WARNING, "stopped itself", outcome[1])
                else:
                    self.note_failure(self._place(FAILURE, chunk, index), outcome[1])
            if call in plugin.injections:
                self.emit(plugin.injections[call])
        rejected = sorted(index for index in problems if index < end)
        for index in rejected:
            self._reject(chunk, index, problems[index], plugin.spec.config["input_limit"])
        self._tally.messages += call
        self._tally.other_lines += len(rejected) - errors
        self.advance(chunk, end)
        return end

    def advance(self, chunk: Chunk, count: int) -> None:
        self.progress.position = chunk.after(count)
        self.touch()

    def touch(self) -> None:
        """Something has run that the next commit must hold."""
        self.is_dirty, self.progress.finished_version = True, None

    def emit(self, lines: list[bytes]) -> None:
        self._output += lines
        self.progress.injected += len(lines)
        self._bytes += sum(map(len, lines))

    def note_failure(self, place: str, reason: str) -> None:
        self.progress.failures += 1
        self._reporter.note_error(reason)
        self._tally.note(FAILURE, f"{place}: {reason}")

    def skip(self, chunk: Chunk, index: int, reason: str, limit: int) -> None:
        """Reject a message without running it."""
        self._tally.messages += 1
        self._reject(chunk, index, reason, limit)
        self.advance(chunk, index + 1)

    def note_gap(self, chunk: Chunk) -> None:
        if chunk.gap:
            self._reporter.log.warning("gap in the input: %s", printable(chunk.gap))
            self.progress.gaps += 1
            self._tally.note(GAP, chunk.gap)
            self._record({"gap": True, "reason": f"gap in the input: {chunk.gap}"})
            self.advance(chunk, 0)

    def as_commit(self, state: bytes | None, keep_former_state: bool) -> Commit:
        return Commit(self.progress, state, self._output, self._rejected, keep_former_state)

    def note_commit(self) -> None:
        self._reporter.show_tally(self._tally)
        self._output, self._rejected, self._tally, self._bytes, self.is_dirty = [], [], Tally(), 0, False

    def _reject(self, chunk: Chunk, index: int, reason: str, limit: int) -> None:
        line = chunk.lines[index].removesuffix(b"\r")
        quoted = (
            {"message": line} if not 0 < limit < len(line) else {"message_start": line[: min(limit, _QUOTED_BYTES)]}
        )
        self.progress.rejected += 1
        self._tally.note(REJECTION, f"{self._place(REJECTION, chunk, index)}: {reason}")
        self._record({"position": chunk.where(index), "reason": reason[:2000], **quoted})

    def _record(self, record: dict[str, Any]) -> None:
        self._rejected.append(json_line(record))
        self._bytes += len(self._rejected[-1])
        self._reporter.note_error(record["reason"])

    def _place(self, kind: str, chunk: Chunk, index: int) -> str:
        """Worked out only for the first of its kind, which is the one that is told."""
        if kind in self._tally.first:
            return ""
        return printable("at " + ", ".join(f"{key} {value}" for key, value in chunk.where(index).items()))
