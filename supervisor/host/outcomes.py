"""Turns what went wrong in a child into the one exception that the user sees."""

import os
import re
import signal
from collections.abc import Mapping
from functools import partial, reduce
from typing import Any

from supervisor import errors, ipc
from supervisor.data import values
from supervisor.data.text import printable
from supervisor.host.hints import hints
from supervisor.host.launcher import Fate
from supervisor.host.stacks import error_frames
from supervisor.templates.builder import CHUNK_NAME

_OWN_POSITION = re.compile(rf"{re.escape(CHUNK_NAME)}:\d+: ")
_POSITION = re.compile(r'(\[string ".{0,80}?"\]|[^\n]{1,80}?):(\d{1,9}):')
_UNITS = {"instruction_limit": "instructions", "memory_limit": "bytes", "time_limit": "s", "cpu_limit": "s"}


def limit_exceeded(limit: str, settings: Mapping[str, Any]) -> errors.LimitExceeded:
    if not settings[limit]:
        return errors.LimitExceeded(f"{limit} exceeded: the process ran out of it, though no limit was set", limit)
    return errors.LimitExceeded(f"{limit} exceeded ({settings[limit]} {_UNITS[limit]})", limit)


def death(fate: Fate, settings: Mapping[str, Any], claimed: str | None = None) -> errors.SandboxTerminated:
    """For a child that ended without a word. It may have `claimed` a limit, and then crashed in reading its stack."""
    if fate.status is None:
        return errors.SandboxCrashed("the child died, and its fork server is not there to say how")
    if not os.WIFSIGNALED(fate.status):
        return errors.SandboxCrashed(f"the child exited with status {os.WEXITSTATUS(fate.status)}")
    number = os.WTERMSIG(fate.status)
    if number == signal.SIGSYS:
        return errors.PolicyViolation("the child made a forbidden system call, and was killed (SIGSYS)", signal.SIGSYS)
    if number in (signal.SIGSEGV, signal.SIGBUS) and claimed:
        if claimed in ("instruction_limit", "memory_limit"):
            return limit_exceeded(claimed, settings)
        number = {"cpu_limit": signal.SIGPROF, "call_cpu_limit": signal.SIGALRM}.get(claimed, number)
    if settings["cpu_limit"] and (number in (signal.SIGXCPU, signal.SIGPROF) or fate.cpu_time >= settings["cpu_limit"]):
        return limit_exceeded("cpu_limit", settings)
    if number == signal.SIGALRM and (seconds := (settings["supervisor"] or {}).get("call_cpu_limit")):
        return errors.LimitExceeded(f"call_cpu_limit exceeded ({seconds} s)", "call_cpu_limit")
    known = next((known for known in signal.Signals if known == number), None)
    return errors.SandboxCrashed(
        f"the child was killed by {known.name if known else f'signal {number}'}", known or number
    )


def rejection(message: ipc.Rejected) -> errors.SandboxError:
    error: errors.SandboxError = getattr(errors, message.error)(printable(message.text[: ipc.MAX_ERROR_TEXT], "\n\t"))
    return error


def unconvertible(fault: ipc.Fault, root: str, limit: int) -> errors.ConversionError:
    if len(fault.keys) > values.MAX_DEPTH or not values.SCALARS.issuperset(map(type, fault.keys)):
        raise ValueError("a place that no value has")
    return errors.ConversionError(
        f"{values.place(root, fault.keys)}: {values.refusal(fault.reason, fault.kind, limit).reason}"
    )


class ErrorReader:
    """Makes LuaErrors, knowing the latest chunks that were run."""

    def __init__(self, template_name: str, settings: Mapping[str, Any]) -> None:
        self._template_name, self._settings = template_name, settings
        self.chunks: dict[str, tuple[bytes, ...]] = {}  # replaced rather than changed, since threads share it

    def remember(self, name: str, source: bytes) -> None:
        sources = (source, *self.chunks.get(name, ())[:7]) if len(source) < 1 << 16 else ()
        self.chunks = dict(list(self.chunks.items())[-31:]) | {name: sources}

    def read(self, raised: ipc.Raised) -> errors.LuaError:
        message = _OWN_POSITION.sub("", self._text(raised.message))
        frames, wraps = error_frames(self._text(raised.traceback))
        traceback = "\n\t".join(["stack traceback:", *frames]) if frames and not raised.is_syntax else ""
        chunk = line = None
        for text in (reduce(str.removeprefix, wraps, message), *frames):
            if position := self._position(text):
                chunk, line = position
                break
        kind = errors.LuaSyntaxError if raised.is_syntax else errors.LuaError
        error = kind(message, chunk, line, traceback, raised.value)
        for hint in hints(message, raised, self._template_name, self._settings, partial(self._mentions, chunk, line)):
            error.add_note(hint)
        return error

    def _text(self, data: bytes) -> str:
        """As text, with the file names that Lua cut short made whole."""
        text = printable(data[: ipc.MAX_ERROR_TEXT], "\n\t")
        if "..." in text:
            for name in {printable(name) for name in self.chunks if len(name) > 50}:
                for kept in (*range(48, 58), 72):  # 5.1 keeps more in a syntax error
                    text = text.replace(f"...{name[-kept:]}:", f"{name}:")
        return text

    def _position(self, text: str) -> tuple[str, int] | None:
        for name in self.chunks:
            if text.startswith(f"{name}:") and (match := re.match(r":(\d{1,9}):", text[len(name) :])):
                return name, int(match[1])
        match = _POSITION.match(text)
        return (match[1], int(match[2])) if match and (match[1][0] == "[" or " " not in match[1]) else None

    def _mentions(self, chunk: str | None, line: int | None, name: str) -> bool:
        """Whether the line at fault names the library, and so the missing field is not one of the script's own."""
        library = re.compile(rb"\b%s\b" % re.escape(name.split(".")[-2].encode()))
        sources = self.chunks.get(chunk or "")
        return not sources or any(
            library.search(text) for source in sources for text in source.splitlines()[max(0, (line or 1) - 2) : line]
        )
