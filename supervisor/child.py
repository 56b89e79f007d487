"""The child: puts up the walls, builds the env, and serves the host's requests until the pipe closes.

Methods that Lua calls never raise, since lupa would hand the exception object to the script; see `_callback`.
"""

import os
import resource
import select
import sys
from collections.abc import Callable
from io import FileIO
from time import monotonic
from typing import Any, NoReturn

import msgspec

from supervisor import confine, ipc
from supervisor.errors import ConfigError, ConfinementError, ConversionError, StateError, TemplateError
from supervisor.runtime import preservation
from supervisor.runtime.engine import Engine
from supervisor.runtime.output import Output
from supervisor.templates import plan, shipping
from supervisor.values import UNLIMITED

_ALLOCATING = frozenset({bytes, list, dict})
_BATCH_RESULTS = 1 << 20  # a batch stops after this many bytes of results, so that the host holds no more
_BATCH_SECONDS = 0.05
_REMEMBERED_NAMES = 256
_VALUE, _BOXED_VALUE, _BOXED_ERROR = range(3)  # see api.lua

_decode = msgspec.msgpack.Decoder(ipc.FromHost).decode


class Child:
    def __init__(self, engine: str) -> None:
        self._output = Output()
        callbacks: dict[str, Callable[..., Any]] = {
            "append": self._output.append,
            "ask": self._ask,
            "ask_with_output": self._ask_with_output,
            "ask_with_table": self._ask_with_table,
            "deliver": self._deliver,
            "exceeded": self._exceeded_in_lua,
            "find_module": self._find_module,
            "print": self._print,
            "read_config": self._read_config,
        }
        self._engine = Engine(engine, {name: self._callback(callback) for name, callback in callbacks.items()})
        self._bridge, self._helpers = self._engine.bridge, self._engine.helpers
        self._output.tostring = self._helpers.tostring
        self._inbox = ipc.Inbox()
        self._read = FileIO(ipc.REQUEST_FD, closefd=False).read
        self._readable = select.poll()
        self._readable.register(ipc.REQUEST_FD, select.POLLIN)
        self._targets: dict[str, Any] = {}
        self._names: dict[int, bytes] = {}
        self._settings: dict[bytes, bytes] = {}
        self._depth = 0  # of requests made from inside host functions
        self._instructions = self._most_instructions = self._peak = 0
        self._peak_kib = 0.0
        self._batch = (False, 0, 0.0)  # whether to go on after an error, bytes left for results, and when to stop
        self._mapped = _address_space()
        self._handlers: dict[type, Callable[[Any], ipc.Message]] = {
            ipc.Call: self._call,
            ipc.Execute: self._execute,
            ipc.Batch: self._run_batch,
            ipc.TakeOutput: lambda _: ipc.Data(self._output.take(), [], self._meters()),
            ipc.Capture: self._capture,
            ipc.Restore: self._restore,
        }

    def serve(self) -> NoReturn:
        try:
            start = self._receive()
            try:
                self._send(self._start(start))
            except (ConfigError, ConfinementError, TemplateError) as error:
                self._send(_rejection(error, None))
                os._exit(0)
            receive, send, handlers = self._receive, self._send, self._handlers
            while True:
                request = receive()
                send(handlers[type(request)](request))
        except BaseException as error:
            self._fail(error)

    # The pipes

    def _receive(self) -> Any:
        inbox, read = self._inbox, self._read
        payload = inbox.next(b"", ipc.MAX_FRAME) if inbox.pending else None
        while payload is None:
            stop_polling = monotonic() + ipc.SPIN_SECONDS
            while (data := read(ipc.READ_SIZE)) is None:
                if monotonic() < stop_polling:
                    os.sched_yield()
                else:
                    self._readable.poll()
            if not data:
                os._exit(0)
            payload = inbox.next(data, ipc.MAX_FRAME)
        return _decode(payload)

    def _send(self, message: ipc.Message) -> int:
        frame = ipc.frame(message)
        written = os.write(ipc.REPLY_FD, frame)
        while written < len(frame):
            written += os.write(ipc.REPLY_FD, memoryview(frame)[written:])
        return written

    # Ends

    def _callback(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def never_raising(*args: Any) -> Any:
            try:
                return function(*args)
            except BaseException as error:
                self._fail(error)

        return never_raising

    def _fail(self, error: BaseException) -> NoReturn:
        try:
            if isinstance(error, MemoryError | self._engine.memory_error):
                self._exceeded(True)
            self._send(ipc.Broken(repr(error).encode(errors="replace")[:1000]))
        finally:
            os._exit(1)

    def _exceeded_in_lua(self, is_memory: bool, instructions: float, peak_kib: float) -> NoReturn:
        self._note(instructions, peak_kib)
        self._exceeded(is_memory)

    def _exceeded(self, is_memory: bool) -> NoReturn:
        limit: Any = "memory_limit" if is_memory else "instruction_limit"
        self._send(ipc.Exceeded(limit, bytes(self._output.buffer[: ipc.MAX_LAST_OUTPUT]), self._meters()))
        os._exit(0)

    def _lower(self) -> None:
        if not self._engine.lower():
            self._exceeded(True)

    # Start-up

    def _start(self, start: ipc.Start) -> ipc.Ready:
        engine, limits = self._engine, start.limits
        specials = [level.special for level in start.plan.levels if level.special and level.special[0] == plan.PYTHON]
        if specials:
            _unpickle_specials(specials, start.import_path)
            self._mapped = _address_space()
        missing = confine.confine(start.walls, self._mapped)
        if missing and start.walls.required:
            return ipc.Ready(missing)  # the host will not go on

        self._settings = start.settings
        self._bridge.binary, self._bridge.limit = limits.binary, limits.message or UNLIMITED
        engine.builder.bridge.binary = limits.binary
        self._output.configure(limits)
        context = engine.contexts[start.plan.preset]
        for level in start.plan.levels:
            engine.builder.apply(context, level, self._host_function)
        self._helpers.install(context, limits.logging)
        for path, (_, *function) in start.functions:
            engine.builder.place(context, path, self._host_function(*function))
        table_from = self._bridge.table_from
        disabled = table_from(dict.fromkeys(start.disabled, True))
        removed = table_from({name: table_from(keys) for name, keys in start.removed.items()})
        seeds = int.from_bytes(os.urandom(6)), int.from_bytes(os.urandom(6))
        self._helpers.finish(context, disabled, removed, start.files_granted, *seeds)
        self._helpers.mark(context)
        self._helpers.calls_prepare(context, limits.instructions)
        if start.plan.levels:
            engine.collect()  # or the builder's garbage would count as part of the env, and so add to the limit
        engine.limit = limits.memory
        engine.exempt(engine.memory_used(True))
        self._helpers.meter[b"peak"] = 0
        self._helpers.tune()
        self._lower()
        return ipc.Ready(missing)

    def _host_function(self, index: int, name: bytes, is_sink: bool) -> Any:
        self._names[index] = name
        return self._helpers.host_function(index, name, is_sink)

    # Requests

    def _call(self, request: ipc.Call) -> ipc.Message:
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
            engine = self._engine
            engine.lift()
            before = engine.memory_used(True)
            self._helpers.mark_startup()
            engine.exempt(max(0, engine.memory_used(True) - before))
            self._lower()
        return reply

    def _run(self, target: Any, args: list[Any]) -> ipc.Message:
        run = self._engine.run
        if self._depth or not _ALLOCATING.isdisjoint(map(type, args)) or len(args) > 8:
            self._engine.lift()
            if self._depth:
                run = self._engine.on_this_thread(self._helpers.calls_run_nested)
            if len(args) == 1 and type(args[0]) is not bytes:
                args = [self._bridge.to_lua(args[0])]
            else:
                table = self._bridge.table_from(list(map(self._bridge.to_lua, args)))
                target, args = self._helpers.calls_spread, [target, table, len(args)]
            self._lower()
        count, value, instructions, peak_kib = run(target, *args)
        self._note(instructions, peak_kib)
        return self._reply(count, value, self._meters())

    def _reply(self, count: int, value: Any, meters: ipc.Meters | None) -> ipc.Message:
        """The message for an outcome of calls.lua."""
        kind = type(value)
        if kind is int or kind is float or kind is bool or value is None:
            return ipc.Returned(value, False, meters)
        bridge = self._bridge
        self._engine.lift()
        try:
            if count == 1:
                return ipc.Returned(bridge.to_python(value, "result"), False, meters)
            if count > 1:
                return ipc.Returned(bridge.several_to_python(_unpacked(value, count), "result[{}]"), True, meters)
            is_syntax, message, problem, traceback, names, needs_require = _unpacked(value, 6)
            try:
                problem = bridge.to_python(problem, "error")
            except ConversionError:
                problem = None
            return ipc.Raised(is_syntax, message, problem, traceback, list(names.values()), needs_require, meters)
        except ConversionError as error:
            return _rejection(error, meters)
        finally:
            self._lower()

    def _run_batch(self, request: ipc.Batch) -> ipc.Message:
        engine, items = self._engine, request.items
        target = self._targets.get(request.name) or self._target(request.name)
        engine.lift()
        batch = engine.on_this_thread(engine.batch) if self._depth else engine.batch
        before = engine.memory_used(True)
        table = self._bridge.table_from(list(map(self._bridge.to_lua, items)) if request.has_tables else items)
        # An item is not charged for those that wait behind it.
        waiting = max(0, engine.memory_used(True) - before) * (len(items) - 1) // len(items)
        engine.exempt(waiting)
        self._lower()
        outer, self._batch = self._batch, (request.keep_going, _BATCH_RESULTS, monotonic() + _BATCH_SECONDS)
        instructions, most, peak_kib = batch(target, table, len(items), self._depth > 0)
        self._batch = outer
        del table
        self._note(most, peak_kib)
        self._instructions = int(instructions)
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
        return (keep_going or type(reply) is ipc.Returned) and room > 0 and monotonic() < stop_at

    def _capture(self, request: ipc.Capture) -> ipc.Message:
        try:
            data, notices = preservation.capture(self._engine, request.size_limit)
        except StateError as error:
            return _rejection(error, self._settle())
        return ipc.Data(data, notices, self._settle())

    def _restore(self, request: ipc.Restore) -> ipc.Message:
        def run_metered(function: Any, argument: Any) -> None:
            self._lower()
            self._engine.run(function, argument)
            self._engine.lift()

        try:
            notices = preservation.restore(self._engine, request.data, request.is_lua, run_metered)
        except StateError as error:
            return _rejection(error.with_traceback(None), self._settle())
        return ipc.Restored(notices is not None, notices or [], self._settle())

    def _settle(self) -> ipc.Meters:
        self._engine.collect()
        self._lower()
        return self._meters()

    def _note(self, instructions: float, peak_kib: float) -> None:
        self._instructions = instructions = int(instructions)
        if instructions > self._most_instructions:
            self._most_instructions = instructions
        self._peak_kib = peak_kib

    def _meters(self) -> ipc.Meters:
        engine, output = self._engine, self._output
        memory = engine.memory_used(True) - engine.base
        self._peak = peak = max(self._peak, memory, int(self._peak_kib * 1024) - engine.base)
        return self._instructions, self._most_instructions, max(memory, 0), peak, len(output.buffer), output.peak

    # Called from api.lua

    def _ask(self, index: int, *args: Any) -> tuple[int, Any]:
        for value in args:
            if type(value) is not int and type(value) is not float:
                return self._ask_converted(index, args)
        return self._converse(ipc.HostCall(index, list(args)))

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
        return self._converse(ipc.HostCall(index, values))

    def _ask_with_output(self, index: int) -> tuple[int, Any]:
        return self._converse(ipc.HostCall(index, [self._output.take()]))

    def _find_module(self, name: bytes) -> tuple[int, Any]:
        return self._converse(ipc.FindModule(name))

    def _converse(self, question: ipc.Message) -> tuple[int, Any]:
        """Ask the host, serving whatever it asks in turn until it answers."""
        self._send(question)
        message = self._receive()
        while type(message) is not ipc.Answer:
            if type(message) is ipc.Refusal:
                return self._boxed(_BOXED_ERROR, message.text)
            self._depth += 1
            self._send(self._handlers[type(message)](message))
            self._depth -= 1
            message = self._receive()
        return self._hand_over(message.value)

    def _hand_over(self, packed: Any) -> tuple[int, Any]:
        if type(packed) not in _ALLOCATING:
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


def _rejection(error: Exception, meters: ipc.Meters | None) -> ipc.Rejected:
    name: Any = type(error).__name__
    return ipc.Rejected(name, str(error).encode(errors="replace")[: ipc.MAX_ERROR_TEXT], meters)


def _address_space() -> int:
    try:
        with open("/proc/self/statm", "rb") as file:
            return int(file.read().split()[0]) * resource.getpagesize()
    except OSError:
        return 256 << 20


def _unpickle_specials(specials: list[Any], import_path: list[str]) -> None:
    """Load the host's Python specials in place, with all that they import, while files can still be opened."""
    sys.path[:] = [*import_path, *sys.path]
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    for special in specials:
        try:
            special[1] = shipping.loads(special[1])
            shipping.import_ahead(special[1])
        except Exception as error:
            raise TemplateError(f"special {special[2]} cannot be loaded in the child: {error!r}") from None
    del os.environ["OPENBLAS_NUM_THREADS"], os.environ["OMP_NUM_THREADS"]
    if len(os.listdir("/proc/self/task")) > 1:
        raise TemplateError("a special's imports started a thread, which the walls would not cover")
    os.closerange(ipc.REPLY_FD + 1, 1 << 30)
