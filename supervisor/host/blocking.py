"""A session that waits by blocking its thread, or under gevent its greenlet."""

import threading
from collections.abc import Callable, Coroutine
from os import getpid
from time import monotonic
from types import CoroutineType
from typing import Any, Self

from supervisor import ipc
from supervisor.errors import SandboxError, SandboxTerminated
from supervisor.host import forks
from supervisor.host.launcher import ChildGone
from supervisor.host.protocol import BatchResults, Question
from supervisor.host.recipe import Recipe, StrPath
from supervisor.host.session import Session
from supervisor.host.tenure import stopped
from supervisor.host.waiting import Descriptor, T, finish, wait_by_blocking
from supervisor.ipc import Returned


class BlockingSession(Session):
    def __init__(self, recipe: Recipe, state_file: StrPath | None = None) -> None:
        super().__init__(recipe, state_file)
        self._renew_lock()

    def turn(self) -> threading.RLock:
        """The lock of whoever is talking to the child."""
        if self._pid != getpid() or self._identify is not threading.get_ident:
            self._renew_lock()
        return self._lock

    def _renew_lock(self) -> None:
        """A fork may inherit a lock that is held. And one from before gevent's patches takes all greenlets for one."""
        forks.notice()
        self._lock, self._pid, self._identify = threading.RLock(), getpid(), threading.get_ident

    def share_turn(self, other: Self) -> None:
        self._lock = other.turn()

    def do(self, job: Callable[..., Coroutine[Any, Any, T]], *args: Any) -> T:
        with self.turn():
            return finish(job(*args))

    def stop(self, reason: str | None = None) -> None:
        """Anyone may."""
        self.condemn(stopped(reason))
        if self.is_launched:
            finish(self.child.reap(self.wait))
        self._end_if_idle(lambda: True, None)

    def close(self) -> None:
        with self.turn():
            try:
                finish(self.put_away())
            finally:
                finish(self.end(None))

    def discard(self) -> None:
        """For a sandbox that nobody else holds: kill the child, and leave reaping it to the fork server."""
        self.condemn(None)
        if self.is_launched:
            self.child.let_go()
            self._close_pipes()

    def is_alive(self) -> bool:
        if super().is_alive():
            return True
        self.error()  # which frees what the sandbox holds
        return False

    def error(self) -> SandboxTerminated | None:
        if self._has_died_idle():
            self._end_if_idle(self._has_died_idle, ChildGone())
        return self._error

    def _end_if_idle(self, is_due: Callable[[], bool], cause: Exception | None) -> None:
        lock = self.turn()
        if lock.acquire(blocking=False):  # else the call that is running cleans up
            try:
                if is_due():
                    finish(self.end(cause))
            finally:
                lock.release()

    async def wait(self, descriptor: Descriptor | None, deadline: float) -> None:
        await wait_by_blocking(descriptor, deadline)

    async def offload(self, action: Callable[[], T]) -> T:
        return action()

    async def ask(self, *args: Any, **keywords: Any) -> Any:
        return self.exchange(*args, **keywords)

    def exchange(
        self,
        request: ipc.Message,
        results: BatchResults | None = None,
        extra: tuple[float, int] | None = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> Any:
        child, talk = self.child, self.talk
        with self.turn():
            if self.is_over:
                raise finish(self.end(None))
            frame = talk.begin(request, results, extra)
            try:
                if meanwhile:
                    child.write(frame, talk.deadline)
                    frame, began = b"", monotonic()
                    meanwhile()
                    talk.deadline += monotonic() - began
                while True:
                    while (step := talk.receive(child.exchange(frame, talk.deadline))) is None:
                        frame = b""
                    if type(step) is not Question:
                        break
                    try:
                        result = step.function(*step.args)
                        if type(result) is CoroutineType:
                            result.close()
                            raise TypeError(f"host function {step.name!r} is a coroutine, which needs an AsyncSandbox")
                    except Exception as error:
                        frame = talk.answer(step, None, error)
                    else:
                        frame = talk.answer(step, result)
            except BaseException as cause:
                # Whatever cut the exchange short, Ctrl-C included, the child is now out of step.
                ending = finish(self.end(cause))
                if ending is cause:
                    raise
                raise ending from None
        if type(step) is not Returned and isinstance(step, SandboxError):
            try:
                raise step
            finally:
                del step  # or the traceback would keep the sandbox alive through this frame
        return step
