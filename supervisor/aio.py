"""`AsyncSandbox` and `AsyncPool`: the asyncio face. Calls wait on the event loop.

A thread is used only to start a fork server and to read or write a state file.
"""

import asyncio
import contextvars
import functools
import inspect
import logging
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from io import FileIO
from math import inf
from time import monotonic
from typing import IO, Any, Self

from supervisor import ipc
from supervisor.errors import SandboxError, SandboxTerminated
from supervisor.host.batches import Batch, Batcher
from supervisor.host.launcher import ChildGone, Overdue
from supervisor.host.protocol import Question, check_function_name
from supervisor.host.session import Job, Script, Session, Step, StrPath, T, stopped
from supervisor.host.settings import settings_of
from supervisor.host.startup import Functions
from supervisor.pool import closed_error, pool_size
from supervisor.templates.template import Template


class _Turn(asyncio.Lock):
    """The right to make a request. Each running host function has one of its own, for its calls back in."""

    is_open = True


_turns: contextvars.ContextVar[Mapping[int, _Turn]] = contextvars.ContextVar("turns")  # by id of the sandbox


class AsyncSandbox(Session):
    """`Sandbox` for asyncio; open it with `async with`. Cancelling a call kills the child."""

    _own_turn: _Turn | None = None
    _wake: Callable[[], None] | None = None  # ends the present wait on a pipe

    async def __aenter__(self) -> Self:
        if self._own_turn is not None:
            raise SandboxError("a sandbox can be opened only once")
        self._own_turn = _Turn()
        try:
            await self._drive(self._opening())
        except BaseException:
            self._end(None)
            raise
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def call(self, name: str, *args: Any) -> Any:
        return (await self._ask(self._talk.call_request(name, args))).value

    async def execute(self, code: str | bytes, *args: Any, name: str | None = None) -> Any:
        return (await self._ask(self._execute_request(code, args, name))).value

    async def eval(self, expression: str | bytes, *args: Any) -> Any:
        return (await self._ask(self._execute_request(expression, args, None, expression=True))).value

    async def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> AsyncIterator[Any]:
        check_function_name(name)
        batcher = Batcher(items, self._config)
        while batch := batcher.next():
            while True:
                await self._run_batch(name, batch, return_exceptions)
                batcher.learn(batch)
                for outcome in batch.deliver(return_exceptions, deaths_too=False):
                    yield outcome
                if not batch.items:
                    break

    async def read_output(self) -> bytes:
        return await self._do(self._taking_output())

    async def snapshot(self) -> bytes:
        return await self._do(self._snapshotting())

    async def restore(self, data: bytes) -> bool:
        return await self._do(self._restoring(data))

    async def save(self) -> None:
        await self._do(self._saving())

    async def stop(self, reason: str | None = None) -> None:
        """Kill the child now, without saving."""
        await self._finish(stopped(reason))

    async def close(self) -> None:
        if self._own_turn is None:
            return
        try:
            await self._do(self._closing())
        finally:
            await self._finish(None)

    async def _finish(self, error: SandboxTerminated | None) -> None:
        self._condemn(error)
        try:
            if self._is_launched and not self._child.has_exited():
                await asyncio.sleep(0.001)  # most are gone by then, so that reaping does not hold up the loop
        finally:
            self._end(None)

    def _end(self, cause: BaseException | None) -> BaseException:
        if self._wake is not None:
            self._wake()  # the loop must let go of a descriptor before it is closed
        return super()._end(cause)

    def _turn(self) -> _Turn:
        if self._own_turn is None:
            raise SandboxError("open an AsyncSandbox with `async with` before using it")
        turn = _turns.get({}).get(id(self))
        return turn if turn is not None and turn.is_open else self._own_turn

    async def _ask(self, request: ipc.Message, results: list[Any] | None = None) -> Any:
        async with self._turn():
            return await self._exchange(request, results, None)

    async def _do(self, job: Job[T]) -> T:
        async with self._turn():
            return await self._drive(job)

    async def _run_batch(self, name: str, batch: Batch, keep_going: bool) -> None:
        started = monotonic()
        try:
            if batch.items:
                await self._ask(batch.request(name, keep_going), batch.outcomes)
        except SandboxTerminated as error:
            batch.note_death(error)
        batch.seconds = monotonic() - started

    async def _drive(self, job: Job[T]) -> T:
        try:
            step = next(job)
            while True:
                try:
                    waiting = (
                        self._exchange(step.request, None, step.extra) if isinstance(step, Step) else _in_thread(step)
                    )
                    result = await waiting
                except BaseException as error:
                    step = job.throw(error)
                else:
                    step = job.send(result)
        except StopIteration as done:
            return done.value  # type: ignore[no-any-return]

    async def _exchange(self, request: ipc.Message, results: list[Any] | None, extra: tuple[float, int] | None) -> Any:
        if self._is_over:
            raise self._end(None)
        child, talk = self._child, self._talk
        frame: bytes | memoryview | None = talk.begin(request, results, extra)
        try:
            while True:
                while frame and (frame := child.write_some(frame)):
                    await self._ready(child.requests, writing=True)
                await self._ready(child.replies, writing=False)
                data = child.replies.read(ipc.READ_SIZE)
                if data == b"":
                    raise ChildGone
                step = talk.receive(data or b"")
                if type(step) is Question:
                    frame = await self._answer(step)
                elif step is not None:
                    break
        except BaseException as cause:
            ending = self._end(cause)
            if ending is cause:
                raise
            raise ending from None
        if isinstance(step, SandboxError):
            raise step
        return step

    async def _answer(self, question: Question) -> bytes:
        turn, result, failure = _Turn(), None, None
        token = _turns.set({**_turns.get({}), id(self): turn})
        try:
            result = question.function(*question.args)
            if inspect.isawaitable(result):
                result = await result
        except Exception as error:
            failure = error
        finally:
            _turns.reset(token)
            turn.is_open = False
        async with turn:  # calls that the function started and did not wait for
            return self._talk.answer(question, result, failure)

    async def _ready(self, pipe: FileIO, writing: bool) -> None:
        """Wait until `pipe` is ready, the deadline has passed, or the sandbox is being ended."""
        loop, descriptor, deadline = asyncio.get_running_loop(), pipe.fileno(), self._talk.deadline
        if writing and monotonic() > deadline:
            raise Overdue
        watch, unwatch = (loop.add_writer, loop.remove_writer) if writing else (loop.add_reader, loop.remove_reader)
        woken = loop.create_future()

        def wake() -> None:
            if self._wake is wake:
                self._wake = None
                unwatch(descriptor)
                if not woken.done():
                    woken.set_result(None)

        watch(descriptor, wake)
        self._wake = wake
        timer = loop.call_later(deadline - monotonic(), wake) if deadline < inf else None
        try:
            await woken
        finally:
            wake()
            if timer is not None:
                timer.cancel()


async def _in_thread(action: Callable[[], T]) -> T:
    """Even when cancelled this waits for `action`, so that no write outlasts the lock on its file."""
    task = asyncio.ensure_future(asyncio.to_thread(action))
    try:
        return await asyncio.shield(task)
    except asyncio.CancelledError:
        await asyncio.gather(task, return_exceptions=True)
        raise


class AsyncPool:
    """`Pool` for asyncio; open it with `async with`."""

    def __init__(
        self,
        template: Template,
        config: Mapping[str, Any] | None = None,
        *,
        size: int | None = None,
        script: StrPath | None = None,
        source: str | bytes | None = None,
        functions: Functions | None = None,
        logger: logging.Logger | None = None,
    ) -> None:
        self._size, self._config = pool_size(size), settings_of(config)
        script = None if script is None else Script.read(script, self._config)
        self._new = functools.partial(
            AsyncSandbox, template, self._config.given, script=script, source=source, functions=functions, logger=logger
        )
        self._ready: deque[AsyncSandbox] = deque()
        self._lent: set[AsyncSandbox] = set()
        self._filling: asyncio.Task[None] | None = None
        self._is_open = False

    async def __aenter__(self) -> Self:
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
        async with self.sandbox() as sandbox:
            return await sandbox._do(sandbox._running_once(code, args, output))

    @asynccontextmanager
    async def sandbox(self) -> AsyncIterator[AsyncSandbox]:
        sandbox = await self._take()
        try:
            yield sandbox
            await sandbox._do(sandbox._closing())
        finally:
            self._retire(sandbox)

    async def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> AsyncIterator[Any]:
        check_function_name(name)
        batcher = Batcher(items, self._config, is_shared=True)
        idle, free = list[AsyncSandbox](), asyncio.Semaphore(self._size)

        async def work(batch: Batch) -> Batch:
            async with free:
                while idle and not idle[-1].alive:
                    self._retire(idle.pop())
                sandbox = idle.pop() if idle else await self._take()
                try:
                    await sandbox._run_batch(name, batch, return_exceptions)
                finally:
                    idle.append(sandbox)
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
                if batch.items:
                    running.appendleft(asyncio.create_task(work(batch)))
        finally:
            await _cancel(running)
            for sandbox in idle:
                self._retire(sandbox)

    async def close(self) -> None:
        """End every child, those in use too."""
        self._is_open = False
        await _cancel([self._filling] if self._filling else [])
        children = [*self._ready, *self._lent]
        self._ready.clear()
        self._lent.clear()
        await asyncio.gather(*(sandbox.stop() for sandbox in children))

    async def _take(self) -> AsyncSandbox:
        while self._is_open:
            sandbox = self._ready.popleft() if self._ready else await self._new().__aenter__()
            self._lent.add(sandbox)
            if sandbox.alive and self._is_open:
                return sandbox
            self._retire(sandbox)
        raise closed_error()

    def _retire(self, sandbox: AsyncSandbox) -> None:
        """Kill it now. It is reaped, and replaced, when the caller has its result."""
        sandbox._condemn(None)
        if not self._is_open:
            sandbox._end(None)
        elif self._filling is None or self._filling.done():
            self._filling = asyncio.create_task(self._restock(), context=contextvars.Context())

    async def _restock(self) -> None:
        while used := [sandbox for sandbox in self._lent if sandbox._is_over]:
            await asyncio.gather(*(sandbox.stop() for sandbox in used))
            self._lent.difference_update(used)
            try:
                await self._fill()
            except Exception:
                pass  # a caller that finds no child ready starts one itself, and so gets the error

    async def _fill(self) -> None:
        for _ in range(self._size - len(self._ready)):
            sandbox = await self._new().__aenter__()
            await sandbox._do(sandbox._warming_up())
            self._ready.append(sandbox)


async def _cancel(tasks: Iterable[Awaitable[Any]]) -> None:
    futures = [asyncio.ensure_future(task) for task in tasks]
    for future in futures:
        future.cancel()
    await asyncio.gather(*futures, return_exceptions=True)
