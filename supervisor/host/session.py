"""One sandbox, as both faces see it: all but the waiting, which `blocking` and `awaiting` add (see `waiting`).

A job's caller has the sandbox's turn, unless the job says that anyone may run it.
"""

import functools
import logging
import os
from abc import abstractmethod
from collections.abc import Awaitable, Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from math import inf
from time import monotonic
from typing import IO, Any, Self

from supervisor import ipc
from supervisor.data import stateformat
from supervisor.data.text import lua_source, printable
from supervisor.errors import ConfigError, ConversionError, LuaError, SandboxTerminated, StateError
from supervisor.host import launcher
from supervisor.host.batches import Batch
from supervisor.host.handles import HandlingConversation
from supervisor.host.protocol import BatchResults, Conversation
from supervisor.host.recipe import Recipe, Script, StrPath
from supervisor.host.settings import check_limits
from supervisor.host.shapes import as_it_is
from supervisor.host.startup import Blueprint
from supervisor.host.state import StateFile
from supervisor.host.tenure import Tenure
from supervisor.host.waiting import T

_LOGGER = logging.getLogger("supervisor")
_REMEMBERED_NOTICES = 1000
_SLOW_TO_DIGEST, _SLOW_TO_BUILD = 1 << 20, 8 << 10  # bytes
_SHORT_REQUEST = 16 << 10  # the child keeps a copy for life


class Session(Tenure):
    def __init__(self, recipe: Recipe, state_file: StrPath | None = None) -> None:
        self.config = recipe.config
        self.logger, self.convert = recipe.logger or _LOGGER, recipe.convert
        self.blueprint = Blueprint(
            recipe.pattern, recipe.config, recipe.functions, recipe.modules, recipe.on_print is not None
        )
        self.has_handles: bool = recipe.config.own("handles")
        kind = functools.partial(HandlingConversation, self) if self.has_handles else Conversation
        super().__init__(
            self.config.values, kind(self.blueprint, self.config, self.logger, self.convert, recipe.on_print)
        )
        self.may_restart, self._recipe = recipe.restart, recipe if recipe.restart else None
        self.jobs = 0  # that `attend` is running; one that finds another was started by a host function
        self.is_end_known = False  # to the caller of one of those
        self.walls: frozenset[str] = frozenset()
        self._script, self._source, self._state_path = recipe.script, recipe.source, state_file
        self._name = recipe.name
        self._has_started_up = False
        self._notices: set[bytes] = set()

    # What a face adds

    @abstractmethod
    async def ask(
        self,
        request: ipc.Message,
        results: BatchResults | None = None,
        extra: tuple[float, int] | None = None,
        meanwhile: Callable[[], None] | None = None,
    ) -> Any:
        """The child's reply; see `Conversation.begin`. `meanwhile` is work that may be done while the child runs."""

    @abstractmethod
    async def offload(self, action: Callable[[], T]) -> T:
        """Run `action` where it may block."""

    @abstractmethod
    def share_turn(self, other: Self) -> None:
        """From now on, whoever has the turn of `other` has this one's."""

    def successor(self) -> Self:
        """For `restart`: a session that is as this one was before it opened."""
        assert self._recipe is not None
        session = type(self)(self._recipe, self._state_file.path if self._state_file else None)
        session.share_turn(self)
        return session

    # Requests

    async def attend(self, job: Callable[..., Awaitable[T]], *args: Any) -> T:
        self.jobs += 1
        try:
            return await job(self, *args)
        finally:
            self.jobs, self.is_end_known = self.jobs - 1, self.is_over

    def check_limits(self, limits: Mapping[str, Any] | None) -> dict[str, Any]:
        checked = {} if limits is None else check_limits(limits)
        if checked and self.talk.depth and not self.is_over:
            raise ConfigError(
                "limits cannot be given inside a host function: that call runs on the outer call's budget"
            )
        return checked

    async def result_of(self, request: ipc.Call | ipc.Execute | ipc.Invoke, limits: dict[str, Any]) -> Any:
        if not limits:
            return (await self.ask(request)).value
        instructions = limits.get("instruction_limit")
        self.talk.use_settings(self.settings | limits)
        try:
            return (await self.ask(request if instructions is None else ipc.Limited(instructions, request))).value
        finally:
            self.talk.use_settings(self.settings)

    async def build(self, shape: Callable[[Any], T], result: Any) -> T:
        """`shape(result)`, for what the child has just sent. A script can make that take seconds."""
        bulk, self.talk.bulk = self.talk.bulk, 0
        if bulk < _SLOW_TO_BUILD or shape is as_it_is:
            return shape(result)
        return await self.offload(functools.partial(shape, result))

    def execute_request(
        self, code: str | bytes, args: tuple[Any, ...], name: str | None, expression: bool = False
    ) -> ipc.Execute:
        name = os.fspath(name or ("eval" if expression else "script"))
        source = lua_source(code, name, expression=expression)
        if len(source) > (self.settings["message_limit"] or inf) and len(source) > ipc.READ_SIZE:
            raise ConversionError(
                f"{name}: the code is larger than message_limit ({self.settings['message_limit']} bytes)"
            )
        request = ipc.Execute(False, source, b"@" + os.fsencode(name), self.talk.encoder.arguments(args))
        if not expression and not self._has_started_up:
            request.is_startup = self._has_started_up = True
        self.talk.errors.remember(name, source)
        return request

    async def open(self, warm_up: bool = False) -> None:
        """With `warm_up`, the child also takes the page faults of a first call now, while nobody waits."""
        try:
            request = None
            if self._script is not None:
                script = self._script
                if not isinstance(script, Script):
                    script = await self.offload(functools.partial(Script.read, script, self.config))
                self._recipe = self._recipe and replace(self._recipe, script=script)
                request = self.execute_request(script.code, (), self._name or script.name)
            elif self._source is not None:
                request = self.execute_request(self._source, (), self._name)
            self._script = self._source = None
            if self._state_path is not None:
                await self.offload(functools.partial(self._hold_state_file, self._state_path))
            with suppress(ConversionError):  # of what the script returned, which nobody asked for
                await self._start(request)
            if self._state_file is not None:
                await self._restore_file(self._state_file)
            if warm_up:
                await self.ask(ipc.Execute(False, b"local t = {...} return t", b"=warm", [1]))
        except BaseException as cause:
            self.condemn(None)
            await self.end(cause)
            raise

    async def _start(self, request: ipc.Execute | None, is_to_last: bool = True) -> Any:
        """Start the child, and return its reply to `request`. A short one goes along, which saves a round trip."""
        blueprint, talk = self.blueprint, self.talk
        talk.first_request = request
        try:
            if blueprint.is_slow_to_prepare():
                await self.offload(blueprint.prepare)
            else:
                blueprint.prepare()
            start = blueprint.start()
            # An entry that removes nothing is warned of first, since the warning may be an error.
            if request is not None and not start.removed and len(frame := ipc.frame(request)) <= _SHORT_REQUEST:
                start.first = frame
            await self.launch()
            if is_to_last:
                self.child.map_page()
            self.walls = blueprint.walls_in_force({})
            reply = await self.ask(start, None, (blueprint.extra_seconds, 0))
            if type(reply) is not ipc.Ready:
                return reply
            self.walls = blueprint.walls_in_force(reply.missing_walls)
        except BaseException as cause:
            if talk.first_request is request:
                self.condemn(None)
                await self.end(cause)
            raise
        return request and await self.ask(request)

    async def run_once(
        self,
        code: str | bytes,
        args: tuple[Any, ...],
        output: IO[bytes] | None,
        name: str | None = None,
        limits: Mapping[str, Any] | None = None,
    ) -> Any:
        """For `run`: the result of `code`, with its output written out however it ends. Starts a child if need be."""
        self._has_started_up = True
        request, checked = self.execute_request(code, args, name), self.check_limits(limits)
        try:
            if self.is_launched:
                return await self.result_of(request, checked)
            return (await self._start(request, is_to_last=False)).value
        except SandboxTerminated as error:
            if output is not None:
                output.write(error.output)
            raise
        finally:
            if (output is not None or self.settings["allow_write"]) and not self.is_over:
                data = await self.take_output()
                if output is not None:
                    output.write(data)

    async def run_batch(
        self, name: str, batch: Batch, keep_going: bool, meanwhile: Callable[[], None] | None = None
    ) -> None:
        if not batch.count:
            return
        # A batch from inside a host function must leave the page to the batch around it.
        started, page = monotonic(), None if self.talk.depth else self.child.page
        results = BatchResults(batch.count if page else 1, page)
        if page:
            page.clear()
        try:
            await self.ask(ipc.Batch(name, keep_going, batch.first(results.count)), results, None, meanwhile)
        except SandboxTerminated as error:
            self.talk.salvage(results)
            results.outcomes[results.count - 1 :] = []  # the last item is blamed if the child died just after it
            results.outcomes.append(error)
            results.has_errors = True
        batch.outcomes, batch.has_errors, batch.seconds = results.outcomes, results.has_errors, monotonic() - started

    async def take_output(self) -> bytes:
        reply = await self.ask(ipc.TakeOutput(), None, (0, self.settings["output_limit"] or ipc.MAX_FRAME))
        data: bytes = reply.data
        return data

    async def put_away(self) -> None:
        """What must be done before an orderly end."""
        if self._has_died_idle():
            await self.end(launcher.ChildGone())
        if self.settings["allow_write"] and self.is_alive():
            await self.take_output()  # which flushes the script's files
        if self._state_file is not None and self.is_alive():
            await self.save()

    # State

    def _hold_state_file(self, path: StrPath) -> None:
        self._state_file = StateFile(path)

    def state_allowance(self) -> tuple[float, int]:
        memory_limit = self.settings["memory_limit"]
        return 10 + memory_limit / (1 << 20) if memory_limit else inf, stateformat.size_allowance(memory_limit)

    async def snapshot(self, only: Iterable[str] | None = None) -> bytes:
        allowance = self.state_allowance()
        reply = await self.ask(
            ipc.Capture(allowance[1], None if only is None else _global_names(only)), None, allowance
        )
        self._log_notices("saving", reply.notices)
        return await self._digest(stateformat.seal, reply.data)

    async def restore(self, data: bytes) -> bool:
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"state must be bytes, not {type(data).__name__}")
        if self.talk.depth:
            raise StateError("state cannot be restored from inside a host function")
        allowance = self.state_allowance()
        if len(data) > allowance[1] + stateformat.HEADER_SIZE:
            raise StateError(f"the state is larger than {allowance[1]} bytes, the allowance for this memory_limit")
        request = ipc.Restore(*await self._digest(stateformat.unseal, bytes(data)))
        reply = await self.ask(request, None, (allowance[0], 0))
        self._log_notices("restoring", reply.notices)
        if not reply.versions_match:
            self.logger.warning("state was not restored: it was saved under another _PRESERVATION_VERSION")
        return bool(reply.versions_match)

    async def _digest(self, step: Callable[[bytes], T], data: bytes) -> T:
        return step(data) if len(data) < _SLOW_TO_DIGEST else await self.offload(functools.partial(step, data))

    async def _restore_file(self, file: StateFile) -> None:
        data = await self.offload(functools.partial(file.read, self.state_allowance()[1] + stateformat.HEADER_SIZE))
        if data is None:
            return
        try:
            restored = await self.restore(data)
        except (StateError, LuaError) as error:
            raise StateError(f"{file.path}: {error}") from None
        if not restored:
            await self.offload(functools.partial(file.write, data, ".previous"))
            self.logger.warning("the former state is kept as %s.previous", file.path)

    async def save(self) -> None:
        if self._state_file is None:
            raise StateError("this sandbox has no state_file to save to; snapshot() gives its state as bytes")
        await self.offload(functools.partial(self._state_file.write, await self.snapshot()))

    def _log_notices(self, doing: str, notices: list[bytes]) -> None:
        """Each once, since a daemon saves the same state again and again."""
        for notice in (notice[:1000] for notice in notices[:32]):
            if notice not in self._notices and len(self._notices) < _REMEMBERED_NOTICES:
                self._notices.add(notice)
                self.logger.warning("%s state: %s", doing, printable(notice))


def _global_names(only: Iterable[Any]) -> list[bytes]:
    if isinstance(only, Iterable) and not isinstance(only, str):
        names = list(only)
        if all(isinstance(name, str) for name in names):
            return [name.encode() for name in names]
    raise TypeError(f"only must be a list of the names of globals (got {only!r:.80})")
