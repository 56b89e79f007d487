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
from collections.abc import Callable, Sequence
from math import inf
from time import monotonic
from typing import Any, NoReturn

import msgspec

from supervisor import ipc
from supervisor.data import functions, values
from supervisor.data.functions import OutputSink, failure_text
from supervisor.data.text import printable
from supervisor.data.values import EXACT, Convert
from supervisor.errors import ConversionError, HostError, LuaError, SandboxCrashed, SandboxError, SandboxTerminated
from supervisor.host import frames, outcomes
from supervisor.host.blocks import Audit
from supervisor.host.encoding import Encoder
from supervisor.host.frames import SMALL
from supervisor.host.page import Page
from supervisor.host.printing import Printer
from supervisor.host.settings import Settings
from supervisor.host.startup import Blueprint
from supervisor.ipc import Answer, Call, Returned, encode

MAX_NESTING = 32
_LATE_READS = 2
_FEW_ARGUMENTS, _SHORT_TEXT = 8, 256  # these need no survey, under any message_limit that has room for them
_ALWAYS_PLAIN = frozenset({float, bool, type(None)})

_number = int.from_bytes

# Whenever Lua code may run.
_RUNNING = (ipc.HostCall, ipc.BadCall, ipc.BadValue, ipc.FindModule, ipc.Log, ipc.Unmatched, ipc.Exceeded, ipc.Broken)
_OUTCOMES = (ipc.Returned, ipc.Raised, ipc.BadResult)

# All that a child may send, by the request that it is serving.
_EXPECTED: dict[type, frozenset[type]] = {
    ipc.Start: frozenset({ipc.Ready, ipc.Rejected, *_RUNNING}),
    ipc.Call: frozenset({*_OUTCOMES, *_RUNNING}),
    ipc.Execute: frozenset({*_OUTCOMES, *_RUNNING}),
    ipc.Invoke: frozenset({*_OUTCOMES, *_RUNNING}),
    ipc.Limited: frozenset({*_OUTCOMES, *_RUNNING}),
    ipc.Batch: frozenset({*_OUTCOMES, *_RUNNING}),
    ipc.Tend: frozenset({*_OUTCOMES, *_RUNNING}),
    ipc.Block: frozenset({ipc.Digest, ipc.Spill, *_RUNNING}),
    ipc.Timer: frozenset({ipc.Digest, ipc.Spill, *_RUNNING}),
    ipc.TakeOutput: frozenset({ipc.Data, ipc.Exceeded, ipc.Broken}),
    ipc.Capture: frozenset({ipc.Data, ipc.Rejected, ipc.Exceeded, ipc.Broken}),
    ipc.Restore: frozenset({ipc.Restored, ipc.Rejected, *_RUNNING}),
}


class BatchResults:
    """Where the outcomes of a batch of `count` items go. Without a page, there is only the one that is the reply."""

    def __init__(self, count: int, page: Page | None, audit: Audit | None = None) -> None:
        """With `audit`, the items are a plugin's lines, and the page only counts them."""
        self.count, self.page, self.audit = count, page, audit
        self.outcomes: list[Any] = []
        self.has_errors = False
        self.running = 0  # the item that was, when the page was last looked at
        self.logging = 0  # the item whose lines of `print` are being counted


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
    def __init__(
        self,
        blueprint: Blueprint,
        config: Settings,
        logger: logging.Logger,
        convert: Convert | None = None,
        on_print: Callable[[str], Any] | None = None,
    ) -> None:
        self.settings = settings = config.values
        self._printer = Printer(settings, logger, on_print)
        self.errors = outcomes.ErrorReader(blueprint.template_name, settings)
        self._meters: ipc.Meters = (0, 0, 0, 0, 0, 0)
        self.deadline = self._outer_deadline = inf  # the latter is without any extra that a nested request had
        self.bulk = 0  # bytes of long messages and of batches, since the session last reset this
        self.depth = 0  # of questions being answered
        self.request: Any = None  # the one being served
        self.first_request: ipc.Execute | None = None  # that goes with Start, until the child begins it
        self._functions, self._modules = blueprint.functions, blueprint.modules
        self._doubts = blueprint.doubts
        self._time_limit = settings["time_limit"] or inf
        limit, integers = settings["message_limit"], settings["lua"] in ipc.INTEGER_ENGINES
        self.encoder, self._own_encoder = Encoder(limit, integers, convert), Encoder(0, integers)
        self._few = min(_FEW_ARGUMENTS, self.encoder.limit // (4 * _SHORT_TEXT))
        self._decoders = frames.decoders_for(bytes if settings["binary"] else str)
        self._decode_usual = self._decoders.usual_message
        self._usual_frame = self._largest_frame = frames.largest_frame(limit)
        self._elements = frames.most_elements(limit)
        self._inbox = frames.Inbox()
        self._results: BatchResults | None = None
        self._outermost_results: BatchResults | None = None
        self._item = 0  # of the outermost batch
        self._partial_since = inf  # when the frame that is not yet whole began
        self._late_reads = 0
        self._failures: dict[int, tuple[str, Exception]] = {}  # of the latest host function to fail, for each item

    def meters(self) -> list[int]:
        return [reading if 0 <= reading < 2**62 else 0 for reading in self._meters]

    def use_settings(self, settings: dict[str, Any]) -> None:
        """Between requests, for a call with limits of its own."""
        self.settings, self._time_limit = settings, settings["time_limit"] or inf

    def call_request(self, name: str, args: tuple[Any, ...]) -> Call:
        if type(name) is not str:
            check_function_name(name)
            name = str.__str__(name)
        if len(args) <= self._few:
            for value in args:
                kind = type(value)
                if kind is int:
                    if not -EXACT <= value <= EXACT:
                        break
                elif not (kind in _ALWAYS_PLAIN or (kind is str and len(value) <= _SHORT_TEXT)):
                    break
            else:
                return Call(name, args)
        return Call(name, self.encoder.arguments(args))

    def begin(
        self, request: ipc.Message, results: BatchResults | None = None, extra: tuple[float, int] | None = None
    ) -> bytes:
        """The frame for `request`. `extra` allows more seconds and a larger frame than the limits do."""
        try:
            payload = encode(request)
        except UnicodeEncodeError:
            call = request.request if type(request) is ipc.Limited else request
            if type(call) is Call and type(call.args) is tuple:
                self.encoder.arguments(call.args)  # which says where
            raise
        if not self.depth:
            self.deadline = monotonic() + self._time_limit
            self._printer.spent = self._item = 0
            self._outermost_results = results
            if self._failures:
                self._failures.clear()
        elif self.depth > MAX_NESTING:
            raise SandboxError(f"host functions have called back into the sandbox more than {MAX_NESTING} deep")
        else:
            self.deadline = self._outer_deadline
        self.request, self._results, self._largest_frame = request, results, self._usual_frame
        if extra:
            self.deadline += extra[0]
            self._largest_frame = min(self._usual_frame + extra[1], ipc.MAX_FRAME)
        return len(payload).to_bytes(4) + payload

    def receive(self, data: bytes) -> Any:
        """A Question, a reply, an exception to raise for the request, or None if more must be read."""
        inbox = self._inbox
        try:
            while True:
                if SMALL > len(data) - 4 == _number(data[:4]) and not inbox.pending:
                    try:
                        message = self._decode_usual(data[4:])
                    except msgspec.ValidationError:
                        message = self._decoders.message(data[4:], SMALL)
                elif (payload := inbox.next(data, self._largest_frame)) is not None:
                    message, self._partial_since = self._decoders.message(payload, self._elements), inf
                    self.bulk += len(payload)
                else:
                    return self._wait_for_more()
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
        self.request, self._results, self._largest_frame = question.suspended
        self.deadline = self._outer_deadline = question.deadline
        if monotonic() > self.deadline:
            raise self.overdue()
        if error is None:
            try:
                kind = type(result)
                is_plain = -EXACT <= result <= EXACT if kind is int else kind in _ALWAYS_PLAIN
                payload = encode(Answer(result) if is_plain else self._encode_answer(question, result))
                return len(payload).to_bytes(4) + payload
            except ConversionError as refusal:
                error = refusal
        text = failure_text(question.name or "require", error)
        if question.function is not _refuse:
            self._failures[self._item] = text, error
        return ipc.frame(ipc.Refusal(text.encode(errors="replace")))

    def _encode_answer(self, question: Question, result: Any) -> ipc.Message:
        if question.function is self._printer.on_print:
            return Answer(None)
        if isinstance(result, functions.Results):
            return ipc.Answers(self.encoder.arguments(result.values, "results"))
        return Answer((self.encoder if question.name else self._own_encoder).value(result, "result"))

    def salvage(self, results: BatchResults) -> None:
        """Take the outcomes that a child left in its page when it died, if they make sense."""
        try:
            self._take_page(results)
        except frames.MALFORMED:
            pass  # then the first item is blamed

    def _wait_for_more(self) -> Any:
        now = monotonic()
        if self._inbox.pending and self._partial_since == inf:
            self._partial_since = now
        if now > self.deadline and self._results is not None:
            self._follow(self._results)
        # The rest of a reply that was sent in time may be in the pipe already, if the host was the one that was late.
        if now > self.deadline and not (self._inbox.pending and self._late_reads < _LATE_READS):
            raise self.overdue()
        self._late_reads = self._late_reads + 1 if now > self.deadline else 0

    def _follow(self, results: BatchResults) -> None:
        """Each item has limits of its own. A child that lies can gain no more than those of the items that it has."""
        if results.page is not None and results.running < (running := results.page.count()) < results.count:
            results.running = self._item = running
            self.deadline = max(self.deadline, min(monotonic(), results.page.started()) + self._time_limit)

    def overdue(self) -> SandboxTerminated:
        if self._inbox.pending and monotonic() - self._partial_since > self._time_limit / 2:
            return SandboxCrashed("the child broke the protocol: it stalled in the middle of a frame")
        return outcomes.limit_exceeded("time_limit", self.settings)

    # Outcomes

    def _on_outcome(self, message: Any) -> Any:
        self._meters = message.meters or self._meters
        results = self._results
        if results is None:
            if type(message) is Returned and not message.several:
                return message
            outcome = self._outcome(message, self._item)
            return outcome if isinstance(outcome, SandboxError) else Returned(outcome, True, None)
        self._take_page(results)
        results.outcomes.append(self._outcome(message, self._item if self.depth else len(results.outcomes)))
        results.has_errors |= type(message) is not Returned
        return results

    def _take_page(self, results: BatchResults) -> None:
        if results.page is not None and not results.outcomes:
            array = results.page.take(results.count - 1)
            taken, messages = self._decoders.outcomes(array, self._elements)
            self.bulk += len(array)
            for item in messages:
                results.has_errors |= type(taken[item]) is not Returned
                taken[item] = self._outcome(taken[item], item)
            results.outcomes = taken

    def _outcome(self, message: Any, item: int) -> Any:
        """A value, or an exception."""
        if type(message) is Returned:
            if message.several and type(message.value) is not list:
                raise ValueError("several results that are not a list")
            return tuple(message.value) if message.several else message.value
        if type(message) is ipc.BadResult:
            root = f"result[{message.fault.position}]" if message.several else "result"
            return outcomes.unconvertible(message.fault, root, self.encoder.limit)
        if type(message) is not ipc.Raised:
            raise ValueError(f"a {type(message).__name__} message as the outcome of a call")
        values.check(message.value)
        error = self.errors.read(message)
        text, cause = self._failures.pop(item, ("", None))
        if cause is not None and printable(text, "\n\t")[:1000] in error.message:
            error.__cause__ = cause
        return error

    def _on_lines(self, message: ipc.Digest | ipc.Spill) -> Any:
        assert self._results is not None
        assert self._results.audit is not None
        if isinstance(message, ipc.Spill):
            return self._results.audit.spill(message.lines)
        return self._results.audit.close(self._on_reply(message), self._read_error)

    def _read_error(self, payload: bytes) -> LuaError:
        message = self._decoders.message(payload, self._elements)
        if type(message) is not ipc.Raised:
            raise ValueError(f"a {type(message).__name__} message as an error")
        message.value = None  # a daemon has no use for it
        return self.errors.read(message)

    def _on_ready(self, message: ipc.Ready) -> ipc.Ready | None:
        if not self.request.first or message.missing_walls:
            return message
        self.request, self.first_request = self.first_request, None
        self.deadline, self._printer.spent = monotonic() + self._time_limit, 0
        return None

    def _on_rejected(self, message: ipc.Rejected) -> Any:
        return outcomes.rejection(self._on_reply(message))

    def _on_reply(self, message: Any) -> Any:
        self._meters = message.meters or self._meters
        return message

    def _on_exceeded(self, message: ipc.Exceeded) -> Any:
        self._on_reply(message)
        error = outcomes.limit_exceeded(message.limit, self.settings)
        error.output = message.output
        raise error

    def _on_broken(self, message: ipc.Broken) -> Any:
        raise SandboxCrashed(f"the child failed: {printable(message.text[:1000])}")

    # What a child may ask

    def _on_host_call(self, message: ipc.HostCall[Any]) -> Question:
        if not 0 <= message.function < len(self._functions):
            raise ValueError("a call to a function that it was not given")
        name, function = self._functions[message.function]
        args = message.args
        if type(function) is OutputSink:
            function = function.function
            if len(args) != 1 or type(args[0]) is not bytes or len(args[0]) > (self.settings["output_limit"] or inf):
                raise ValueError("something other than its output buffer to an output sink")
        return self._question(name, function, args)

    def _on_bad_call(self, message: ipc.BadCall) -> Question:
        if not 0 <= message.function < len(self._functions):
            raise ValueError("a call to a function that it was not given")
        return self._refusal(self._functions[message.function][0], message.fault)

    def _refusal(self, name: str, fault: ipc.Fault) -> Question:
        error = outcomes.unconvertible(fault, f"argument #{fault.position}", self.encoder.limit)
        return self._question(name, _refuse, [f"bad call to '{name}': {error}"])

    def _on_find_module(self, message: ipc.FindModule) -> Question:
        return self._question("", self._find_module, [message.name[:256].decode(errors="replace")])

    def _find_module(self, name: str, *answer: Any) -> dict[str, Any]:
        module = self._modules.find(name, *answer)
        self.errors.remember(module["path"].decode(errors="replace"), module["source"] or b"")
        return module

    def _question(self, name: str, function: Callable[..., Any], args: Sequence[Any]) -> Question:
        if self._results is not None:
            self._follow(self._results)
        self.depth, self._outer_deadline = self.depth + 1, self.deadline
        return Question(name, function, args, self.deadline, (self.request, self._results, self._largest_frame))

    def _on_unmatched(self, message: ipc.Unmatched) -> None:
        holder, entry = (name.decode(errors="replace") for name in (message.holder, message.entry))
        present = message.present[: ipc.MAX_ERROR_TEXT].decode(errors="replace").split("\n", 1000)
        self._doubts.judge_unmatched(holder, entry, message.has_holder, [name[:100] for name in present])

    def _on_log(self, message: ipc.Log) -> Question | None:
        printer, results = self._printer, self._outermost_results
        if results is not None and results.logging < message.item < results.count:
            results.logging, printer.spent = message.item, 0
        text = printer.take(message.fields)
        if printer.on_print is None:
            return None
        if text is None:  # the child waits all the same
            return self._question("print", lambda: None, ())
        return self._question("print", printer.on_print, [text])


def _refuse(text: str) -> NoReturn:
    raise HostError(text)


def check_function_name(name: object) -> None:
    if not isinstance(name, str):
        raise TypeError(f"the name of a Lua function must be a str, not {type(name).__name__}")


_HANDLERS: dict[type, Callable[[Conversation, Any], Any]] = {
    ipc.Ready: Conversation._on_ready,
    **dict.fromkeys(_OUTCOMES, Conversation._on_outcome),
    ipc.Rejected: Conversation._on_rejected,
    ipc.Data: Conversation._on_reply,
    ipc.Restored: Conversation._on_reply,
    ipc.HostCall: Conversation._on_host_call,
    ipc.BadCall: Conversation._on_bad_call,
    ipc.BadValue: lambda talk, message: talk._refusal(message.function, message.fault),
    ipc.Digest: Conversation._on_lines,
    ipc.Spill: Conversation._on_lines,
    ipc.FindModule: Conversation._on_find_module,
    ipc.Unmatched: Conversation._on_unmatched,
    ipc.Log: Conversation._on_log,
    ipc.Exceeded: Conversation._on_exceeded,
    ipc.Broken: Conversation._on_broken,
}
