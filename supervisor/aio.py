"""`AsyncSandbox` and `AsyncPool`: the asyncio face."""

import asyncio
import contextvars
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager
from typing import IO, Any, Self

from supervisor.host.awaiting import AsyncSession, in_thread
from supervisor.host.batches import Batch, Batcher
from supervisor.host.faces import PoolFace, SandboxFace, closed_pool, face_for
from supervisor.host.protocol import check_function_name
from supervisor.host.recipe import Recipe, StrPath
from supervisor.host.session import stopped


class AsyncSandbox(SandboxFace[AsyncSession]):
    """`Sandbox` for asyncio; open it with `async with`. Cancelling a call kills the child."""

    def _begin(self, recipe: Recipe, state_file: StrPath | None) -> None:
        self._session = AsyncSession(recipe, state_file)

    async def __aenter__(self) -> Self:
        await self._session.open()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def call(self, name: str, *args: Any) -> Any:
        session = self._session
        return (await session.do(session.ask, session.talk.call_request(name, args))).value

    async def execute(self, code: str | bytes, *args: Any, name: str | None = None) -> Any:
        session = self._session
        return (await session.do(session.ask, session.execute_request(code, args, name))).value

    async def eval(self, expression: str | bytes, *args: Any) -> Any:
        session = self._session
        return (await session.do(session.ask, session.execute_request(expression, args, None, expression=True))).value

    async def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> AsyncIterator[Any]:
        check_function_name(name)
        session, batcher = self._session, Batcher(items, self._session.config)
        while batch := batcher.next():
            while True:
                await session.do(session.run_batch, name, batch, return_exceptions)
                batcher.learn(batch)
                for outcome in batch.deliver(return_exceptions, deaths_too=False):
                    yield outcome
                if not batch.count:
                    break

    async def read_output(self) -> bytes:
        return await self._session.do(self._session.take_output)

    async def snapshot(self) -> bytes:
        return await self._session.do(self._session.snapshot)

    async def restore(self, data: bytes) -> bool:
        return await self._session.do(self._session.restore, data)

    async def save(self) -> None:
        await self._session.do(self._session.save)

    async def stop(self, reason: str | None = None) -> None:
        """Kill the child now, without saving."""
        await self._session.stop(reason)

    async def close(self) -> None:
        await self._session.close()


class AsyncPool(PoolFace):
    """`Pool` for asyncio; open it with `async with`."""

    def _begin(self, read_recipe: Callable[[], Recipe]) -> None:
        self._read_recipe = read_recipe
        self._ready: deque[AsyncSession] = deque()
        self._lent: set[AsyncSession] = set()
        self._filling: asyncio.Task[None] | None = None
        self._is_open = False

    async def __aenter__(self) -> Self:
        self._recipe = await in_thread(self._read_recipe)
        self._is_open = True
        try:
            await self._fill()
        except BaseException:
            await self.close()
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def run(self, code: str | bytes, *args: Any, output: IO[bytes] | None = None) -> Any:
        session = await self._take()
        try:
            return await session.run_once(code, args, output)
        finally:
            self._retire(session)

    @asynccontextmanager
    async def sandbox(self) -> AsyncIterator[AsyncSandbox]:
        session = await self._take()
        try:
            yield face_for(AsyncSandbox, session)
            await session.do(session.put_away)
        finally:
            self._retire(session)

    async def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> AsyncIterator[Any]:
        check_function_name(name)
        batcher = Batcher(items, self._config, is_shared=True)
        idle, free = list[AsyncSession](), asyncio.Semaphore(self._size)

        async def work(batch: Batch) -> Batch:
            async with free:
                while idle and not idle[-1].is_alive():
                    self._retire(idle.pop())
                session = idle.pop() if idle else await self._take()
                try:
                    await session.run_batch(name, batch, return_exceptions)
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
        self._is_open = False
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
        raise closed_pool()

    async def _open(self, warm_up: bool) -> AsyncSession:
        session = AsyncSession(self._recipe)
        await session.open(warm_up)
        return session

    def _retire(self, session: AsyncSession) -> None:
        """Kill it now. It is reaped, and replaced, when the caller has its result; or else by `close`."""
        session.condemn(None)
        if self._is_open and (self._filling is None or self._filling.done()):
            self._filling = asyncio.create_task(self._restock(), context=contextvars.Context())

    async def _restock(self) -> None:
        while used := [session for session in self._lent if session.is_over]:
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
