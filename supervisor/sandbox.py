"""`Sandbox` and `run`: the blocking face."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import IO, Any, Self

from supervisor.host.batches import Batcher
from supervisor.host.blocking import BlockingSession
from supervisor.host.faces import SandboxFace
from supervisor.host.protocol import check_function_name
from supervisor.host.recipe import Recipe, StrPath
from supervisor.host.settings import settings_of
from supervisor.host.startup import Functions
from supervisor.templates.template import Template, pattern_of


class Sandbox(SandboxFace[BlockingSession]):
    """Lua in a confined child process, with an env built from `template`. Threads may share one, and take turns.

    It runs `script` (a path) or `source` (text), and then restores `state_file` if that exists.
    """

    def _begin(self, recipe: Recipe, state_file: StrPath | None) -> None:
        self._session = BlockingSession(recipe, state_file)
        self._session.do(self._session.open)

    def call(self, name: str, *args: Any) -> Any:
        """Call a global function. A dotted name reaches into tables."""
        session = self._session
        return session.exchange(session.talk.call_request(name, args)).value

    def execute(self, code: str | bytes, *args: Any, name: str | None = None) -> Any:
        """Run Lua text, with `args` as `...`. Errors call the text `name`."""
        return self._session.exchange(self._session.execute_request(code, args, name)).value

    def eval(self, expression: str | bytes, *args: Any) -> Any:
        return self._session.exchange(self._session.execute_request(expression, args, None, expression=True)).value

    def map(self, name: str, items: Iterable[Any], *, return_exceptions: bool = False) -> Iterator[Any]:
        """Call `name` on each item, lazily and in order, each call with its own limits.

        An item's error has `.index`. With `return_exceptions` it takes the place of the result, unless it ended the
        sandbox.
        """
        check_function_name(name)
        return self._map(name, Batcher(items, self._session.config), return_exceptions)

    def read_output(self) -> bytes:
        """Empty the output buffer, and return what it held."""
        return self._session.do(self._session.take_output)

    def snapshot(self) -> bytes:
        return self._session.do(self._session.snapshot)

    def restore(self, data: bytes) -> bool:
        """Put a snapshot back. False, with nothing changed, if its `_PRESERVATION_VERSION` differs."""
        return self._session.do(self._session.restore, data)

    def save(self) -> None:
        """Write `state_file` now."""
        self._session.do(self._session.save)

    def stop(self, reason: str | None = None) -> None:
        """Kill the child now, without saving. Any thread may call this. Later errors name `reason`."""
        self._session.stop(reason)

    def close(self) -> None:
        """Save `state_file`, unless the sandbox was terminated, and end the child."""
        self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _map(self, name: str, batcher: Batcher, return_exceptions: bool) -> Iterator[Any]:
        while batch := batcher.next():
            while True:
                self._session.do(self._session.run_batch, name, batch, return_exceptions, batcher.gather_ahead)
                batcher.learn(batch)
                yield from batch.deliver(return_exceptions, deaths_too=False)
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
) -> Any:
    """Run one script in a fresh process, and return its result. Its output buffer is written to `output`."""
    session = BlockingSession(Recipe(pattern_of(template), settings_of(config), None, None, functions, logger))
    session.do(session.open)
    try:
        return session.do(session.run_once, code, tuple(args), output)
    finally:
        session.discard()
