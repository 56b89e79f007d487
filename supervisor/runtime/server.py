"""Python's part in a child: building the env, and saving and restoring. The core serves all else."""

import ctypes
import os
import select
from collections.abc import Callable, Generator
from typing import Any, NoReturn

import msgspec

from supervisor import ipc
from supervisor.errors import StateError
from supervisor.runtime import preservation
from supervisor.runtime.engine import Engine
from supervisor.templates.names import STANDARD_GLOBALS
from supervisor.walls import rlimits
from supervisor.walls.libc import address_of

decode: Callable[[bytes | bytearray], Any] = msgspec.msgpack.Decoder(ipc.Start | ipc.Capture | ipc.Restore).decode
_TAKEN = frozenset(name.encode() for name in (*STANDARD_GLOBALS, "ffi", "output", "read_config"))


class Server:
    def __init__(self, engine: str) -> None:
        self._engine = Engine(engine, self._serve_state)
        self._helpers = self._engine.helpers
        self._readable = select.poll()
        self._readable.register(ipc.REQUEST_FD, select.POLLIN)
        self._paused: Generator[tuple[Any, Any], None, ipc.Message]  # a restore that waits for the core

    def receive_start(self) -> Any:
        """The core reads all later messages."""
        data = bytearray()
        while len(data) < 4 or len(data) < 4 + int.from_bytes(data[:4]):
            self._readable.poll()
            data += os.read(ipc.REQUEST_FD, ipc.READ_SIZE) or os._exit(0)
        return decode(data[4:])

    def collect(self) -> None:
        self._helpers.collectgarbage()

    def start(self, start: ipc.Start) -> None:
        """Make the env. For a preset as it is, this may be done again, with other settings."""
        engine, helpers, limits = self._engine, self._helpers, start.limits
        is_as_preset = _is_as_preset(start)
        context = (engine.finished if is_as_preset else engine.contexts)[start.plan.preset]
        helpers.configure(
            context,
            *(limits.instructions, limits.output, limits.message, limits.log),
            *(limits.logging, limits.binary, limits.on_print, limits.handles, limits.call_cpu),
            start.walls.cpu_seconds and rlimits.cpu_deadline(start.walls),
        )
        engine.builder.bridge.binary = limits.binary
        if is_as_preset:
            for (name,), (_, *function) in start.functions:
                helpers.provide(context, name, helpers.host_function(*function))
        else:
            self._build(context, start)
        helpers.choose(context, start.settings, not limits.instructions)
        if start.plugin:  # it will collect all the time, and is quicker if its heap fits in the processor's cache
            engine.contexts.clear()
            engine.finished.clear()
        if start.plan.levels or start.plugin:
            self.collect()  # or the builder's garbage would count as part of the env, and so add to the limit
        engine.set_limit(limits.memory)

    def serve(self, page: int, first: bytes) -> NoReturn:
        """`first` is a frame to begin with, or empty."""
        self._engine.serve(page, address_of(first) if first else 0, len(first))
        raise RuntimeError("the core returned")

    def fail(self, error: BaseException) -> NoReturn:
        try:
            if isinstance(error, MemoryError | self._engine.memory_error):
                send(ipc.frame(ipc.Exceeded("memory_limit", b"", None)))
            else:
                send(ipc.frame(ipc.Broken(repr(error).encode(errors="replace")[:1000])))
        finally:
            os._exit(1)

    def _build(self, context: Any, start: ipc.Start) -> None:
        builder, helpers = self._engine.builder, self._helpers
        for level in start.plan.levels:
            builder.apply(context, level, helpers.host_function)
        for path, (_, *function) in start.functions:
            builder.place(context, path, helpers.host_function(*function))
        if start.plugin:
            helpers.enlist(context, start.plugin)
        table_from = builder.lua.table_from
        removed = table_from({name: table_from(keys) for name, keys in start.removed.items()})
        disabled = table_from(dict.fromkeys(start.disabled, True))
        helpers.finish(context, table_from(start.preload), start.files_granted, disabled, removed)

    def _serve_state(self, *payload: int) -> bytes | tuple[Any, Any]:
        """See `serve_in_python` in serve.c. lupa would hand an exception to Lua, so a failure ends the process."""
        try:
            job = self._state_job(decode(ctypes.string_at(*payload))) if payload else self._paused
            try:
                step, self._paused = next(job), job
            except StopIteration as done:
                return ipc.encode(done.value)[:-1]  # without the None that stands for the meters
            return step
        except BaseException as error:
            self.fail(error)

    def _state_job(self, request: ipc.Capture | ipc.Restore) -> Generator[tuple[Any, Any], None, ipc.Message]:
        try:
            if isinstance(request, ipc.Capture):
                return ipc.Data(*preservation.capture(self._engine, request.size_limit, request.only), None)
            notices = yield from preservation.restore(self._engine, request.data, request.is_lua)
            return ipc.Restored(notices is not None, notices or [], None)
        except StateError as error:
            return rejection(error)


def _is_as_preset(start: ipc.Start) -> bool:
    """Whether the env is one that the fork server has finished, bar host functions under names of their own."""
    if start.plan.levels or start.plugin or start.disabled or start.removed or start.files_granted or start.preload:
        return False
    return not start.functions or all(len(path) == 1 and path[0] not in _TAKEN for path, _ in start.functions)


def send(frame: bytes) -> None:
    while frame:
        frame = frame[os.write(ipc.REPLY_FD, frame) :]


def rejection(error: Exception) -> ipc.Rejected:
    name: Any = type(error).__name__
    return ipc.Rejected(name, str(error).encode(errors="replace")[: ipc.MAX_ERROR_TEXT], None)
