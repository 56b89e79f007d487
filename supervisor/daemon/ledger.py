"""Accounts for all that a plugin has done since its last commit."""

import logging
from typing import Any

from supervisor.daemon.backend import Chunk, Commit, Progress
from supervisor.daemon.messages import Decoded
from supervisor.daemon.plugin import DONE, NOT_RUN, UNMATCHED, Fault, Plugin, json_line
from supervisor.daemon.reporter import Reporter

_QUOTED_BYTES = 4096


class Ledger:
    def __init__(self, progress: Progress, reporter: Reporter) -> None:
        self.progress = progress
        self.is_dirty = False
        self.pending_bytes = 0  # with what Python spends on holding them
        self._reporter = reporter
        self._output: list[bytes] = []
        self._rejected: list[bytes] = []

    def enter_batch(self, chunk: Chunk, end: int, decoded: Decoded, outcomes: list[Any], plugin: Plugin) -> int:
        """Account for the lines before `end`, and return how far the plugin got with them."""
        _, indexes, problems = decoded
        progress, call = self.progress, 0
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
                    continue
                self._enter_refusal(outcome[0], outcome[1], plugin.spec.version)
            if call in plugin.injections:
                self.emit(plugin.injections[call])
        for index in sorted(problems):
            if index < end:
                self.reject(chunk, index, problems[index], plugin.spec.config["input_limit"])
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
        self.pending_bytes += sum(map(len, lines)) + 100 * len(lines)

    def reject(self, chunk: Chunk, index: int, reason: str, limit: int) -> None:
        line = chunk.lines[index].removesuffix(b"\r")
        quoted = (
            {"message": line} if not 0 < limit < len(line) else {"message_start": line[: min(limit, _QUOTED_BYTES)]}
        )
        self.progress.rejected += 1
        self._record({"position": chunk.where(index), "reason": reason[:2000], **quoted})

    def note_gap(self, chunk: Chunk) -> None:
        if chunk.gap:
            self._reporter.log.warning("gap in the input: %s", chunk.gap)
            self.progress.gaps += 1
            self._record({"gap": True, "reason": f"gap in the input: {chunk.gap}"})
            self.advance(chunk, 0)

    def as_commit(self, state: bytes | None, keep_former_state: bool) -> Commit:
        return Commit(self.progress, state, self._output, self._rejected, keep_former_state)

    def note_commit(self) -> None:
        self._output, self._rejected, self.pending_bytes, self.is_dirty = [], [], 0, False

    def _enter_refusal(self, is_stop: bool, text: str, version: str) -> None:
        """For a status other than 0. The message's injections stand."""
        if is_stop:
            self.progress.stopped_version = version
            self._reporter.complain(logging.WARNING, "stopped itself", text)
        else:
            self.progress.failures += 1
            self._reporter.status.last_error = text

    def _record(self, record: dict[str, Any]) -> None:
        self._rejected.append(json_line(record))
        self.pending_bytes += len(self._rejected[-1]) + 100
        self._reporter.note_error(record["reason"])
