"""`AsyncSandbox` and `AsyncPool`: the asyncio face."""

import asyncio
import contextvars
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from typing import IO, Any, Literal, Self, overload

from supervisor.errors import SandboxError, SandboxTerminated
from supervisor.host import jobs
from supervisor.host.awaiting import AsyncSession, in_thread
from supervisor.host.batches import Batch
from supervisor.host.faces import PoolFace, SandboxFace, closed_pool, face_for
from supervisor.host.jobs import Limits
from supervisor.host.recipe import Recipe, StrPath
from supervisor.host.session import Session
from supervisor.host.shapes import ANYTHING, R, TypeForm, shape_of
from supervisor.host.tenure import stopped
from supervisor.host.waiting import T

_NOT_YET_OPEN = "the pool is closed: open an AsyncPool with `async with` or `open()` before using it"


class AsyncSandbox(SandboxFace[AsyncSession]):
    """`Sandbox` for asyncio; open it with `async with`, or with `open`. Cancelling a call kills the child."""

    _may_enter = False  # it is open, and no `async with` has it yet

    def _begin(self, recipe: Recipe, state_file: StrPath | None) -> None:
        self._hold(AsyncSession(recipe, state_file))

    async def open(self) -> Self:
        """Start the child, and return the sandbox. The caller is to `close` it."""
        await self._keeper.open()
        self._may_enter = True
        return self

    async def __aenter__(self) -> Self:
        if not self._may_enter:
            await self.open()
        self._may_enter = False
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def call(self, name: str, *args: Any, returns: TypeForm[R] = ANYTHING, limits: Limits | None = None) -> R:
        session = self._direct
        if session is None or returns is not ANYTHING or limits is not None:
            return await self._do(jobs.call, name, args, returns, limits)
        return (await session.do(session.ask, session.talk.call_request(name, args))).value  # type: ignore[no-any-return]

    async def execute(
        self,
        code: str | bytes,
        *args: Any,
        name: str | None = None,
        returns: TypeForm[R] = ANYTHING,
        limits: Limits | None = None,
    ) -> R:
        return await self._do(jobs.execute, code, args, name, False, returns, limits)

    async def eval(
        self, expression: str | bytes, *args: Any, returns: TypeForm[R] = ANYTHING, limits: Limits | None = None
    ) -> R:
        return await self._do(jobs.execute, expression, args, None, True, returns, limits)

    @overload
    def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: Literal[False] = False, returns: TypeForm[R]
    ) -> AsyncIterator[R]: ...
    @overload
    def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: bool, returns: TypeForm[R]
    ) -> AsyncIterator[R | SandboxError]: ...
    @overload
    def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> AsyncIterator[Any]: ...
    async def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: bool = False, returns: Any = ANYTHING
    ) -> AsyncIterator[Any]:
        batcher = self._batcher(name, items, returns)
        while batch := batcher.next():
            while True:
                await self._do(jobs.run_batch, name, batch, return_exceptions)
                batcher.learn(batch)
                for outcome in batch.deliver(return_exceptions, deaths_too=self._keeper.may_restart):
                    yield outcome
                if not batch.count:
                    break

    async def read_output(self) -> bytes:
        return await self._do(Session.take_output)

    async def snapshot(self, *, only: Iterable[str] | None = None) -> bytes:
        return await self._do(Session.snapshot, only)

    async def restore(self, data: bytes) -> bool:
        return await self._do(Session.restore, data)

    async def save(self) -> None:
        await self._do(Session.save)

    async def stop(self, reason: str | None = None) -> None:
        """Kill the child now, without saving."""
        await self._keeper.give_up(stopped(reason)).stop(reason)

    async def close(self) -> None:
        keeper = self._keeper
        try:
            if keeper.may_restart and keeper.launched.is_launched:
                await keeper.session.do(asyncio.sleep, 0)  # so that calls which are waiting may still get a new child
        except BaseException:
            await self.stop()
            raise
        await keeper.give_up(None).close()

    def _do(self, job: Callable[..., Awaitable[T]], *args: Any) -> Awaitable[T]:
        keeper = self._keeper
        return keeper.session.do(keeper.run, job, *args)


class AsyncPool(PoolFace):
    """`Pool` for asyncio; open it with `async with`, or with `open`."""

    def _begin(self, read_recipe: Callable[[], Recipe]) -> None:
        self._read_recipe = read_recipe
        self._ready: deque[AsyncSession] = deque()
        self._lent: set[AsyncSession] = set()
        self._filling: asyncio.Task[None] | None = None
        self._is_open = self._needs_stock = False
        self._closings = 0

    async def __aenter__(self) -> Self:
        return await self.open()

    async def open(self) -> Self:
        """Start the children, and return the pool. The caller is to `close` it."""
        closings = self._closings
        self._recipe = await in_thread(self._read_recipe)
        try:
            if self._closings == closings:
                self._is_open = True
                await self._fill()
            if self._closings != closings:
                raise closed_pool()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def run(
        self,
        code: str | bytes,
        *args: Any,
        output: IO[bytes] | None = None,
        name: str | None = None,
        returns: TypeForm[R] = ANYTHING,
        limits: Limits | None = None,
    ) -> R:
        shape = shape_of(returns)
        session = await self._take()
        try:
            result = await session.do(session.run_once, code, args, output, name, limits)
        finally:
            self._retire(session)
        return await session.build(shape, result)

    @asynccontextmanager
    async def sandbox(self) -> AsyncIterator[AsyncSandbox]:
        session = await self._take()
        self._order_stock()
        try:
            try:
                yield face_for(AsyncSandbox, session)
            except Exception:
                if session.settings["allow_write"]:  # the script's files are flushed, as by `Pool`
                    await session.do(session.put_away)
                raise
            await session.do(session.put_away)
        finally:
            self._retire(session)

    @overload
    def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: Literal[False] = False, returns: TypeForm[R]
    ) -> AsyncIterator[R]: ...
    @overload
    def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: bool, returns: TypeForm[R]
    ) -> AsyncIterator[R | SandboxError]: ...
    @overload
    def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> AsyncIterator[Any]: ...
    async def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: bool = False, returns: Any = ANYTHING
    ) -> AsyncIterator[Any]:
        batcher = self._batcher(name, items, returns)
        idle, free = list[AsyncSession](), asyncio.Semaphore(self._size)

        async def work(batch: Batch) -> Batch:
            async with free:
                while idle and not idle[-1].is_alive():
                    self._retire(idle.pop())
                session = idle.pop() if idle else await self._take()
                try:
                    await session.do(session.run_batch, name, batch, return_exceptions)
                    await session.build(batch.builder, batch)
                finally:
                    idle.append(session)
            return batch

        running: deque[asyncio.Task[Batch]] = deque()
        try:
            while True:
                while len(running) < 2 * self._size and (batch := batcher.next()):
                    running.append(asyncio.create_task(work(batch)))
                if not running:
                    return
                batch = await running.popleft()
                batcher.learn(batch)
                for outcome in batch.deliver(return_exceptions, deaths_too=self._is_open):
                    yield outcome
                if batch.count:
                    running.appendleft(asyncio.create_task(work(batch)))
        finally:
            await _cancel(running)
            for session in idle:
                self._retire(session)

    async def close(self) -> None:
        """End every child, those in use too."""
        self._is_open, self._closings = False, self._closings + 1
        for session in (*self._ready, *self._lent):
            session.condemn(stopped(None))  # at once, in case this is cancelled
        await _cancel([self._filling] if self._filling else [])
        children = [*self._ready, *self._lent]
        self._ready.clear()
        self._lent.clear()
        await asyncio.gather(*(session.stop() for session in children))

    async def _take(self) -> AsyncSession:
        while self._is_open:
            session = self._ready.popleft() if self._ready else await self._open(warm_up=False)
            if not self._is_open:
                await session.stop()
                break
            self._lent.add(session)
            if session.is_alive():
                return session
            self._retire(session)
        raise closed_pool() if self._closings else SandboxTerminated(_NOT_YET_OPEN)

    async def _open(self, warm_up: bool) -> AsyncSession:
        session = AsyncSession(self._recipe)
        await session.open(warm_up)
        return session

    def _retire(self, session: AsyncSession) -> None:
        """Kill it now. It is reaped, and replaced, when the caller has its result; or else by `close`."""
        session.condemn(None)
        self._order_stock()

    def _order_stock(self) -> None:
        self._needs_stock = True
        if self._is_open and (self._filling is None or self._filling.done()):
            self._filling = asyncio.create_task(self._restock(), context=contextvars.Context())

    async def _restock(self) -> None:
        while self._needs_stock:
            self._needs_stock, used = False, [session for session in self._lent if session.is_over]
            await asyncio.gather(*(session.stop() for session in used))
            self._lent.difference_update(used)
            try:
                await self._fill()
            except Exception:
                pass  # a caller that finds no child ready starts one itself, and so gets the error

    async def _fill(self) -> None:
        for _ in range(self._size - len(self._ready)):
            self._ready.append(await self._open(warm_up=True))


async def _cancel(tasks: Iterable[Awaitable[Any]]) -> None:
    futures = [asyncio.ensure_future(task) for task in tasks]
    for future in futures:
        future.cancel()
    await asyncio.gather(*futures, return_exceptions=True)
