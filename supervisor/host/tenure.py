"""A session's hold on its child: whether that lives, and how it ends."""

import copy
from abc import ABC, abstractmethod
from time import monotonic
from typing import Any

from supervisor import usage
from supervisor.errors import LimitExceeded, SandboxTerminated
from supervisor.host import launcher, outcomes, stacks
from supervisor.host.protocol import Conversation
from supervisor.host.state import StateFile
from supervisor.host.waiting import Descriptor, until

GRACE = 0.08  # seconds in which a child that is out of time may say where its script is


class Tenure(ABC):
    def __init__(self, settings: dict[str, Any], talk: Conversation) -> None:
        self.settings, self.talk = settings, talk
        self.child: launcher.ChildProcess  # once it is launched
        self.is_launched = self.is_over = False
        self._state_file: StateFile | None = None
        self._error: SandboxTerminated | None = None
        self._grace_ends = 0.0

    @abstractmethod
    async def wait(self, descriptor: Descriptor | None, deadline: float) -> None:
        """A `waiting.Wait`."""

    @abstractmethod
    def error(self) -> SandboxTerminated | None:
        """What ended the sandbox, also if the child died while nobody was talking to it."""

    def _close_pipes(self) -> None:
        self.child.close_pipes()

    async def launch(self) -> None:
        self.child = await launcher.launch(self.settings["lua"], self.wait)
        self.is_launched = True

    # Its condition

    def is_alive(self) -> bool:
        return self.is_launched and not self.is_over and not self.child.has_exited()

    def _has_died_idle(self) -> bool:
        """A call that is running finds out for itself."""
        is_idle = self.talk.request is None and not self.talk.depth
        return self.is_launched and not self.is_over and is_idle and self.child.has_exited()

    def usage(self) -> usage.Usage:
        instructions, most_instructions, memory, most_memory, output, most_output = self.talk.meters()
        process = usage.measure(self.child.pid) if self.error() is None and self.is_alive() else None
        fate = self.child.fate if self.is_launched else None
        return usage.Usage(
            usage.Meter(memory, most_memory, self.settings["memory_limit"]),
            usage.Meter(instructions, most_instructions, self.settings["instruction_limit"]),
            usage.Meter(output, most_output, self.settings["output_limit"]),
            *(process or (fate[1:] if fate else (0.0, 0))),
        )

    # Ends

    def condemn(self, error: SandboxTerminated | None) -> None:
        """Settle why the sandbox ends, unless that is settled, and kill the child. Anyone may.

        A child that is out of time is told to end itself instead, and the caller is to kill it after GRACE.
        """
        if not self.is_over:
            self._error, self.is_over = error, True
            if isinstance(error, LimitExceeded) and error.limit == "time_limit" and (page := self.child.page):
                self._grace_ends, page.watch().must_end = monotonic() + GRACE, 1
                self.child.nudge()
                return
        if self.is_launched:
            self.child.kill()

    async def end(self, cause: BaseException | None) -> BaseException:
        """End the sandbox and free all that it holds. Returns what to raise in place of `cause`."""
        is_ours = isinstance(cause, SandboxTerminated | launcher.ChildGone | launcher.Overdue)
        if self.is_launched and self.child.is_foreign:
            self.condemn(SandboxTerminated("the sandbox belongs to the process that started it, not to its fork"))
        if self.is_over or cause is None:
            is_ours = isinstance(cause, Exception)
            if not self._grace_ends:
                self.condemn(None)
        elif isinstance(cause, launcher.Overdue):
            self.condemn(self.talk.overdue())
        elif isinstance(cause, SandboxTerminated):
            self.condemn(copy.copy(cause))
        elif not isinstance(cause, launcher.ChildGone):
            self.condemn(SandboxTerminated(f"the sandbox was killed because of {type(cause).__name__} in the host"))
        try:
            if self.is_launched:
                try:
                    if self._grace_ends and isinstance(cause, Exception):
                        await until(self.child.has_exited, self.wait, self._grace_ends)
                finally:
                    if self._grace_ends:
                        self.child.kill()
                    self._close_pipes()
                if not isinstance(cause, GeneratorExit):  # a coroutine that is being closed may wait no more
                    await self.child.reap(self.wait)
        finally:
            if not self.is_over:
                self.condemn(self._death())
            if self.is_launched:
                self._add_last_words()
                self.child.let_go()
            if self._state_file is not None:
                self._state_file.release()
        return self._ended() if is_ours or cause is None else cause

    def _death(self) -> SandboxTerminated:
        claimed = self.child.page.watch().limit() if self.child.page else None
        return outcomes.death(self.child.fate or launcher.UNKNOWN_FATE, self.settings, claimed)

    def _add_last_words(self) -> None:
        error, page = self._error, self.child.page
        if isinstance(error, LimitExceeded) and page is not None and (watch := page.watch()).limit():
            error.output = error.output or watch.output()
            error.chunk, error.line, error.traceback = stacks.place(watch.stack())

    def _ended(self) -> SandboxTerminated:
        """The exception for one more use of a sandbox that is over."""
        if self._error is None:
            return SandboxTerminated("the sandbox is closed")
        error = copy.copy(self._error)
        error.index = None
        return error


def stopped(reason: str | None) -> SandboxTerminated:
    return SandboxTerminated(f"the sandbox was stopped: {reason}" if reason else "the sandbox was stopped")
