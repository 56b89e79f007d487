"""Supervises one plugin on one partition, in a thread of its own: starts each life, and keeps it fed."""

import logging
import threading
from time import monotonic

from supervisor import SandboxError
from supervisor.daemon.backend import Backend, Chunk, LaneLost, Status, StoreError
from supervisor.daemon.catalog import Broken, Spec
from supervisor.daemon.life import Failed, Life, Post
from supervisor.daemon.plugin import describe
from supervisor.daemon.policy import Policy
from supervisor.daemon.reporter import Reporter
from supervisor.daemon.restarts import Restarts

_IDLE_SECONDS = (0.01, 0.2)  # the shortest and the longest wait for more input
_SETTLED_SECONDS = 10  # a plugin that has lived this long, and has nothing to do, is no longer dying
_GRACE_SECONDS = 10  # to end in, beyond the last message and the final timer


class Worker(threading.Thread):
    def __init__(
        self, entry: Spec | Broken, partition: int, token: str, backend: Backend, policy: Policy, is_json: bool
    ) -> None:
        super().__init__(name=f"plugin-{entry.name}-{partition}", daemon=True)
        self.entry, self.token = entry, token  # the daemon changes `entry` when the plugin's files change
        self.tried = entry  # the latest entry that was started, or refused
        self.is_lost = False
        self.fatal: BaseException | None = None
        self._backend = backend
        self._leaving = threading.Event()
        self._patience = 0.0
        self._time_limit = entry.config["time_limit"] or _GRACE_SECONDS if isinstance(entry, Spec) else 0
        self._farewell: tuple[str, bool] = ("down", False)
        self._lane = backend.lane(entry.name, partition, token, self._leaving)
        self._reporter = Reporter(self._lane, entry.name, partition if backend.is_partitioned else None)
        self._post = Post(self._lane, is_json, self._reporter, Restarts(policy.restarts))
        self._life: Life | None = None

    @property
    def status(self) -> Status:
        return self._reporter.status

    def leave(self, condition: str, fire_timer: bool) -> None:
        """Commit and end, soon. Call this again until it has."""
        if not self._leaving.is_set():
            self._farewell = condition, fire_timer
            self._patience = monotonic() + _GRACE_SECONDS + 2 * self._time_limit
            self._leaving.set()
        elif monotonic() > self._patience and self._life:
            self._life.plugin.sandbox.stop("it did not finish in time")  # what it had not committed is replayed later

    def mark_removed(self) -> None:
        """For a worker that had already ended when its plugin was removed."""
        try:
            self._reporter.enter("removed")
        except LaneLost:
            pass  # the partition's next owner has its own view

    def run(self) -> None:
        try:
            self._reporter.resume()
            self._reporter.enter(self._supervise())
        except LaneLost:
            self.is_lost = True
        except BaseException as error:
            self.fatal = error
        finally:
            self._lane.close()

    def _supervise(self) -> str:
        """Returns the condition to be left in."""
        reporter, restarts = self._reporter, self._post.restarts
        if isinstance(self.entry, Broken):
            self._lane.load()  # so that it is owed the input from here on, once it is mended
            reporter.complain(logging.ERROR, "cannot start", self.entry.reason)
            return "failed"
        self._spec = self.entry
        while True:
            try:
                return self._live()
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

    def _live(self) -> str:
        progress, state = self._lane.load()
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

    def _work(self, life: Life) -> str:
        chunk: Chunk | None = None
        done, born, idle, ticker = 0, monotonic(), _IDLE_SECONDS[0], self._post.ticker
        while not self._leaving.is_set():
            if self.entry != self.tried:
                self._reload(life)
            if chunk is None or done == len(chunk.lines):
                is_ending = self._backend.is_ending()  # asked first, or the last lines could slip in between
                chunk, done = self._lane.read(self._spec.config["input_limit"]), 0
                if chunk is None and is_ending:
                    life.finish(again=False)
                    return "finished"
                if chunk is not None:
                    life.ledger.note_gap(chunk)
            if chunk is not None:
                done, idle = life.process(chunk, done), _IDLE_SECONDS[0]
                if life.has_stopped_itself:
                    life.commit()
                    return "stopped"
            if ticker.take():
                life.fire_timer(shutdown=False)
            life.commit_if_due()
            self._reporter.send()
            if chunk is None:
                if error := life.plugin.sandbox.error:
                    raise error
                if not life.ledger.is_dirty and monotonic() > born + _SETTLED_SECONDS:
                    self._post.restarts.note_progress()
                self._leaving.wait(min(idle, ticker.seconds_left()))
                idle = min(2 * idle, _IDLE_SECONDS[1])
        condition, fire_timer = self._farewell
        if fire_timer:
            life.finish(again=True)
        elif life.ledger.is_dirty:
            life.commit()
        return condition

    def _reload(self, life: Life) -> None:
        """Move to the new version, or say why the old one stays."""
        entry = self.entry
        try:
            if isinstance(entry, Broken):
                raise Failed(entry.reason)
            if entry != self._spec:
                life.replace(entry)
                self._spec = entry
                self._reporter.log.info("reloaded")
                life.begin_version()
        except Failed as error:
            self._reporter.complain(logging.ERROR, "keeps running its former version", str(error))
        self.tried = entry
