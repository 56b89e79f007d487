"""Exit codes, and how an error is told to a person."""

import os
import sys

from supervisor import (
    ConfigError,
    ConfinementError,
    LimitExceeded,
    LuaError,
    SandboxError,
    SandboxTerminated,
    StateError,
    TemplateError,
)
from supervisor.data.text import printable

SUCCESS, SCRIPT_ERROR, USAGE, LIMIT, CRASH, NO_WALL, STATE = range(7)
INTERRUPTED, BROKEN_PIPE = 130, 141

_CODES = (
    (LimitExceeded, LIMIT),
    (SandboxTerminated, CRASH),
    (ConfinementError, NO_WALL),
    (StateError, STATE),
    (ConfigError, USAGE),
    (TemplateError, USAGE),
)


def code_for(error: SandboxError) -> int:
    return next((code for kind, code in _CODES if isinstance(error, kind)), SCRIPT_ERROR)


def say(text: str) -> None:
    print(f"luasup: {text}", file=sys.stderr, flush=True)


def report(error: SandboxError) -> int:
    text = printable(str(error), "\n\t")
    if isinstance(error, LuaError | LimitExceeded):
        if error.line is not None and not text.startswith(f"{error.chunk}:"):
            text = f"{error.chunk}:{error.line}: {text}"
        text += f"\n{error.traceback}" if error.traceback else ""
    say(text + "".join(f"\nhint: {note}" for note in getattr(error, "__notes__", ())))
    return code_for(error)


def report_os_error(error: OSError) -> int:
    os.dup2(
        os.open(os.devnull, os.O_WRONLY), 1
    )  # if it was about standard output, the flush at exit would complain again
    if isinstance(error, BrokenPipeError):
        return BROKEN_PIPE
    say(printable(f"{error.filename}: {error.strerror}" if error.filename else str(error)))
    return USAGE
