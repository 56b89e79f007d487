"""Decodes a child's frames, within bounds of time, memory and stack that the child cannot choose."""

import copy
import functools
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import msgspec

from supervisor import ipc
from supervisor.data import values
from supervisor.data.values import ELEMENT_SIZE, MAX_DEPTH

_ENVELOPE = 64 + MAX_DEPTH  # elements of a message around its values, or of the place of a fault
SMALL = 2048  # a frame this short cannot nest deep enough to harm the C stack
_SAFE_RECURSION = 5000
_TYPED_DEPTH = 4

# For each first byte of a MessagePack value that is not a container: its whole size, or the size of its length field.
_FIXED = {
    **dict.fromkeys((*range(0x80), *range(0xE0, 0x100), 0xC0, 0xC2, 0xC3), 1),
    **{first: 1 + first - 0xA0 for first in range(0xA0, 0xC0)},
    0xCA: 5,
    0xCB: 9,
    0xCC: 2,
    0xCD: 3,
    0xCE: 5,
    0xCF: 9,
    0xD0: 2,
    0xD1: 3,
    0xD2: 5,
    0xD3: 9,
}
_STRINGS = {0xC4: 1, 0xC5: 2, 0xC6: 4, 0xD9: 1, 0xDA: 2, 0xDB: 4, 0xC9: 4}
_CONTAINERS = {0xDC: (2, 1), 0xDD: (4, 1), 0xDE: (2, 2), 0xDF: (4, 2)}  # length field, and elements for each entry

MALFORMED = (ValueError, msgspec.DecodeError, RecursionError, TypeError, OverflowError)

_Outcome = ipc.Raised | ipc.BadResult
_Others = (
    ipc.Ready | ipc.Rejected | ipc.Data | ipc.Restored | ipc.FindModule | ipc.Log | ipc.Unmatched | ipc.BadCall
) | (ipc.Digest | ipc.Spill | ipc.BadValue | ipc.Exceeded | ipc.Broken)
_Any = ipc.Returned | ipc.HostCall | _Outcome | _Others  # type: ignore[type-arg]


class Decoders:
    """Most values are of a type that msgspec can check as it decodes: a few levels deep, with one kind of string.

    Any other is decoded as whatever it is, and then walked by `values.check`.
    """

    def __init__(self, string: Any) -> None:
        usual: Any = _values(string, string)  # msgspec caches keys only if they have one type
        mixed: Any = _values(string, string | int)
        self.usual_message = _decoder(ipc.Returned[usual] | ipc.HostCall[usual] | _Outcome | _Others)
        self._mixed_message = _decoder(ipc.Returned[mixed] | ipc.HostCall[mixed] | _Outcome | _Others)
        self._typed_outcomes = _decoder(list[usual]), _decoder(list[mixed])
        self._any_message, self._any_list = _decoder(_Any), _decoder(list)

    def with_extensions(self, hook: Callable[[int, memoryview], Any]) -> "Decoders":
        decoders = copy.copy(self)
        decoders._any_message, decoders._any_list = _decoder(_Any, hook), _decoder(list, hook)
        return decoders

    def message(self, payload: bytes | bytearray, elements: int) -> Any:
        """Raises one of MALFORMED unless `payload` is a well-typed message of at most that many elements."""
        _bound(payload, elements)
        try:
            return self._mixed_message(payload)
        except msgspec.ValidationError:
            message = self._any_message(payload)
        if type(message) is ipc.Returned:
            values.check(message.value, 0 if message.several else 1)
        elif type(message) is ipc.HostCall:
            values.check(message.args, 0)
        return message

    def outcomes(self, array: bytes, elements: int) -> tuple[list[Any], list[int]]:
        """Those of a batch, and the positions of the ones that are messages rather than plain values."""
        _bound(array, len(array))
        for decode in self._typed_outcomes:
            with suppress(msgspec.ValidationError):
                return decode(array), []
        outcomes, positions = self._any_list(array), []
        for position, outcome in enumerate(outcomes):
            if type(outcome) is msgspec.msgpack.Ext:
                outcomes[position] = self.message(bytes(outcome.data), elements)
                positions.append(position)
            else:
                values.check(outcome)
        return outcomes, positions


def _values(string: Any, key: Any) -> Any:
    value: Any = bool | int | float | string | None
    for _ in range(_TYPED_DEPTH):
        value = bool | int | float | string | None | list[value] | dict[key, value]
    return value


def _decoder(kind: Any, hook: Callable[[int, memoryview], Any] | None = None) -> Callable[[bytes | bytearray], Any]:
    return msgspec.msgpack.Decoder(kind, ext_hook=hook).decode


decoders_for = functools.cache(Decoders)


def largest_frame(message_limit: int) -> int:
    """Room for a value of `message_limit`, the headers of its strings, and the text of an error."""
    return min(message_limit * 3 // 2 + 8 * ipc.MAX_ERROR_TEXT, ipc.MAX_FRAME) if message_limit else ipc.MAX_FRAME


def most_elements(message_limit: int) -> int:
    return (message_limit or ipc.MAX_FRAME) // ELEMENT_SIZE + _ENVELOPE


def _bound(payload: bytes | bytearray, elements: int) -> None:
    # An element takes at least a byte, so most frames are too short to need counting.
    if len(payload) > SMALL and (len(payload) > elements or sys.getrecursionlimit() > _SAFE_RECURSION):
        _measure(payload, elements)


def _measure(payload: bytes | bytearray, elements: int) -> None:
    offset, left = 0, 1
    outer: list[int] = []
    try:
        while left or outer:
            if not left:
                left = outer.pop()
                continue
            left -= 1
            first = payload[offset]
            if first in _FIXED:
                offset += _FIXED[first]
            elif first in _STRINGS:
                start = offset + 1 + _STRINGS[first]
                offset = start + int.from_bytes(payload[offset + 1 : start]) + (first == 0xC9)  # an extension's type
            else:
                if first < 0xA0:
                    width, count = 0, (first & 0xF) * (2 if first < 0x90 else 1)
                else:
                    width, factor = _CONTAINERS[first]
                    count = factor * int.from_bytes(payload[offset + 1 : offset + 1 + width])
                offset += 1 + width
                elements -= count
                outer.append(left)
                left = count
                if elements < 0 or len(outer) > MAX_DEPTH + 4:
                    raise ValueError("a message with too many elements, or nested too deep")
    except (IndexError, KeyError):
        raise ValueError("a malformed message") from None


class Inbox:
    """Cuts a stream of bytes into payloads."""

    __slots__ = ("pending",)

    def __init__(self) -> None:
        self.pending = bytearray()

    def next(self, data: bytes, limit: int) -> bytearray | None:
        """Take `data` in, and give the next whole payload. One that claims more than `limit` bytes is a ValueError."""
        pending = self.pending
        pending += data
        if len(pending) < 4:
            return None
        size = int.from_bytes(pending[:4])
        if size > limit:
            raise ValueError(f"a frame of {size} bytes, where {limit} are allowed")
        if len(pending) < size + 4:
            return None
        payload = pending[4 : size + 4]
        del pending[: size + 4]
        return payload
