"""`Sandbox` and `run`: the blocking face."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping
from time import monotonic, sleep
from types import CoroutineType
from typing import IO, Any, Self

from supervisor import ipc
from supervisor.errors import SandboxError, SandboxTerminated
from supervisor.host.batches import Batch, Batcher
from supervisor.host.protocol import Question, check_function_name
from supervisor.host.session import Job, Session, Step, StrPath, T, stopped
from supervisor.host.startup import Functions
from supervisor.ipc import Returned
from supervisor.polling import SPIN_SECONDS
from supervisor.templates.template import Template

_BUSY_PIPE = 32 << 10


class Sandbox(Session):
    """Lua in a confined child process, with an env built from `template`. Threads may share one, and take turns.

    It runs `script` (a path) or `source` (text), and then restores `state_file` if that exists.
    """

    def __init__(
        self,
        template: Template,
        config: Mapping[str, Any] | None = None,
        *,
        script: StrPath | None = None,
        source: str | bytes | None = None,
        functions: Functions | None = None,
        state_file: StrPath | None = None,
        logger: logging.Logger | None = None,
    ) -> None:
        super().__init__(
            template, config, script=script, source=source, functions=functions, state_file=state_file, logger=logger
        )
        try:
            self._drive(self._opening())
        except BaseException:
            self._end(None)
            raise

    def call(self, name: str, *args: Any) -> Any:
        """Call a global function. A dotted name reaches into tables."""
        return self._exchange(self._talk.call_request(name, args)).value

    def execute(self, code: str | bytes, *args: Any, name: str | None = None) -> Any:
        """Run Lua text, with `args` as `...`. Errors call the text `name`."""
        return self._exchange(self._execute_request(code, args, name)).value

    def eval(self, expression: str | bytes, *args: Any) -> Any:
        return self._exchange(self._execute_request(expression, args, None, expression=True)).value

    def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> Iterator[Any]:
        """Call `name` on each item, lazily and in order, each call with its own limits.

        An item's error has `.index`. With `return_exceptions` it takes the place of the result, unless it ended the
        sandbox.
        """
        check_function_name(name)
        return self._map(name, Batcher(items, self._config), return_exceptions)

    def read_output(self) -> bytes:
        """Empty the output buffer, and return what it held."""
        return self._drive(self._taking_output())

    def snapshot(self) -> bytes:
        return self._drive(self._snapshotting())

    def restore(self, data: bytes) -> bool:
        """Put a snapshot back. False, with nothing changed, if its `_PRESERVATION_VERSION` differs."""
        with self._child.lock:
            return self._drive(self._restoring(data))

    def save(self) -> None:
        """Write `state_file` now."""
        with self._child.lock:
            self._drive(self._saving())

    def stop(self, reason: str | None = None) -> None:
        """Kill the child now, without saving. Any thread may call this. Later errors name `reason`."""
        self._condemn(stopped(reason))
        self._child.reap()
        if self._child.lock.acquire(blocking=False):  # else the call that is running cleans up
            try:
                self._end(None)
            finally:
                self._child.lock.release()

    def close(self) -> None:
        """Save `state_file`, unless the sandbox was terminated, and end the child."""
        with self._child.lock:
            try:
                self._drive(self._closing())
            finally:
                self._end(None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _map(self, name: str, batcher: Batcher, return_exceptions: bool) -> Iterator[Any]:
        while batch := batcher.next():
            while True:
                self._run_batch(name, batch, return_exceptions, batcher.gather_ahead)
                batcher.learn(batch)
                yield from batch.deliver(return_exceptions, deaths_too=False)
                if not batch.items:
                    break

    def _run_batch(
        self, name: str, batch: Batch, keep_going: bool, meanwhile: Callable[[], None] | None = None
    ) -> None:
        started = monotonic()
        try:
            if batch.items:
                self._exchange(batch.request(name, keep_going), batch.outcomes, None, meanwhile)
        except SandboxTerminated as error:
            batch.note_death(error)
        batch.seconds = monotonic() - started

    def _drive(self, job: Job[T]) -> T:
        try:
            step = next(job)
            while True:
                try:
                    result = self._exchange(step.request, None, step.extra) if isinstance(step, Step) else step()
                except BaseException as error:
                    step = job.throw(error)
                else:
                    step = job.send(result)
        except StopIteration as done:
            return done.value  # type: ignore[no-any-return]

    def _exchange(
        self,
        request: ipc.Message,
        results: list[Any] | None = None,
        extra: tuple[float, int] | None = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> Any:
        child, talk = self._child, self._talk
        with child.lock:
            if self._is_over:
                raise self._end(None)
            frame = talk.begin(request, results, extra)
            try:
                if meanwhile:
                    child.write(frame, talk.deadline)
                    frame, began = b"", monotonic()
                    meanwhile()
                    talk.deadline += monotonic() - began
                while True:
                    while (step := talk.receive(data := child.exchange(frame, talk.deadline))) is None:
                        frame = b""
                        if results and len(data) < _BUSY_PIPE and (nap := talk.nap()) > SPIN_SECONDS:
                            sleep(nap)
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
                ending = self._end(cause)
                if ending is cause:
                    raise
                raise ending from None
        if type(step) is not Returned and isinstance(step, SandboxError):
            try:
                raise step
            finally:
                del step  # or the traceback would keep the sandbox alive through this frame
        return step


def run(
    code: str | bytes,
    template: Template,
    config: Mapping[str, Any] | None = None,
    *,
    args: Iterable[Any] = (),
    functions: Functions | None = None,
    logger: logging.Logger | None = None,
    output: IO[bytes] | None = None,
) -> Any:
    """Run one script in a fresh process, and return its result. Its output buffer is written to `output`."""
    with Sandbox(template, config, functions=functions, logger=logger) as sandbox:
        return sandbox._drive(sandbox._running_once(code, tuple(args), output))
