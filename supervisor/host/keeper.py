"""`restart=True`: which session a sandbox has now.

A session serves one child. Its successor takes over its turn, so calls that were waiting keep their order, and each
finds out only once it has the turn which session is to serve it.
"""

from collections.abc import Awaitable, Callable
from typing import Any, Generic, TypeVar

from supervisor.errors import SandboxError, SandboxTerminated
from supervisor.host import forks
from supervisor.host.launcher import ChildGone
from supervisor.host.session import Session
from supervisor.host.waiting import T

S = TypeVar("S", bound=Session)


class Keeper(Generic[S]):
    def __init__(self, session: S) -> None:
        self.session = self._former = session
        self.restarts = 0
        self.may_restart = session.may_restart
        self._ending: SandboxTerminated | None = None
        self._observer: Callable[[Session], None] | None = None

    @property
    def launched(self) -> S:
        """The same, or while its child is being launched, the one before."""
        session = self.session
        return session if session.is_launched else self._former

    async def open(self) -> None:
        """A sandbox that never started is not started again."""
        try:
            await self.session.attend(type(self.session).open)
        except BaseException:
            if self.session.is_over:
                self.give_up(None)
            raise

    async def run(self, job: Callable[..., Awaitable[T]], *args: Any) -> T:
        """`job(session, *args)`, for a caller who has the turn. A call from a host function gets no new child."""
        session = self.session
        if self.may_restart and not session.jobs:
            forks.notice()
            if session.is_over or not session.child.is_waiting():
                session = await self._restart(session)
        return await session.attend(job, *args)

    def observe(self, observer: Callable[[Session], None] | None) -> None:
        """For a profile: `observer` gets the session, and each later one once it has started."""
        if observer is not None:
            if self._observer is not None:
                raise SandboxError("the sandbox is being profiled already")
            observer(self.launched)
        self._observer = observer

    def give_up(self, ending: SandboxTerminated | None) -> S:
        """From now on no child is started. Returns the last session, for the caller to end. Anyone may."""
        self._ending, self.may_restart = ending, False
        session = self.session
        session.may_restart = False
        return session

    async def _restart(self, former: S) -> S:
        ending = await former.end(ChildGone())
        if not former.is_end_known:
            former.is_end_known = True
            former.logger.warning("restarting a sandbox that ended between calls: %s", ending)
        self._former = former
        self.session = session = former.successor()
        try:
            if not self.may_restart:  # `give_up` came meanwhile, and may have seen the former
                session.may_restart = False
                session.condemn(self._ending)
                raise await session.end(None)
            await session.attend(type(session).open)
        except BaseException:
            if self.may_restart or not session.is_launched:
                self.session = former  # whose error still says why there is no child
            raise
        self.restarts += 1
        if observer := self._observer:
            observer(session)
        return session
