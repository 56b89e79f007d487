"""Supervises one plugin on one partition, in a thread of its own: starts each life, and keeps it fed."""

import logging
import threading
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

from supervisor import SandboxError
from supervisor.daemon import chains
from supervisor.daemon.backend import Backend, LaneLost, Status, StoreError
from supervisor.daemon.catalog import Broken, Entry, Pending, Spec
from supervisor.daemon.chunks import Chunk
from supervisor.daemon.intake import Intake
from supervisor.daemon.life import Failed, Life, Post
from supervisor.daemon.plugin import describe
from supervisor.daemon.policy import Policy
from supervisor.daemon.quota import Quota
from supervisor.daemon.reporter import Reporter
from supervisor.daemon.restarts import Restarts
from supervisor.daemon.tally import Tally

_IDLE_SECONDS = (0.01, 0.2)  # the shortest and the longest wait, where no bell will tell of more input
_SETTLED_SECONDS = 10  # a plugin that has lived this long, and has nothing to do, is no longer dying
_GRACE_SECONDS = 10  # to end in, beyond the last message and the final timer


@dataclass(frozen=True)
class Removed:
    """A plugin that went while no worker was running it. All that is left to do is to say so."""

    name: str


class Worker(threading.Thread):
    def __init__(
        self,
        entry: Entry | Removed,
        partition: int,
        token: str,
        backend: Backend,
        policy: Policy,
        is_json: bool,
        tally: Tally,
        on_end: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(name=f"plugin-{entry.name}-{partition}", daemon=True)
        self.entry, self.token = entry, token
        self.source = ""  # the plugin whose output it is reading
        self.is_over = False
        self.tried = entry  # the latest entry that was started, or refused
        self.is_lost = False
        self.fatal: BaseException | None = None
        self._backend, self._policy, self._on_end = backend, policy, on_end
        self._complete_source = ""  # a plugin that will write no more
        self._leaving = threading.Event()
        self._left_at = 0.0
        self._farewell: tuple[str, bool] = ("down", False)
        self._lane = lane = backend.lane(entry.name, partition, token, self._leaving)
        self._reporter = reporter = Reporter(lane, entry.name, partition if backend.is_partitioned else None, tally)
        quota = Quota(lane, policy.quota_of(entry.name))
        self._post = Post(lane, is_json, reporter, Restarts(policy.restarts), Intake(lane, reporter), quota)
        self._life: Life | None = None

    @property
    def status(self) -> Status:
        return self._reporter.status

    def assign(self, entry: Entry) -> None:
        """The plugin's files may have changed."""
        if entry is not self.entry:
            former, self.entry = self.entry, entry
            if entry != former:
                self._lane.bell.set()

    def note_complete(self, source: str) -> None:
        if source != self._complete_source:
            self._complete_source = source
            self._lane.bell.set()

    def wake_if_dead(self) -> None:
        if (life := self._life) and life.plugin.has_exited():
            self._lane.bell.set()

    def leave(self, condition: str, fire_timer: bool) -> None:
        """Commit and end, soon. Call this again until it has."""
        if not self._leaving.is_set():
            self._farewell, self._left_at = (condition, fire_timer), monotonic()
            self._leaving.set()
            self._lane.bell.set()
        elif self._life:
            plugin = self._life.plugin
            if monotonic() > self._left_at + _GRACE_SECONDS + 2 * (plugin.spec.config["time_limit"] or _GRACE_SECONDS):
                plugin.sandbox.stop("it did not finish in time")  # what it had not committed is replayed later

    def run(self) -> None:
        try:
            self._reporter.resume()
            self._reporter.enter(self._supervise())
        except LaneLost:
            self.is_lost = True
        except BaseException as error:
            self.fatal = error
        finally:
            self._reporter.close()
            self._lane.close()
            self.is_over = True
            self._on_end()

    def _supervise(self) -> str:
        """Returns the condition to be left in."""
        reporter, restarts = self._reporter, self._post.restarts
        if isinstance(self.entry, Broken | Pending):
            self._lane.load()  # so that it is owed the input from here on, whenever it starts
        while isinstance(entry := self.entry, Pending):
            reporter.enter("starting")
            if self._leaving.wait(_IDLE_SECONDS[0]):
                return self._farewell[0]
        self.tried = entry
        if isinstance(entry, Removed):
            return "removed"
        if isinstance(entry, Broken):
            reporter.complain(logging.ERROR, "cannot start", entry.reason)
            return "failed"
        self._spec = entry
        while True:
            try:
                if condition := self._live():
                    return condition
                continue
            except StoreError:
                raise
            except Failed as error:
                reporter.complain(logging.ERROR, "cannot start", str(error))
                return "failed"
            except SandboxError as error:
                reporter.complain(logging.WARNING, "died", describe(error))
            if restarts.is_hopeless:
                reporter.log.error("failed: it died %d times in a row; it keeps its position", restarts.in_a_row)
                return "failed"
            reporter.enter("restarting")
            if self._leaving.wait(restarts.delay()):
                return self._farewell[0]
            self.status.restarts += 1

    def _live(self) -> str | None:
        """The condition to be left in; or None, to begin again on another input."""
        self.source = self._spec.input
        progress, state = self._lane.load(self.source)
        self._reporter.show_progress(progress)
        if progress.stopped_version == self._spec.version:
            return "stopped"
        self._post.restarts.note_start()
        self._life = life = Life(self._post, self._spec, progress, state)
        try:
            life.begin_version()
            return self._work(life)
        finally:
            life.end()

    def _work(self, life: Life) -> str | None:
        chunk: Chunk | None = None
        has_room = True
        done, born, idle, ticker = 0, monotonic(), _IDLE_SECONDS[0], self._post.ticker
        while self._is_wanted():
            if self.entry is not self.tried and self._reload(life):
                return None
            # Asked first, or the last lines could slip in between.
            is_ending = self._backend.is_ending() and self.source in ("", self._complete_source)
            if has_read := (chunk is None or done == chunk.count) and (has_room or is_ending):
                chunk, done = self._post.intake.read(self._spec.config["input_limit"]), 0
                if chunk is not None and not self._admit(life, chunk):
                    return "failed"
            has_room = life.has_room()
            if is_ending and (condition := self._end(life, chunk, has_room)):
                return condition
            if not has_room and self._lane.pause():
                chunk = None
            self._show_condition(life, has_room)
            if chunk is not None and has_room:
                done, idle = life.process(chunk, done), _IDLE_SECONDS[0]
                if life.has_stopped_itself:
                    life.commit()
                    return "stopped"
            if ticker.seconds_left() <= 0 and (error := life.plugin.sandbox.error):
                raise error  # the tick is kept for the next life
            if ticker.take() and life.has_room():
                life.fire_timer(shutdown=False)
            if chunk is None or not has_room:
                life.commit_if_due()
            self._reporter.send()
            if chunk is None or not has_room:
                if not life.ledger.is_dirty and monotonic() > born + _SETTLED_SECONDS:
                    self._post.restarts.note_progress()
                if error := life.plugin.sandbox.error:
                    raise error
                is_waiting_for_input = has_read and has_room and self._post.intake.obstacle is None
                patience = self._lane.patience() if is_waiting_for_input else 0
                chores = ticker.seconds_left(), life.seconds_to_commit(is_idle=True), self._reporter.seconds_left()
                self._lane.bell.wait(min(patience or idle, *chores))
                idle = min(2 * idle, _IDLE_SECONDS[1])
        condition, fire_timer = self._farewell
        if fire_timer:
            life.finish(again=True)
        elif life.ledger.is_dirty:
            life.commit()
        return condition

    def _is_wanted(self) -> bool:
        """Whatever rings the bell after this is not missed."""
        self._lane.bell.clear()
        return not self._leaving.is_set()

    def _admit(self, life: Life, chunk: Chunk) -> bool:
        """The catalog knows only the grants that plugins have now, and output outlasts them."""
        if self.source and self._lane.is_input_private():
            if not self._policy.lets_read(self._spec.name, self.source):
                life.commit()
                self._reporter.complain(logging.ERROR, "failed", chains.refusal(self._spec.name, self.source))
                return False
            life.ledger.progress.is_private = True
        life.ledger.note_gap(chunk)
        return True

    def _end(self, life: Life, chunk: Chunk | None, has_room: bool) -> str | None:
        """For when no more input will come, and so nothing is waited for: the condition to end in, if it is time."""
        intake = self._post.intake
        if chunk is None and intake.obstacle is None and (has_room or not life.owes_final_timer):
            life.finish(again=False)
            return "finished"
        if not has_room:
            self._show_condition(life, has_room)
            return "paused"
        if intake.is_stuck:
            life.commit()
            return "failed"
        return None

    def _show_condition(self, life: Life, has_room: bool) -> None:
        reporter, quota = self._reporter, self._post.quota
        condition = "paused" if not has_room else "waiting" if self._post.intake.obstacle else "running"
        if not has_room:
            reporter.show_progress(life.ledger.progress)  # its lag grows
        if condition != self.status.condition:
            if not has_room:
                reason = f"its output has reached its quota ({quota.used} of {quota.limit} bytes); move some away"
                reporter.complain(logging.WARNING, "paused", reason)
            elif self.status.condition == "paused":
                reporter.log.info("goes on: its output is below its quota again")
            reporter.enter(condition)

    def _reload(self, life: Life) -> bool:
        """Move to the new version, or say why the old one stays. Returns whether it has another input."""
        entry, former = self.entry, self.tried
        try:
            if isinstance(entry, Broken) and entry != former:
                raise Failed(entry.reason)
            if isinstance(entry, Spec) and entry not in (former, self._spec):
                life.replace(entry)
                self._spec = entry
                self._reporter.log.info("reloaded")
                life.begin_version()
        except Failed as error:
            self._reporter.complain(logging.ERROR, "keeps running its former version", str(error))
        self.tried = entry
        if self._spec.input == self.source:
            return False
        self._post.restarts.note_progress()
        return True
