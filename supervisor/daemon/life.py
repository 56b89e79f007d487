"""One life of a plugin: from its last commit until its sandbox ends.

All that a plugin does is provisional until a commit, which stores its state, its position and its new output
together. The next life replays what was not committed. So nothing is done twice in what is stored, and a death costs
only time.
"""

import logging
from dataclasses import dataclass, field
from functools import partial
from itertools import accumulate, islice
from math import inf
from time import monotonic

from supervisor import ConfinementError, SandboxError, SandboxTerminated
from supervisor.daemon import notices
from supervisor.daemon.backend import Lane, Progress
from supervisor.daemon.catalog import Spec
from supervisor.daemon.chunks import Chunk
from supervisor.daemon.intake import Intake
from supervisor.daemon.ledger import Ledger
from supervisor.daemon.pacing import CommitPace, Ticker
from supervisor.daemon.plugin import ENOUGH_TO_COMMIT, Plugin, describe
from supervisor.daemon.quota import Quota
from supervisor.daemon.reporter import Reporter
from supervisor.daemon.restarts import Restarts, is_outside_kill
from supervisor.daemon.suspects import Suspects

_REJECTION_BYTES = 2200  # of a record, beside the line that it quotes


class Failed(Exception):
    """Trying again would not help."""


def start_plugin(spec: Spec, state: bytes | None, payload: bytes, logger: logging.Logger, is_json: bool) -> Plugin:
    """Raises Failed if the plugin is at fault, and another SandboxError if the machine is."""
    warnings: list[str] = []  # some slips in a config show only beside its template
    try:
        with notices.gathering(warnings):
            return Plugin(spec, state, payload, logger, is_json)
    except SandboxError as error:
        if isinstance(error, ConfinementError) or is_outside_kill(error):
            raise
        raise Failed(describe(error, spec.filename)) from None
    finally:
        spec.warner.say(warnings)


@dataclass
class Post:
    """A plugin's place on a partition: all that one life hands on to the next."""

    lane: Lane
    is_json: bool
    reporter: Reporter
    restarts: Restarts
    intake: Intake
    quota: Quota
    suspects: Suspects = field(default_factory=Suspects)
    ticker: Ticker = field(default_factory=Ticker)


class Life:
    """Any method raises a SandboxError if the sandbox has died."""

    def __init__(self, post: Post, spec: Spec, progress: Progress, state: bytes | None) -> None:
        self.ledger = Ledger(progress, post.reporter)
        self._post, self._pace = post, CommitPace()
        self._has_succeeded = False
        self.plugin = self._start(spec, state)

    @property
    def has_stopped_itself(self) -> bool:
        return self.ledger.progress.stopped_version == self.plugin.spec.version

    @property
    def owes_final_timer(self) -> bool:
        return self.plugin.has_timer and self.ledger.progress.finished_version != self.plugin.spec.version

    def has_room(self) -> bool:
        """Whether its quota lets it go on. If not, all is committed."""
        if self._room() <= 0:
            if self.ledger.is_dirty:
                self.commit()
            self._post.quota.measure()
        return self._room() > 0

    def begin_version(self) -> None:
        self._post.reporter.status.condition = "running"
        self._pace = CommitPace()
        self.ledger.progress.is_private |= self.plugin.spec.has_grants
        self._post.ticker.set(self.plugin.spec.config["ticker_interval"] if self.plugin.has_timer else 0)
        if self.plugin.dropped_state:
            self.commit(keep_former_state=True)
        self._post.reporter.send(now=True)

    def replace(self, spec: Spec) -> None:
        """Move to another version with the present state. If this raises Failed, the old one goes on."""
        successor = self._start(spec, self.commit())
        self.plugin.sandbox.stop()
        self.plugin = successor
        self._post.suspects.forget_all()

    def process(self, chunk: Chunk, first: int) -> int:
        """Work on the lines from `first` on, and return how far that got."""
        suspects, end = self._post.suspects, chunk.count
        suspect = suspects.next_in(chunk, first)
        if suspect > first or suspect == end:
            reached = self._run(chunk, first, suspect)
            if reached == suspect < end:
                self.commit()  # so that one more death replays nothing else
            return reached
        if verdict := suspects.verdict(chunk, first):
            self.ledger.skip(chunk, first, verdict, self.plugin.spec.config["input_limit"])
        else:
            self._run(chunk, first, first + 1)
        self.commit()
        suspects.forget(chunk, first)
        return first + 1

    def fire_timer(self, shutdown: bool) -> None:
        ledger, restarts = self.ledger, self._post.restarts
        if ledger.is_dirty and (shutdown or restarts.timer_deaths):
            self.commit()
        try:
            ledger.enter_timer(self.plugin.timer(shutdown), self.plugin.spec)
        except SandboxTerminated:
            restarts.note_timer(has_died=True)
            raise
        restarts.note_timer(has_died=False)

    def finish(self, again: bool) -> None:
        """Fire the final timer. Unless `again`, not if it was the last thing committed: exactly once holds for it."""
        if self.owes_final_timer or (again and self.plugin.has_timer):
            if self.has_room():
                self.fire_timer(shutdown=True)
                self.ledger.progress.finished_version = self.plugin.spec.version
            else:
                self._post.reporter.log.warning("its final timer is not fired, since its quota is used up")
        if self.ledger.is_dirty:
            self.commit()

    def seconds_to_commit(self, is_idle: bool) -> float:
        ledger = self.ledger
        return self._pace.seconds_left(is_idle, ledger.lines > 0) if ledger.is_dirty else inf

    def commit_if_due(self) -> None:
        """For when there is no input at hand; else `process` sees to it."""
        if self._is_commit_due(is_idle=True):
            self.commit()

    def commit(self, keep_former_state: bool = False) -> bytes | None:
        """Returns the state."""
        began, state = monotonic(), self._snapshot()
        self._store(began, state, keep_former_state)
        return state

    def end(self) -> None:
        self._post.reporter.show_usage(self.plugin.sandbox.usage)
        self.plugin.sandbox.stop()

    def _is_commit_due(self, is_idle: bool) -> bool:
        return self.seconds_to_commit(is_idle) <= 0 or self.ledger.memory > ENOUGH_TO_COMMIT

    def _snapshot(self) -> bytes | None:
        if not self.plugin.spec.config["preserve_data"]:
            return None
        state, self.ledger.progress.payload = self.plugin.snapshot()
        return state

    def _store(self, began: float, state: bytes | None, keep_former_state: bool = False) -> None:
        """The rest of a commit. It asks nothing of the child, which may have gone on."""
        reporter = self._post.reporter
        self._post.lane.commit(self.ledger.as_commit(state, keep_former_state))
        size = self.ledger.size
        self.ledger.note_commit()
        self._post.quota.note_commit(size)
        if self._has_succeeded:
            self._post.restarts.note_progress()
        self._pace.note_commit(began, has_lines=size > 0)
        reporter.show_usage(self.plugin.sandbox.usage)
        reporter.show_progress(self.ledger.progress)
        reporter.send(now=True)

    def _start(self, spec: Spec, state: bytes | None) -> Plugin:
        kept = state if spec.config["preserve_data"] else None
        is_json = self._post.is_json or bool(spec.input)
        return start_plugin(spec, kept, self.ledger.progress.payload, self._post.reporter.log, is_json)

    def _room(self) -> float:
        return self._post.quota.room() - self.ledger.size

    def _run(self, chunk: Chunk, first: int, end: int) -> int:
        share = self._room() / 2  # one for injections and one for rejections, so only the last message can overshoot
        if len(chunk.data) + _REJECTION_BYTES * (end - first) >= share:
            worst = accumulate(len(line) + _REJECTION_BYTES for line in islice(chunk.lines, first, end))
            end = next((index for index, size in enumerate(worst, first + 1) if size >= share), end)
        if first == end:
            self.ledger.advance(chunk, end)
            return end
        # A commit that is due is stored while the child works on these lines, which the ledger does not hold yet.
        meanwhile = partial(self._store, monotonic(), self._snapshot()) if self._is_commit_due(is_idle=False) else None
        try:
            digest = self.plugin.process(chunk.block(first, end), share, meanwhile)
        except SandboxTerminated as error:
            if error.index is not None and not is_outside_kill(error):
                self._post.suspects.blame(chunk, first + error.index, describe(error))
            raise
        self._has_succeeded |= digest.matched + digest.unmatched > 0
        self.ledger.enter_block(chunk, first, digest, self.plugin.spec)
        return first + digest.done
