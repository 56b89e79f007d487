"""The host's side of the conversation with a child. It does no I/O: bytes go in, and bytes and outcomes come out.

The host makes a request with `begin`, and feeds what it reads to `receive` until that gives something back:

* a `Question`, which the host answers with `answer` before it reads on. While it works out the answer it may make
  further requests, which nest, and share the outer request's deadline;
* the reply, or the exception that stands for it, which ends the request.

The child is assumed to be taken over. Whatever `_EXPECTED` does not list, anything malformed, and anything that
follows a reply or a question, raises SandboxCrashed from `receive`. After a SandboxTerminated, the driver must kill
the child and use the conversation no more.
"""

import logging
import re
from collections.abc import Callable, Sequence
from math import inf
from time import monotonic
from typing import Any

import msgspec

from supervisor import ipc
from supervisor.data import values
from supervisor.data.functions import OutputSink, failure_text
from supervisor.data.text import blanked, printable
from supervisor.data.values import EXACT
from supervisor.errors import ConversionError, SandboxCrashed, SandboxError, SandboxTerminated
from supervisor.host import frames, outcomes
from supervisor.host.settings import Settings
from supervisor.host.startup import Blueprint
from supervisor.ipc import METERED_PREFIX, Call, Returned, encode

MAX_NESTING = 32
_LATE_READS = 2

_number, _unpack_integer, _METERED_SIZE = int.from_bytes, ipc.INTEGER_FRAME.unpack_from, ipc.METERED_FRAME.size
_SECONDS_FOR_AN_ITEM, _LONGEST_NAP = 2e-6, 2e-3

_RUNNING = (ipc.HostCall, ipc.FindModule, ipc.Log, ipc.Unmatched, ipc.Exceeded, ipc.Broken)  # whenever Lua code may run
_OUTCOMES = (ipc.Returned, ipc.Raised, ipc.Rejected)

# All that a child may send, by the request that it is serving.
_EXPECTED: dict[type, frozenset[type]] = {
    ipc.Start: frozenset({ipc.Ready, ipc.Rejected, *_RUNNING}),
    ipc.Call: frozenset({*_OUTCOMES, *_RUNNING}),
    ipc.Execute: frozenset({*_OUTCOMES, *_RUNNING}),
    ipc.Batch: frozenset({ipc.BatchEnd, *_OUTCOMES, *_RUNNING}),
    ipc.TakeOutput: frozenset({ipc.Data, ipc.Exceeded, ipc.Broken}),
    ipc.Capture: frozenset({ipc.Data, ipc.Rejected, ipc.Exceeded, ipc.Broken}),
    ipc.Restore: frozenset({ipc.Restored, ipc.Rejected, *_RUNNING}),
}
_INTEGER_RUN = re.compile(rb"(?:%s.{8})+" % re.escape(ipc.INTEGER_PREFIX), re.DOTALL)


class Question(msgspec.Struct):
    """The child wants `function(*args)`."""

    name: str
    function: Callable[..., Any]
    args: Sequence[Any]
    deadline: float
    suspended: tuple[Any, ...]

    @property
    def is_ours(self) -> bool:
        """Not a host function, but the search for a module."""
        return not self.name


class Conversation:
    def __init__(self, blueprint: Blueprint, config: Settings, logger: logging.Logger) -> None:
        self.settings = settings = config.values
        self.errors = outcomes.ErrorReader(blueprint.template_name)
        self._meters: ipc.Meters = ((0, 0, 0, 0), 0, 0, 0)
        self._metered_frame = b""  # has later readings than those, unless it is empty
        self.deadline = self._outer_deadline = inf  # the latter is without any extra that a nested request had
        self.depth = 0  # of questions being answered
        self.request: Any = None  # the one being served
        self._functions, self._modules, self._logger = blueprint.functions, blueprint.modules, logger
        self._doubts = blueprint.doubts
        self._integers = settings["lua"] in ipc.INTEGER_ENGINES
        self._time_limit = settings["time_limit"] or inf
        self._message_limit = settings["message_limit"]
        self._usual_frame = self._largest_frame = frames.largest_frame(self._message_limit)
        self._elements = frames.most_elements(self._message_limit)
        self._few = min(8, (self._message_limit or values.UNLIMITED) // values.ELEMENT_SIZE)
        self._inbox = ipc.Inbox()
        self._results: Any = None
        self._result_bytes = self._frame_size = 0  # of a batch so far, and of the frame at hand
        self._partial_since = inf  # when the frame that is not yet whole began
        self._logged = self._late_reads = 0
        self._failure: tuple[str, Exception] | None = None  # of the latest host function to fail

    def meters(self) -> ipc.Meters:
        frame = self._metered_frame
        readings: Any = ipc.METERED_FRAME.unpack(frame)[1:] if frame else self._meters[0]
        sane: Any = tuple(reading if 0 <= reading < 2**62 else 0 for reading in readings)
        return sane, *self._meters[1:]

    def nap(self) -> float:
        """How long the rest of a batch must take. Reading the pipe meanwhile would only slow the child's writes."""
        return min((len(self.request.items) - len(self._results)) * _SECONDS_FOR_AN_ITEM, _LONGEST_NAP)

    def packer(self) -> values.Packer:
        return values.Packer(self._message_limit, self._integers)

    def call_request(self, name: str, args: tuple[Any, ...]) -> Call:
        if type(name) is not str:
            check_function_name(name)
        if len(args) <= self._few:
            for value in args:
                if type(value) is not int or not -EXACT <= value <= EXACT:
                    break
            else:
                return Call(name, args, True)
        return Call(name, self.packer().arguments(args))

    def begin(
        self, request: ipc.Message, results: list[Any] | None = None, extra: tuple[float, int] | None = None
    ) -> bytes:
        """The frame for `request`. A batch's outcomes are added to `results` as they come.

        `extra` allows more seconds and a larger frame than the limits do.
        """
        payload = encode(request)
        if not self.depth:
            self.deadline = monotonic() + self._time_limit
            self._logged, self._failure = 0, None
        elif self.depth > MAX_NESTING:
            raise SandboxError(f"host functions have called back into the sandbox more than {MAX_NESTING} deep")
        else:
            self.deadline = self._outer_deadline
        self.request, self._results, self._largest_frame = request, results, self._usual_frame
        self._result_bytes = 0
        if extra:
            self.deadline += extra[0]
            self._largest_frame = min(self._usual_frame + extra[1], ipc.MAX_FRAME)
        return len(payload).to_bytes(4) + payload

    def receive(self, data: bytes) -> Any:
        """A Question, a reply, an exception to raise for the request, or None if more must be read."""
        inbox = self._inbox
        if (
            data[:5] == METERED_PREFIX
            and len(data) == _METERED_SIZE
            and type(self.request) is Call
            and not inbox.pending
        ):
            self.request, self._metered_frame = None, data
            return Returned(_unpack_integer(data)[0], False, None)
        try:
            while True:
                if self._results is not None:
                    data = self._take_integers(data)
                if not inbox.pending and frames.SMALL > len(data) - 4 == _number(data[:4]):
                    message = frames.decode_small(data[4:])
                elif (payload := inbox.next(data, self._largest_frame)) is not None:
                    message, self._frame_size = frames.decode(payload, self._elements), len(payload)
                else:
                    return self._wait_for_more()
                self._partial_since = inf
                kind = type(message)
                if kind not in _EXPECTED[type(self.request)]:
                    raise ValueError(f"a {kind.__name__} message that it was not asked for")
                step = _HANDLERS[kind](self, message)
                if step is not None:
                    if inbox.pending:
                        raise ValueError("more than it was asked for")
                    if type(step) is not Question:
                        self.request = None
                    return step
                data = b""
        except frames.MALFORMED as error:
            raise SandboxCrashed(f"the child broke the protocol: it sent {printable(str(error)[:200])}") from None

    def answer(self, question: Question, result: Any, error: Exception | None = None) -> bytes:
        """The frame that tells the child what `question.function` returned, or that it raised `error`."""
        self.depth -= 1
        self.request, self._results, self._largest_frame, self._result_bytes = question.suspended
        self.deadline = self._outer_deadline = question.deadline
        if monotonic() > self.deadline:
            raise self.overdue()
        if error is None:
            try:
                if not (type(result) is int and -EXACT <= result <= EXACT) and result is not None:
                    packer = self.packer() if question.name else values.Packer(0, self._integers)
                    result = packer.pack(result, "result")
                return ipc.frame(ipc.Answer(result))
            except ConversionError as refusal:
                error = refusal
        text = failure_text(question.name or "require", error)
        if text == "not enough memory":  # Lua would take it for its own
            text += " (in the host)"
        self._failure = text, error
        return ipc.frame(ipc.Refusal(text.encode(errors="replace")))

    def _wait_for_more(self) -> Any:
        now = monotonic()
        if self._inbox.pending and self._partial_since == inf:
            self._partial_since = now
        # The rest of a reply that was sent in time may be in the pipe already, if the host was the one that was late.
        if now > self.deadline and not (self._inbox.pending and self._late_reads < _LATE_READS):
            raise self.overdue()
        self._late_reads = self._late_reads + 1 if now > self.deadline else 0

    def overdue(self) -> SandboxTerminated:
        if self._inbox.pending and monotonic() - self._partial_since > self._time_limit / 2:
            return SandboxCrashed("the child broke the protocol: it stalled in the middle of a frame")
        return outcomes.limit_exceeded("time_limit", self.settings)

    # Outcomes

    def _on_returned(self, message: ipc.Returned) -> Any:
        value = message.value
        if message.several:
            if type(value) is not list:
                raise ValueError("several results that are not a list")
            values.check(value, 0)
            message.value = value = tuple(value)
        elif type(value) is not int:
            values.check(value)
        if self._results is not None:
            return self._add_results([value], self._frame_size)
        return self._on_reply(message)

    def _on_raised(self, message: ipc.Raised) -> Any:
        values.check(message.value)
        error = self.errors.read(message)
        if self._failure and printable(self._failure[0], "\n\t")[:1000] in error.message:
            error.__cause__ = self._failure[1]
        self._failure = None
        return self._fail(error, message.meters)

    def _on_rejected(self, message: ipc.Rejected) -> Any:
        if message.error != "ConversionError" and type(self.request) in (ipc.Call, ipc.Execute, ipc.Batch):
            raise ValueError(f"a {message.error} for a call")
        return self._fail(outcomes.rejection(message), message.meters)

    def _fail(self, error: SandboxError, meters: ipc.Meters | None) -> Any:
        if self._results is not None:
            return self._add_results([error], self._frame_size)
        self._note(meters)
        return error

    def _on_reply(self, message: Any) -> Any:
        self._note(message.meters)
        return message

    def _note(self, meters: ipc.Meters | None) -> None:
        if meters is not None:
            self._meters, self._metered_frame = meters, b""

    def _on_batch_end(self, message: ipc.BatchEnd) -> Any:
        if not self._results:
            raise ValueError("the end of a batch without any result")
        return self._on_reply(message)

    def _take_integers(self, data: bytes) -> bytes:
        pending = self._inbox.pending
        pending += data
        if run := _INTEGER_RUN.match(pending):
            numbers = [number for (number,) in ipc.INTEGER_FRAME.iter_unpack(run[0])]
            del pending[: run.end()]
            self._add_results(numbers, 0)
        return b""

    def _add_results(self, results: list[Any], size: int) -> None:
        if len(self._results) + len(results) > len(self.request.items) or self._result_bytes > ipc.BATCH_RESULTS:
            raise ValueError("more results than a batch may have")
        self._results += results
        self._partial_since = inf
        self._result_bytes += size
        if not self.depth:  # the next item starts now, with limits of its own
            self.deadline = monotonic() + self._time_limit
            self._logged = 0

    def _on_exceeded(self, message: ipc.Exceeded) -> Any:
        self._note(message.meters)
        error = outcomes.limit_exceeded(message.limit, self.settings)
        error.output = message.output
        raise error

    def _on_broken(self, message: ipc.Broken) -> Any:
        raise SandboxCrashed(f"the child failed: {printable(message.text[:1000])}")

    # What a child may ask

    def _on_host_call(self, message: ipc.HostCall) -> Question:
        if not 0 <= message.function < len(self._functions):
            raise ValueError("a call to a function that it was not given")
        name, function = self._functions[message.function]
        args = message.args
        if type(function) is OutputSink:
            function = function.function
            if len(args) != 1 or type(args[0]) is not bytes or len(args[0]) > (self.settings["output_limit"] or inf):
                raise ValueError("something other than its output buffer to an output sink")
        elif not values.SCALARS.issuperset(map(type, args)):
            values.check(args, 0)
        return self._question(name, function, args)

    def _on_find_module(self, message: ipc.FindModule) -> Question:
        return self._question("", self._find_module, [message.name[:256].decode(errors="replace")])

    def _find_module(self, name: str) -> dict[str, Any]:
        module = self._modules.find(name)
        self.errors.remember(module["path"].decode(errors="replace"), module["source"] or b"")
        return module

    def _question(self, name: str, function: Callable[..., Any], args: Sequence[Any]) -> Question:
        self.depth, self._outer_deadline = self.depth + 1, self.deadline
        return Question(
            name, function, args, self.deadline, (self.request, self._results, self._largest_frame, self._result_bytes)
        )

    def _on_unmatched(self, message: ipc.Unmatched) -> None:
        holder, entry = (name.decode(errors="replace") for name in (message.holder, message.entry))
        present = message.present[: ipc.MAX_ERROR_TEXT].decode(errors="replace").split("\n", 1000)
        self._doubts.judge_unmatched(holder, entry, message.has_holder, [name[:100] for name in present])

    def _on_log(self, message: ipc.Log) -> None:
        if self.settings["log_level"] != 7:
            raise ValueError("a log line, though print is off")
        limit = self.settings["log_limit"] or inf
        if self._logged > limit:
            return
        self._logged += ipc.log_cost(message.fields)
        if self._logged > limit:
            self._logger.warning("log_limit (%d bytes) exceeded; the rest that this call prints is dropped", limit)
        else:
            line = "\t".join(map(blanked, message.fields))
            self._logger.debug("%s", line[: self.settings["output_limit"] or None])


def check_function_name(name: object) -> None:
    if not isinstance(name, str):
        raise TypeError(f"the name of a Lua function must be a str, not {type(name).__name__}")


_HANDLERS: dict[type, Callable[[Conversation, Any], Any]] = {
    ipc.Ready: lambda _, message: message,
    ipc.Returned: Conversation._on_returned,
    ipc.Raised: Conversation._on_raised,
    ipc.Rejected: Conversation._on_rejected,
    ipc.BatchEnd: Conversation._on_batch_end,
    ipc.Data: Conversation._on_reply,
    ipc.Restored: Conversation._on_reply,
    ipc.HostCall: Conversation._on_host_call,
    ipc.FindModule: Conversation._on_find_module,
    ipc.Unmatched: Conversation._on_unmatched,
    ipc.Log: Conversation._on_log,
    ipc.Exceeded: Conversation._on_exceeded,
    ipc.Broken: Conversation._on_broken,
}
