"""Host functions: the rules that a child's sandbox and an in-process env share."""

from collections.abc import Callable
from typing import Any

from supervisor.data.values import EXACT
from supervisor.errors import HostError


class Results:
    """What a host function returns to give Lua several results, as in `Results(None, "no such item")`."""

    __slots__ = ("values",)

    def __init__(self, *values: Any) -> None:
        self.values = values

    def __repr__(self) -> str:
        return f"Results({', '.join(map(repr, self.values))})"


class OutputSink:
    """A host function that takes the output buffer. See `output_sink`."""

    def __init__(self, function: Callable[[bytes], Any]) -> None:
        self.function = function

    def __call__(self, *args: Any) -> Any:
        """Outside a sandbox there is no buffer, so the arguments are all of it."""
        pieces = [value.encode() if isinstance(value, str) else _output_text(value) for value in args]
        if None in pieces:
            raise HostError(f"bad argument #{pieces.index(None) + 1} to 'output' (unsupported type)")
        return self.function(b"".join(filter(None, pieces)))


def output_sink(fn: Callable[[bytes], Any]) -> Callable[..., Any]:
    """A host function that appends its arguments as `output` does, hands `fn` the whole buffer, and empties it."""
    if not callable(fn):
        raise TypeError(f"output_sink needs a callable, not {type(fn).__name__}")
    return OutputSink(fn)


def _output_text(value: Any) -> bytes | None:
    """What `output` writes for a scalar; None for any other value."""
    kind = type(value)
    if kind is bytes:
        return value  # type: ignore[no-any-return]
    if kind is int or kind is float:
        if -EXACT <= value <= EXACT and value == int(value):
            return b"%d" % value
        if value != value:
            return b"nan"
        return b"%.14g" % value
    if kind is bool:
        return b"true" if value else b"false"
    return b"nil" if value is None else None


def failure_text(name: str, error: Exception) -> str:
    """All that a script may learn of an exception in the host function `name`."""
    return str(error) if isinstance(error, HostError) else f"host function '{name}' failed"
