"""`Sandbox`, `run` and `check`: the blocking face."""

import logging
import os
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from typing import IO, Any, Literal, Self, overload

from supervisor.data.values import Convert
from supervisor.errors import SandboxError
from supervisor.host import jobs
from supervisor.host.batches import Batcher
from supervisor.host.blocking import BlockingSession
from supervisor.host.faces import SandboxFace
from supervisor.host.jobs import Limits
from supervisor.host.modules import Modules
from supervisor.host.recipe import OnPrint, Recipe, StrPath
from supervisor.host.session import Session
from supervisor.host.settings import settings_of
from supervisor.host.shapes import ANYTHING, R, TypeForm, shape_of
from supervisor.host.startup import Functions
from supervisor.host.syntax import compiler_settings, never_run
from supervisor.host.tenure import stopped
from supervisor.host.waiting import T
from supervisor.templates.presets import minimal
from supervisor.templates.template import Template, pattern_of


class Sandbox(SandboxFace[BlockingSession]):
    """Lua in a confined child process, with an env built from `template`. Threads may share one, and take turns.

    It runs `script` (a path) or `source` (text), and then restores `state_file` if that exists.
    """

    def _begin(self, recipe: Recipe, state_file: StrPath | None) -> None:
        self._hold(BlockingSession(recipe, state_file))
        self._session.do(self._keeper.open)

    def call(self, name: str, *args: Any, returns: TypeForm[R] = ANYTHING, limits: Limits | None = None) -> R:
        """Call a global function. A dotted name reaches into tables, and "cart:add" is a method.

        The result is checked and built as `returns`. `limits` are for this call alone.
        """
        session = self._direct
        if session is None or returns is not ANYTHING or limits is not None:
            return self._do(jobs.call, name, args, returns, limits)  # type: ignore[no-any-return]
        return session.exchange(session.talk.call_request(name, args)).value  # type: ignore[no-any-return]

    def execute(
        self,
        code: str | bytes,
        *args: Any,
        name: str | None = None,
        returns: TypeForm[R] = ANYTHING,
        limits: Limits | None = None,
    ) -> R:
        """Run Lua text, with `args` as `...`. Errors call the text `name`."""
        return self._execute(code, args, name, False, returns, limits)

    def eval(
        self, expression: str | bytes, *args: Any, returns: TypeForm[R] = ANYTHING, limits: Limits | None = None
    ) -> R:
        return self._execute(expression, args, None, True, returns, limits)

    @overload
    def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: Literal[False] = False, returns: TypeForm[R]
    ) -> Iterator[R]: ...
    @overload
    def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: bool, returns: TypeForm[R]
    ) -> Iterator[R | SandboxError]: ...
    @overload
    def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> Iterator[Any]: ...
    def map(
        self, name: str, items: Iterable[Any], *, return_exceptions: bool = False, returns: Any = ANYTHING
    ) -> Iterator[Any]:
        """Call `name` on each item, lazily and in order, each call with its own limits.

        An item's error has `.index`. With `return_exceptions` it takes the place of the result, unless it ended the
        sandbox for good.
        """
        return self._map(name, self._batcher(name, items, returns), return_exceptions)

    def read_output(self) -> bytes:
        """Empty the output buffer, and return what it held."""
        return self._do(Session.take_output)

    def snapshot(self, *, only: Iterable[str] | None = None) -> bytes:
        """The script's state; with `only`, that of these globals."""
        return self._do(Session.snapshot, only)

    def restore(self, data: bytes) -> bool:
        """Put a snapshot back. False, with nothing changed, if its `_PRESERVATION_VERSION` differs."""
        return self._do(Session.restore, data)

    def save(self) -> None:
        """Write `state_file` now."""
        self._do(Session.save)

    def stop(self, reason: str | None = None) -> None:
        """Kill the child now, without saving. Any thread may call this. Later errors name `reason`."""
        self._keeper.give_up(stopped(reason)).stop(reason)

    def close(self) -> None:
        """Save `state_file`, unless the sandbox was terminated, and end the child."""
        with self._session.turn():  # so that calls which are waiting may still get a new child
            self._keeper.give_up(None).close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _do(self, job: Callable[..., Awaitable[T]], *args: Any) -> T:
        keeper = self._keeper
        result: T = keeper.session.do(keeper.run, job, *args)
        return result

    def _execute(
        self,
        code: str | bytes,
        args: tuple[Any, ...],
        name: str | None,
        is_expression: bool,
        returns: TypeForm[R],
        limits: Limits | None,
    ) -> R:
        session = self._direct
        if session is None or returns is not ANYTHING or limits is not None:
            return self._do(jobs.execute, code, args, name, is_expression, returns, limits)  # type: ignore[no-any-return]
        return session.exchange(session.execute_request(code, args, name, is_expression)).value  # type: ignore[no-any-return]

    def _map(self, name: str, batcher: Batcher, return_exceptions: bool) -> Iterator[Any]:
        while batch := batcher.next():
            while True:
                self._do(jobs.run_batch, name, batch, return_exceptions, batcher.gather_ahead)
                batcher.learn(batch)
                yield from batch.deliver(return_exceptions, deaths_too=self._keeper.may_restart)
                if not batch.count:
                    break


def run(
    code: str | bytes,
    template: Template,
    config: Mapping[str, Any] | None = None,
    *,
    args: Iterable[Any] = (),
    functions: Functions | None = None,
    logger: logging.Logger | None = None,
    output: IO[bytes] | None = None,
    name: str | None = None,
    modules: Modules | None = None,
    convert: Convert | None = None,
    on_print: OnPrint | None = None,
    returns: TypeForm[R] = ANYTHING,
) -> R:
    """Run one script in a fresh process, and return its result. Its output buffer is written to `output`."""
    pattern, settings, shape = pattern_of(template), settings_of(config), shape_of(returns)
    session = BlockingSession(
        Recipe(pattern, settings, None, None, functions, logger, None, modules, convert, on_print)
    )
    try:
        result = session.do(session.run_once, code, tuple(args), output, name)
    finally:
        session.discard()
    return shape(result)


def check(code: str | bytes, config: Mapping[str, Any] | None = None, *, name: str | None = None) -> None:
    """Compile `code` in a fresh process, for the engine that `config` names, and run none of it.

    Raises LuaSyntaxError if it is not Lua.
    """
    name = os.fspath(name or "script")
    run(never_run(code, name), minimal, compiler_settings(config), name=name)
