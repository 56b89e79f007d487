"""The exceptions. Each takes its text first and keeps the rest in attributes, so all of them pickle."""

import sys
import warnings
from typing import Any


class SandboxError(Exception):
    """The base of every error of this package."""

    index: int | None = None
    """In `map`, the position of the item that failed."""


class ConfigError(SandboxError):
    """A setting, or a file of settings, is wrong."""


class TemplateError(SandboxError):
    """A template is wrong, or building an env from it failed."""


class ConfinementError(SandboxError):
    """A confined child could not be started: a wall is missing, or the machine is out of a resource."""


class ConversionError(SandboxError):
    """A value cannot cross between Python and Lua. The sandbox lives on."""


class StateError(SandboxError):
    """State cannot be saved or restored."""


class HostError(SandboxError):
    """Raised by a host function to give the script an ordinary Lua error with this text."""


class LuaError(SandboxError):
    """The script raised an error. The sandbox lives on.

    `message` and `traceback` have their control characters escaped; `value` is what the script raised, as it was.
    """

    def __init__(
        self,
        message: str = "",
        chunk: str | None = None,
        line: int | None = None,
        traceback: str = "",
        value: Any = None,
    ) -> None:
        super().__init__(message)
        self.message = message
        self.chunk = chunk
        self.line = line
        self.traceback = traceback
        self.value = value


class LuaSyntaxError(LuaError):
    """The text is not Lua source."""


class SandboxTerminated(SandboxError):
    """The child is gone."""

    output: bytes = b""
    """What was left in the output buffer, if the child had the chance to send it."""


class LimitExceeded(SandboxTerminated):
    """The script passed the limit whose key is `limit`.

    `chunk`, `line` and `traceback` say where it was, with control characters escaped; None if that cannot be known.
    """

    chunk: str | None = None
    line: int | None = None
    traceback: str | None = None

    def __init__(self, message: str = "", limit: str = "") -> None:
        super().__init__(message)
        self.limit = limit


class SandboxCrashed(SandboxTerminated):
    """The child died, by `signal` if that is not None, or broke the protocol."""

    def __init__(self, message: str = "", signal: int | None = None) -> None:
        super().__init__(message)
        self.signal = signal


class PolicyViolation(SandboxCrashed):
    """The child made a forbidden system call."""


def warn(text: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the user's own line, however deep in this package it arises."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "supervisor":
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)
