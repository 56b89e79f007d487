"""Serves the host's requests in a child, and the script's calls to the host."""

import os
from collections.abc import Callable
from time import monotonic
from typing import Any, NoReturn

import msgspec

from supervisor import ipc
from supervisor.data.values import UNLIMITED
from supervisor.errors import ConversionError, StateError
from supervisor.ipc import Answer, Call, HostCall, Returned
from supervisor.runtime import preservation
from supervisor.runtime.engine import Engine
from supervisor.runtime.link import Link
from supervisor.runtime.output import Output
from supervisor.walls.libc import libc

_INLINE = frozenset({int, float, bool, type(None)})  # cross without allocating in Lua
_BATCH_SECONDS = 0.05
_ENTRY_SIZE = 48  # about what a key and its value take in a Lua table
_REMEMBERED_NAMES = 256
_VALUE, _BOXED_VALUE, _BOXED_ERROR = range(3)  # see api.lua


class Server:
    def __init__(self, engine: str, link: Link) -> None:
        self._send, self._receive = link.send, link.receive
        self._output = Output()
        callbacks: dict[str, Callable[..., Any]] = {
            "append": self._output.append,
            "ask_with_output": self._ask_with_output,
            "ask_with_table": self._ask_with_table,
            "deliver": self._deliver,
            "exceeded": self._exceeded,
            "find_module": self._find_module,
            "print": self._print,
            "read_config": self._read_config,
            "unmatched": lambda *fields: self._send(ipc.Unmatched(*fields)),
        }
        callbacks = {name: self._callback(callback) for name, callback in callbacks.items()}
        self._engine = Engine(engine, callbacks | {"ask": self._ask})
        self._bridge, self._helpers = self._engine.bridge, self._engine.helpers
        self._output.tostring = self._helpers.tostring
        self._targets: dict[str, Any] = {}
        self._names: dict[int, bytes] = {}
        self._settings: dict[bytes, bytes] = {}
        self._depth = 0  # of requests made from inside host functions
        self._batch = (False, 0, 0.0)  # whether to go on after an error, bytes left for results, and when to stop
        self._handlers: dict[type, Callable[[Any], ipc.Message]] = {
            Call: self._call,
            ipc.Execute: self._execute,
            ipc.Batch: self._run_batch,
            ipc.TakeOutput: self._take_output,
            ipc.Capture: self._capture,
            ipc.Restore: self._restore,
        }

    def serve(self) -> NoReturn:
        receive, send, run, targets = self._receive, self._send, self._engine.run_and_answer, self._targets
        while True:
            request = receive()
            if type(request) is not Call or not request.is_inline or request.name not in targets:
                send(self.handle(request))
            elif outcome := run(targets[request.name], *request.args):
                send(self._reply(outcome[0], outcome[1], self._meters(outcome[2:])))
                del outcome

    def handle(self, request: Any) -> ipc.Message:
        return self._handlers[type(request)](request)

    def close(self) -> None:
        self._engine.close()

    # Ends

    def _callback(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """lupa would hand an exception object to the script, so a callback that fails ends the process instead."""

        def never_raising(*args: Any) -> Any:
            try:
                return function(*args)
            except BaseException as error:
                self.fail(error)

        return never_raising

    def fail(self, error: BaseException) -> NoReturn:
        try:
            if isinstance(error, MemoryError | self._engine.memory_error):
                self._exceeded(True)
            self._send(ipc.Broken(repr(error).encode(errors="replace")[:1000]))
        finally:
            os._exit(1)

    def _exceeded(self, is_memory: bool) -> NoReturn:
        self._engine.lift()
        self._helpers.meter[b"limit"] = False  # or LuaJIT's hook could end the process a second time
        limit: Any = "memory_limit" if is_memory else "instruction_limit"
        self._send(ipc.Exceeded(limit, bytes(self._output.buffer[: ipc.MAX_LAST_OUTPUT]), self._meters()))
        os._exit(0)

    def _lower(self) -> None:
        if not self._engine.lower():
            self._exceeded(True)

    # Start-up

    def start(self, start: ipc.Start) -> None:
        """Build the env. The walls are up."""
        engine, limits = self._engine, start.limits
        engine.lift()
        self._settings = start.settings
        self._bridge.binary, self._bridge.limit = limits.binary, limits.message or UNLIMITED
        engine.builder.bridge.binary = limits.binary
        self._output.configure(limits)
        context = engine.contexts[start.plan.preset]
        for level in start.plan.levels:
            engine.builder.apply(context, level, self._host_function)
        for path, (_, *function) in start.functions:
            engine.builder.place(context, path, self._host_function(*function))
        table_from, taken_away = self._bridge.table_from, []
        if start.disabled or start.removed:
            removed = {name: table_from(keys) for name, keys in start.removed.items()}
            taken_away = [table_from(dict.fromkeys(start.disabled, True)), table_from(removed)]
        seeds = divmod(int.from_bytes(os.urandom(12)), 1 << 48)
        self._helpers.finish(context, limits.instructions, limits.logging, start.files_granted, *seeds, *taken_away)
        if start.plan.levels:
            engine.collect()  # or the builder's garbage would count as part of the env, and so add to the limit
        engine.set_limit(limits.memory)
        self._lower()

    def _host_function(self, index: int, name: bytes, is_sink: bool) -> Any:
        self._names[index] = name
        return self._helpers.host_function(index, name, is_sink)

    # Requests

    def _call(self, request: Call) -> ipc.Message:
        return self._run(self._targets.get(request.name) or self._target(request.name), request.args)

    def _target(self, name: str) -> Any:
        engine = self._engine
        engine.lift()
        if len(self._targets) >= _REMEMBERED_NAMES:
            self._targets.clear()
        target = self._targets[name] = self._helpers.calls_global(name.encode())
        self._lower()
        return target

    def _execute(self, request: ipc.Execute) -> ipc.Message:
        reply = self._run(self._helpers.calls_chunk, [request.source, request.chunk, *request.args])
        if request.is_startup:
            self._engine.lift()
            self._engine.exempt(_ENTRY_SIZE * self._helpers.mark_startup())
            self._lower()
        return reply

    def _run(self, target: Any, args: list[Any]) -> ipc.Message:
        run = self._engine.run
        if self._depth or not _INLINE.issuperset(map(type, args)) or len(args) > 8:
            self._engine.lift()
            if self._depth:
                run = self._engine.on_this_thread(self._helpers.calls_run_nested)
            if len(args) == 1 and type(args[0]) is not bytes:
                args = [self._bridge.to_lua(args[0])]
            else:
                table = self._bridge.several_to_lua(args)
                target, args = self._helpers.calls_spread, [target, table, len(args)]
            self._lower()
        outcome = run(target, *args)
        return self._reply(outcome[0], outcome[1], self._meters(outcome[2:]))

    def _reply(self, count: int, value: Any, meters: ipc.Meters | None) -> ipc.Message:
        """The message for an outcome of calls.lua."""
        if type(value) in _INLINE:
            return Returned(value, False, meters)
        bridge = self._bridge
        self._engine.lift()
        try:
            if count == 1:
                return Returned(bridge.to_python(value, "result"), False, meters)
            if count > 1:
                return Returned(bridge.several_to_python(_unpacked(value, count), "result[{}]"), True, meters)
            is_syntax, message, problem, traceback, names, needs_require = _unpacked(value, 6)
            try:
                problem = bridge.to_python(problem, "error")
            except ConversionError:
                problem = None
            return ipc.Raised(is_syntax, message, problem, traceback, list(names.values()), needs_require, meters)
        except ConversionError as error:
            return rejection(error, meters)
        finally:
            self._lower()

    def _run_batch(self, request: ipc.Batch) -> ipc.Message:
        engine, items = self._engine, request.items
        target = self._targets.get(request.name) or self._target(request.name)
        engine.lift()
        batch = engine.on_this_thread(engine.batch) if self._depth else engine.batch
        before = engine.memory_used(True)
        table = self._bridge.several_to_lua(items)
        # An item is not charged for those that wait behind it.
        waiting = max(0, engine.memory_used(True) - before) * (len(items) - 1) // len(items)
        engine.exempt(waiting)
        self._lower()
        outer, self._batch = self._batch, (request.keep_going, ipc.BATCH_RESULTS, monotonic() + _BATCH_SECONDS)
        batch(target, table, len(items), self._depth > 0)
        self._batch = outer
        del table
        engine.lift()
        engine.exempt(-waiting)
        self._lower()
        return ipc.BatchEnd(self._meters())

    def _deliver(self, count: int, value: Any) -> bool:
        """Send one result of a batch, and say whether to go on."""
        keep_going, room, stop_at = self._batch
        reply = self._reply(count, value, None)
        room -= self._send(reply)
        self._batch = keep_going, room, stop_at
        return (keep_going or type(reply) is Returned) and room > 0 and monotonic() < stop_at

    def _take_output(self, _: ipc.TakeOutput) -> ipc.Message:
        libc.fflush(None)  # the files that the script has left open, in case the child is about to be killed
        return ipc.Data(self._output.take(), [], self._meters())

    def _capture(self, request: ipc.Capture) -> ipc.Message:
        try:
            data, notices = preservation.capture(self._engine, request.size_limit)
        except StateError as error:
            return rejection(error, self._settle())
        return ipc.Data(data, notices, self._settle())

    def _restore(self, request: ipc.Restore) -> ipc.Message:
        def run_metered(function: Any, argument: Any) -> None:
            self._lower()
            self._engine.run(function, argument)
            self._engine.lift()

        try:
            notices = preservation.restore(self._engine, request.data, request.is_lua, run_metered)
        except StateError as error:
            return rejection(error.with_traceback(None), self._settle())
        return ipc.Restored(notices is not None, notices or [], self._settle())

    def _settle(self) -> ipc.Meters:
        self._engine.collect()
        self._lower()
        return self._meters()

    def _meters(self, readings: Any = None) -> ipc.Meters:
        return readings or self._helpers.readings(), self._engine.base, len(self._output.buffer), self._output.peak

    # Called from api.lua

    def _ask(self, index: int, *args: Any) -> tuple[int, Any]:
        try:
            if not _INLINE.issuperset(map(type, args)):
                return self._ask_converted(index, args)
            self._send(HostCall(index, args))
            answer = self._receive()
            if type(answer) is Answer and type(answer.value) in _INLINE:
                return _VALUE, answer.value
            return self._follow(answer)
        except BaseException as error:  # as in `_callback`, which is one layer too many here
            self.fail(error)

    def _ask_with_table(self, index: int, args: Any, count: int) -> tuple[int, Any]:
        self._engine.lift()
        return self._ask_converted(index, _unpacked(args, count))

    def _ask_converted(self, index: int, args: Any) -> tuple[int, Any]:
        self._engine.lift()
        try:
            values = self._bridge.several_to_python(args, "argument #{}")
        except ConversionError as error:
            return self._boxed(_BOXED_ERROR, b"bad call to '%s': %s" % (self._names[index], str(error).encode()))
        self._lower()
        return self._converse(HostCall(index, values))

    def _ask_with_output(self, index: int) -> tuple[int, Any]:
        return self._converse(HostCall(index, [self._output.take()]))

    def _find_module(self, name: bytes) -> tuple[int, Any]:
        return self._converse(ipc.FindModule(name))

    def _converse(self, question: ipc.Message) -> tuple[int, Any]:
        self._send(question)
        return self._follow(self._receive())

    def _follow(self, message: Any) -> tuple[int, Any]:
        """Serve whatever the host asks in turn, until it answers."""
        while type(message) is not Answer:
            if type(message) is ipc.Refusal:
                return self._boxed(_BOXED_ERROR, message.text)
            self._depth += 1
            self._send(self.handle(message))
            self._depth -= 1
            message = self._receive()
        return self._hand_over(message.value)

    def _hand_over(self, packed: Any) -> tuple[int, Any]:
        if type(packed) in _INLINE:
            return _VALUE, packed
        if type(packed) is bytes:
            return self._boxed(_BOXED_VALUE, packed)
        self._engine.lift()
        table = self._bridge.to_lua(packed)
        self._lower()
        return _VALUE, table

    def _boxed(self, how: int, text: bytes) -> tuple[int, Any]:
        self._engine.lift()
        box = self._bridge.table_from([text])
        self._lower()
        return how, box

    def _read_config(self, key: bytes) -> tuple[int, Any]:
        encoded = self._settings.get(key)
        return self._hand_over(None if encoded is None else msgspec.msgpack.decode(encoded))

    def _print(self, fields: Any = None, call: int = 0) -> None:
        self._output.buffer.clear()
        if fields is not None:
            line = self._output.log_line(fields.values(), call)
            if line is not None:
                self._send(ipc.Log(line))


def _unpacked(table: Any, count: int) -> list[Any]:
    return list(map(dict(table.items()).get, range(1, count + 1)))


def rejection(error: Exception, meters: ipc.Meters | None) -> ipc.Rejected:
    name: Any = type(error).__name__
    return ipc.Rejected(name, str(error).encode(errors="replace")[: ipc.MAX_ERROR_TEXT], meters)
