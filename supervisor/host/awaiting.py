"""A session that waits on the event loop, and never blocks it. A thread does what needs files or other programs."""

import asyncio
import contextvars
import inspect
from collections.abc import Awaitable, Callable, Generator, Mapping
from contextlib import suppress
from math import inf
from time import monotonic
from typing import Any, Self

from supervisor import ipc
from supervisor.errors import SandboxError, SandboxTerminated
from supervisor.host import forks
from supervisor.host.launcher import ChildGone, Overdue
from supervisor.host.protocol import BatchResults, Question
from supervisor.host.session import Session
from supervisor.host.tenure import GRACE, stopped
from supervisor.host.waiting import Descriptor, T, finish, wait_by_blocking

_GLANCE = 0.005  # seconds that `error` may spend on asking how a child died, since a property cannot be awaited


class _Turn(asyncio.Lock):
    """The right to make a request. Each running host function has one of its own, for its calls back in."""

    is_open = True


_turns: contextvars.ContextVar[Mapping[int, _Turn]] = contextvars.ContextVar("turns")  # by id of the own turn


class AsyncSession(Session):
    _own_turn: _Turn | None = None
    _was_opened = False
    _wake: Callable[[], None] | None = None  # ends the present wait on a pipe

    async def open(self, warm_up: bool = False) -> None:
        if self._was_opened:
            raise SandboxError("a sandbox can be opened only once")
        self._was_opened, self._own_turn = True, self._own_turn or _Turn()
        await super().open(warm_up)

    def share_turn(self, other: Self) -> None:
        self._own_turn = other._own_turn

    def turn(self) -> _Turn:
        if self._own_turn is None:
            raise SandboxError("open an AsyncSandbox with `async with` or `open()` before using it")
        turn = _turns.get({}).get(id(self._own_turn))
        return turn if turn is not None and turn.is_open else self._own_turn

    async def do(self, job: Callable[..., Awaitable[T]], *args: Any) -> T:
        async with self.turn():
            return await job(*args)

    async def stop(self, reason: str | None = None) -> None:
        """Anyone may."""
        self.condemn(stopped(reason))
        await self.end(None)

    async def close(self) -> None:
        if self._own_turn is not None:
            try:
                await self.do(self.put_away)
            finally:
                await self.end(None)

    def error(self) -> SandboxTerminated | None:
        if not self._has_died_idle():
            return self._error
        with suppress(OSError):
            finish(self.child.learn_fate(wait_by_blocking, _GLANCE))
        return self._death()

    async def wait(self, descriptor: Descriptor | None, deadline: float) -> None:
        await _Watch(descriptor, False, deadline)

    async def offload(self, action: Callable[[], T]) -> T:
        return await in_thread(action)

    async def ask(
        self,
        request: ipc.Message,
        results: BatchResults | None = None,
        extra: tuple[float, int] | None = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> Any:
        if self.is_over:
            raise await self.end(None)
        forks.notice()
        child, talk = self.child, self.talk
        frame: bytes | memoryview | None = talk.begin(request, results, extra)
        try:
            while True:
                while frame and (frame := child.write_some(frame)):
                    if monotonic() > talk.deadline:
                        raise Overdue
                    await self._pipe(child.requests, writing=True)
                data = await self._read()
                if data == b"":
                    raise ChildGone
                step = talk.receive(data or b"")
                if type(step) is Question:
                    frame = await self._answer(step)
                elif step is not None:
                    break
        except BaseException as cause:
            ending = await self.end(cause)
            if ending is cause:
                raise
            raise ending from None
        if isinstance(step, SandboxError):
            raise step
        return step

    async def _answer(self, question: Question) -> bytes:
        turn, result, failure = _Turn(), None, None
        token = _turns.set({**_turns.get({}), id(self._own_turn): turn})
        try:
            result = self._find_module(question) if question.is_ours else question.function(*question.args)
            if inspect.isawaitable(result):
                result = await self._in_time(result, question.deadline)
        except Exception as error:
            failure = error
        finally:
            _turns.reset(token)
            turn.is_open = False
        async with turn:  # calls that the function started and did not wait for
            if self.is_over:
                raise ChildGone
            return self.talk.answer(question, result, failure)

    async def _find_module(self, question: Question) -> Any:
        """The application's `modules` are asked on the loop, as its host functions are. Files are read in a thread."""
        answer = self.blueprint.modules.ask(*question.args)
        if inspect.isawaitable(answer):
            answer = await answer
        return await asyncio.to_thread(question.function, *question.args, answer)

    async def _in_time(self, work: Awaitable[T], deadline: float) -> T:
        """At the deadline the child is killed, whatever `work` makes of being cancelled."""
        if deadline == inf:
            return await work
        loop = asyncio.get_running_loop()
        async with asyncio.timeout(None) as timeout:

            def expire() -> None:
                self.condemn(self.talk.overdue())
                loop.call_later(GRACE, self.child.kill)
                timeout.reschedule(loop.time())

            timer = loop.call_later(deadline - monotonic(), expire)
            try:
                return await work
            finally:
                timer.cancel()

    async def _read(self) -> bytes | None:
        """Other tasks run before each read, so this spins only through the loop."""
        replies, poller = self.child.replies, self.child.poller
        poller.waits += 1
        data = None
        if not poller.is_resting:
            await asyncio.sleep(0)
            if data := replies.read(ipc.READ_SIZE):
                return data
        poller.begin()
        while data is None and poller.pause():
            if (data := replies.read(ipc.READ_SIZE)) is None:
                await asyncio.sleep(0)
        if data is not None:
            poller.caught()
            return data
        await self._pipe(replies, writing=False)
        poller.woke()
        return replies.read(ipc.READ_SIZE)

    async def _pipe(self, pipe: Descriptor, writing: bool) -> None:
        """Wait until `pipe` is ready, the deadline has passed, or the sandbox is being ended."""
        watch = _Watch(pipe, writing, self.talk.deadline)
        self._wake = watch.end
        await watch

    def _close_pipes(self) -> None:
        if self._wake is not None and not self.child.is_foreign:
            self._wake()  # the loop must let go of a descriptor before it is closed
        super()._close_pipes()


class _Watch:
    """One wait, for a descriptor or a deadline."""

    __slots__ = ("_number", "_timer", "_unwatch", "_woken")

    def __init__(self, descriptor: Descriptor | None, writing: bool, deadline: float) -> None:
        loop = asyncio.get_running_loop()
        self._woken, self._number = loop.create_future(), None if descriptor is None else descriptor.fileno()
        watch, self._unwatch = (
            (loop.add_writer, loop.remove_writer) if writing else (loop.add_reader, loop.remove_reader)
        )
        if self._number is not None:
            watch(self._number, self.end)
        self._timer = loop.call_later(deadline - monotonic(), self.end) if deadline < inf else None

    def end(self) -> None:
        if self._number is not None:
            self._unwatch(self._number)
        if self._timer is not None:
            self._timer.cancel()
        self._number = self._timer = None
        if not self._woken.done():
            self._woken.set_result(None)

    def __await__(self) -> Generator[Any, None, None]:
        try:
            yield from self._woken.__await__()
        finally:
            self._woken.cancel()
            self.end()


async def in_thread(action: Callable[[], T]) -> T:
    """Even when cancelled this waits for `action`, so that no write outlasts the lock on its file."""
    task = asyncio.ensure_future(asyncio.to_thread(action))
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        await asyncio.gather(task, return_exceptions=True)
        raise
