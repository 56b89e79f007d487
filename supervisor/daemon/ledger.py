"""Accounts for all that a plugin has done since its last commit."""

import logging
from typing import Any

from supervisor.daemon.backend import Commit, Progress
from supervisor.daemon.catalog import Spec
from supervisor.daemon.chunks import Chunk
from supervisor.daemon.plugin import json_line
from supervisor.daemon.quota import LINE_OVERHEAD
from supervisor.daemon.reasons import reason_of
from supervisor.daemon.reporter import Reporter
from supervisor.daemon.tally import FAILURE, GAP, REJECTION, Tally
from supervisor.data.text import printable
from supervisor.host.blocks import Digest, Fate

_QUOTED_BYTES = 4096


class Ledger:
    def __init__(self, progress: Progress, reporter: Reporter) -> None:
        self.progress = progress
        self.is_dirty = False
        self._reporter, self._tally = reporter, Tally()
        self._bytes = self.lines = 0  # of new output and rejections
        self._output: list[bytes] = []
        self._rejected: list[bytes] = []

    @property
    def memory(self) -> int:
        """About what Python spends on the new lines, at the most."""
        return self._bytes + 100 * self.lines

    @property
    def size(self) -> int:
        """The most that the new lines will take once they are stored."""
        return self._bytes + LINE_OVERHEAD * self.lines

    def enter_block(self, chunk: Chunk, first: int, digest: Digest, spec: Spec) -> None:
        """Account for what the plugin made of the lines from `first` on."""
        for note in digest.notes:
            index = first + note.line
            reason = reason_of(note, chunk.lines[index], spec)
            if note.fate == Fate.HAS_STOPPED:
                self.progress.stopped_version = spec.version
                self._reporter.complain(logging.WARNING, "stopped itself", reason)
            elif note.fate == Fate.HAS_FAILED:
                self._note_failure(self._place(FAILURE, chunk, index), reason)
            else:
                self._reject(chunk, index, reason, spec.config["input_limit"])
                self._tally.other_lines += note.fate < Fate.HAS_RAISED
        self.progress.messages += digest.matched
        self._tally.messages += digest.matched + digest.unmatched
        self._emit(digest)
        self.advance(chunk, first + digest.done)

    def enter_timer(self, digest: Digest, spec: Spec) -> None:
        for note in digest.notes:
            self._note_failure("timer_event raised", reason_of(note, b"", spec))
        self._emit(digest)
        self.touch()

    def advance(self, chunk: Chunk, count: int) -> None:
        self.progress.position = chunk.after(count)
        self.touch()

    def touch(self) -> None:
        """Something has run that the next commit must hold."""
        self.is_dirty, self.progress.finished_version = True, None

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
        if self.progress.input:  # these two say whether the daemon's own input held messages
            self._tally.messages = self._tally.other_lines = 0
        self._reporter.show_tally(self._tally)
        self._output, self._rejected, self._tally, self.is_dirty = [], [], Tally(), False
        self._bytes = self.lines = 0

    def _emit(self, digest: Digest) -> None:
        if digest.injected:
            self._output.append(digest.lines)
            self.progress.injected += digest.injected
            self._bytes, self.lines = self._bytes + len(digest.lines), self.lines + digest.injected

    def _note_failure(self, place: str, reason: str) -> None:
        self.progress.failures += 1
        self._reporter.note_error(reason)
        self._tally.note(FAILURE, f"{place}: {reason}")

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
        self._bytes, self.lines = self._bytes + len(self._rejected[-1]), self.lines + 1
        self._reporter.note_error(record["reason"])

    def _place(self, kind: str, chunk: Chunk, index: int) -> str:
        """Worked out only for the first of its kind, which is the one that is told."""
        if kind in self._tally.first:
            return ""
        return printable("at " + ", ".join(f"{key} {value}" for key, value in chunk.where(index).items()))
