"""Supervises one plugin on one partition, in a thread of its own.

All that a plugin does is provisional until a commit, which stores its state, its position and its new output
together. A *life* runs from the last commit until the sandbox dies; the next life replays what was not committed.
So nothing is done twice in what is stored, and a death costs only time.
"""

import logging
import signal
import threading
from collections import Counter
from collections.abc import Hashable
from math import inf
from time import monotonic
from typing import Any

from supervisor import ConfinementError, LuaError, SandboxCrashed, SandboxError, SandboxTerminated
from supervisor.daemon import messages
from supervisor.daemon.backend import Backend, Chunk, Commit, LaneLost, Progress, Status, StoreError
from supervisor.daemon.catalog import Broken, Spec
from supervisor.daemon.logs import plugin_logger
from supervisor.daemon.plugin import DONE, ENOUGH_TO_COMMIT, NOT_RUN, UNMATCHED, Fault, Plugin, describe, json_line
from supervisor.daemon.policy import Policy
from supervisor.data.text import printable

_COMMIT_SECONDS = 1.0
_COMMIT_SHARE = 10  # commits are this many times their own length apart, at least
_IDLE_SECONDS = (0.01, 0.2)  # the shortest and the longest wait for more input
_SETTLED_SECONDS = 10  # a plugin that has lived this long, and has nothing to do, is no longer dying
_GRACE_SECONDS = 10  # to end in, beyond the last message and the final timer
_OUTSIDE_SIGNALS = (signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT)
_QUOTED_BYTES = 4096


class _Failed(Exception):
    """Trying again would not help."""


class Worker(threading.Thread):
    def __init__(
        self, entry: Spec | Broken, partition: int, token: str, backend: Backend, policy: Policy, is_json: bool
    ) -> None:
        super().__init__(name=f"plugin-{entry.name}-{partition}", daemon=True)
        self.entry, self.token = entry, token  # the daemon changes `entry` when the plugin's files change
        self.status = Status(entry.name, partition if backend.is_partitioned else None)
        self.tried = entry  # the latest entry that was started, or refused
        self.is_lost = False
        self.fatal: BaseException | None = None
        self._backend, self._restarts, self._is_json = backend, policy.restarts, is_json
        self._leaving = threading.Event()
        self._patience = 0.0
        self._time_limit = entry.config["time_limit"] or _GRACE_SECONDS if isinstance(entry, Spec) else 0
        self._farewell: tuple[str, bool] = ("down", False)
        self._lane = backend.lane(entry.name, partition, token, self._leaving)
        self._log = plugin_logger(entry.name, self.status.partition)
        self._kills: Counter[Hashable] = Counter()  # by message
        self._reasons: dict[Hashable, str] = {}
        self._deaths = self._timer_deaths = 0  # in a row
        self._reported: tuple[float, Any] = (0.0, None)
        # Of the present life:
        self._plugin: Plugin
        self._progress: Progress
        self._output: list[bytes] = []
        self._rejected: list[bytes] = []
        self._pending_bytes = 0
        self._is_dirty = self._has_succeeded = False
        self._commit_at, self._tick_at = 0.0, inf

    def leave(self, condition: str, fire_timer: bool) -> None:
        """Commit and end, soon. Call this again until it has."""
        if not self._leaving.is_set():
            self._farewell = condition, fire_timer
            self._patience = monotonic() + _GRACE_SECONDS + 2 * self._time_limit
            self._leaving.set()
        elif monotonic() > self._patience and hasattr(self, "_plugin"):
            self._plugin.sandbox.stop("it did not finish in time")  # what it had not committed is replayed later

    def mark_removed(self) -> None:
        """For a worker that had already ended when its plugin was removed."""
        self.status.condition = "removed"
        try:
            self._report(now=True)
        except LaneLost:
            pass  # the partition's next owner has its own view

    def run(self) -> None:
        try:
            if former := self._lane.former_status():
                self.status = former
            self.status.condition = self._supervise()
            self._report(now=True)
        except LaneLost:
            self.is_lost = True
        except BaseException as error:
            self.fatal = error
        finally:
            self._lane.close()

    def _supervise(self) -> str:
        """Returns the condition to be left in."""
        if isinstance(self.entry, Broken):
            self._lane.load()  # so that it is owed the input from here on, once it is mended
            self._complain(logging.ERROR, "cannot start", self.entry.reason)
            return "failed"
        self._spec = self.entry
        while True:
            try:
                return self._live()
            except StoreError:
                raise
            except _Failed as error:
                self._complain(logging.ERROR, "cannot start", str(error))
                return "failed"
            except SandboxError as error:
                self._complain(logging.WARNING, "died", describe(error))
            deaths = self._deaths + self._timer_deaths
            if 0 < self._restarts["most_deaths"] <= deaths:
                self._log.error("failed: it died %d times in a row; it keeps its position", deaths)
                return "failed"
            self.status.condition = "restarting"
            self._report(now=True)
            delay = self._restarts["first_delay"] * 2 ** min(deaths - 1, 40)
            if self._leaving.wait(min(delay, self._restarts["longest_delay"])):
                return self._farewell[0]
            self.status.restarts += 1

    def _live(self) -> str:
        self._progress, state = self._lane.load()
        self._output, self._rejected, self._pending_bytes = [], [], 0
        self._is_dirty = self._has_succeeded = False
        self._show_progress()
        if self._progress.stopped_version == self._spec.version:
            return "stopped"
        self._deaths += 1  # until shown otherwise
        self._plugin = self._start(self._spec, state)
        try:
            self._begin_version()
            return self._work()
        finally:
            self._show_usage()
            self._plugin.sandbox.stop()

    def _start(self, spec: Spec, state: bytes | None) -> Plugin:
        try:
            return Plugin(spec, state if spec.config["preserve_data"] else None, self._progress.payload, self._log)
        except SandboxError as error:
            if isinstance(error, ConfinementError) or _is_outside_kill(error):
                raise
            raise _Failed(describe(error)) from None

    def _begin_version(self) -> None:
        self.status.condition = "running"
        self._commit_at = 0.0  # the first progress is committed at once
        self._tick_at = min(self._tick_at, monotonic() + (self._spec.config["ticker_interval"] or inf))  # across deaths
        if self._plugin.dropped_state:
            self._commit(keep_former_state=True)
        self._report(now=True)

    def _work(self) -> str:
        chunk: Chunk | None = None
        done, born, idle = 0, monotonic(), _IDLE_SECONDS[0]
        while not self._leaving.is_set():
            if self.entry != self.tried:
                self._reload()
            if chunk is None or done == len(chunk.lines):
                is_ending = self._backend.is_ending()  # asked first, or the last lines could slip in between
                chunk, done = self._lane.read(self._spec.config["input_limit"]), 0
                if chunk is None and is_ending:
                    self._finish(again=False)
                    return "finished"
                if chunk is not None:
                    self._note_gap(chunk)
            if chunk is not None:
                done, idle = self._process(chunk, done), _IDLE_SECONDS[0]
                if self._progress.stopped_version == self._spec.version:
                    self._commit()
                    return "stopped"
            interval = self._spec.config["ticker_interval"] if self._plugin.has_timer else 0
            if interval and monotonic() >= self._tick_at:
                self._tick_at = max(self._tick_at + interval, monotonic() + interval / 2)
                self._fire_timer(shutdown=False)
            if self._is_dirty and (monotonic() >= self._commit_at or self._pending_bytes > ENOUGH_TO_COMMIT):
                self._commit()
            self._report()
            if chunk is None:
                if error := self._plugin.sandbox.error:
                    raise error
                if not self._is_dirty and monotonic() > born + _SETTLED_SECONDS:
                    self._deaths = 1
                self._leaving.wait(min(idle, self._tick_at - monotonic()) if interval else idle)
                idle = min(2 * idle, _IDLE_SECONDS[1])
        condition, fire_timer = self._farewell
        if fire_timer:
            self._finish(again=True)
        elif self._is_dirty:
            self._commit()
        return condition

    def _reload(self) -> None:
        """Move to the new version with the present state, or say why the old one stays."""
        entry = self.entry
        try:
            if isinstance(entry, Broken):
                raise _Failed(entry.reason)
            if entry != self._spec:
                successor = self._start(entry, self._commit())
                self._plugin.sandbox.stop()
                self._plugin, self._spec = successor, entry
                self._kills.clear()
                self._log.info("reloaded")
                self._begin_version()
        except _Failed as error:
            self._complain(logging.ERROR, "keeps running its former version", str(error))
        self.tried = entry

    # Messages

    def _process(self, chunk: Chunk, first: int) -> int:
        """Work on the lines from `first` on, and return how far that got."""
        end = len(chunk.lines)
        suspect = next((i for i in range(first, end) if chunk.identity(i) in self._kills), end) if self._kills else end
        if suspect > first or suspect == end:
            reached = self._run(chunk, first, suspect)
            if reached == suspect < end:
                self._commit()  # so that one more death replays nothing else
            return reached
        identity = chunk.identity(first)
        if self._kills[identity] < 2:
            self._run(chunk, first, first + 1)
        else:
            self._reject(chunk, first, f"it killed the plugin twice: {self._reasons[identity]}")
            self._advance(chunk, first + 1)
        self._commit()
        del self._kills[identity], self._reasons[identity]
        return first + 1

    def _run(self, chunk: Chunk, first: int, end: int) -> int:
        batch, indexes, problems = messages.decode(chunk.lines[first:end], first, self._is_json, self._spec.config)
        progress, plugin = self._progress, self._plugin
        try:
            outcomes = plugin.process(batch) if batch else []
        except SandboxTerminated as error:
            if error.index is not None and not _is_outside_kill(error):
                identity = chunk.identity(indexes[error.index])
                self._kills[identity] += 1
                self._reasons[identity] = describe(error)
            raise
        call = 0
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
            if outcome != DONE and not self._weigh(outcome, index, problems):
                continue
            if call in plugin.injections:
                self._emit(plugin.injections[call])
        self._has_succeeded |= bool(outcomes)
        for index in sorted(problems):
            if index < end:
                self._reject(chunk, index, problems[index])
        self._advance(chunk, end)
        return end

    def _weigh(self, outcome: Any, index: int, problems: dict[int, str]) -> bool:
        """Account for anything but plain success. Returns whether the message's injections stand."""
        if isinstance(outcome, Fault):
            problems[index] = outcome.reason
            return False
        if outcome[0]:
            self._progress.stopped_version = self._spec.version
            self._complain(logging.WARNING, "stopped itself", outcome[1])
        else:
            self._progress.failures += 1
            self.status.last_error = outcome[1]
        return True

    def _advance(self, chunk: Chunk, count: int) -> None:
        self._progress.position, self._progress.finished_version = chunk.after(count), None
        self._is_dirty = True

    def _emit(self, lines: list[bytes]) -> None:
        self._output += lines
        self._progress.injected += len(lines)
        self._pending_bytes += sum(map(len, lines)) + 100 * len(lines)

    def _reject(self, chunk: Chunk, index: int, reason: str) -> None:
        line = chunk.lines[index].removesuffix(b"\r")
        limit = self._spec.config["input_limit"]
        quoted = (
            {"message": line} if not 0 < limit < len(line) else {"message_start": line[: min(limit, _QUOTED_BYTES)]}
        )
        self._progress.rejected += 1
        self._record({"position": chunk.where(index), "reason": reason[:2000], **quoted})

    def _note_gap(self, chunk: Chunk) -> None:
        if chunk.gap:
            self._log.warning("gap in the input: %s", chunk.gap)
            self._progress.gaps += 1
            self._record({"gap": True, "reason": f"gap in the input: {chunk.gap}"})
            self._advance(chunk, 0)

    def _record(self, record: dict[str, Any]) -> None:
        self._rejected.append(json_line(record))
        self._pending_bytes += len(self._rejected[-1]) + 100
        self.status.last_error = printable(record["reason"][:1000])

    # Timers and commits

    def _fire_timer(self, shutdown: bool) -> None:
        if self._is_dirty and (shutdown or self._timer_deaths):
            self._commit()
        try:
            self._emit(self._plugin.timer(shutdown))
        except LuaError as error:
            self._progress.failures += 1
            self._complain(logging.WARNING, "timer_event raised", describe(error))
        except SandboxTerminated:
            self._deaths, self._timer_deaths = self._deaths - 1, self._timer_deaths + 1
            raise
        self._timer_deaths, self._is_dirty, self._progress.finished_version = 0, True, None

    def _finish(self, again: bool) -> None:
        """Fire the final timer. Unless `again`, not if it was the last thing committed: exactly once holds for it."""
        if self._plugin.has_timer and (again or self._progress.finished_version != self._spec.version):
            self._fire_timer(shutdown=True)
            self._progress.finished_version = self._spec.version
        if self._is_dirty:
            self._commit()

    def _commit(self, keep_former_state: bool = False) -> bytes | None:
        began, state = monotonic(), None
        if self._spec.config["preserve_data"]:
            state, self._progress.payload = self._plugin.snapshot()
        self._lane.commit(Commit(self._progress, state, self._output, self._rejected, keep_former_state))
        self._output, self._rejected, self._pending_bytes, self._is_dirty = [], [], 0, False
        if self._has_succeeded:
            self._deaths = 1
        self._commit_at = monotonic() + max(_COMMIT_SECONDS, _COMMIT_SHARE * (monotonic() - began))
        self._show_usage()
        self._show_progress()
        self._report(now=True)
        return state

    # Status

    def _complain(self, level: int, what: str, reason: str) -> None:
        self.status.last_error = printable(reason[:1000])
        self._log.log(level, "%s: %s", what, self.status.last_error)

    def _show_progress(self) -> None:
        for counter in ("messages", "failures", "rejected", "gaps", "injected"):
            setattr(self.status, counter, getattr(self._progress, counter))
        self.status.lag = self._lane.lag(self._progress.position)

    def _show_usage(self) -> None:
        usage, status = self._plugin.sandbox.usage, self.status
        status.peak_memory = max(status.peak_memory, usage.memory.maximum)
        status.peak_instructions = max(status.peak_instructions, usage.instructions.maximum)

    def _report(self, now: bool = False) -> None:
        when, what = self._reported
        if now or monotonic() > when + _COMMIT_SECONDS:
            if repr(self.status) != what:
                self._lane.report(self.status)
            self._reported = monotonic(), repr(self.status)


def _is_outside_kill(error: SandboxError) -> bool:
    """No message can cause these signals; and with no signal known, the fork server was killed too."""
    return isinstance(error, SandboxCrashed) and (error.signal in _OUTSIDE_SIGNALS or "fork server" in str(error))
