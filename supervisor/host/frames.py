"""Decodes a child's frames, within bounds of time, memory and stack that the child cannot choose."""

import sys
from typing import Any

import msgspec

from supervisor import ipc
from supervisor.data.values import ELEMENT_SIZE, MAX_DEPTH

_ENVELOPE = 64  # elements of a message around its values
SMALL = 2048  # a frame this short cannot nest deep enough to harm the C stack
_SAFE_RECURSION = 5000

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
_STRINGS = {0xC4: 1, 0xC5: 2, 0xC6: 4, 0xD9: 1, 0xDA: 2, 0xDB: 4}
_CONTAINERS = {0xDC: (2, 1), 0xDD: (4, 1), 0xDE: (2, 2), 0xDF: (4, 2)}  # length field, and elements for each entry

MALFORMED = (ValueError, msgspec.DecodeError, RecursionError, TypeError, OverflowError)
decode_small = msgspec.msgpack.Decoder(ipc.FromChild).decode


def largest_frame(message_limit: int) -> int:
    """Room for a value of `message_limit`, the headers of its strings, and the text of an error."""
    return min(message_limit * 3 // 2 + 8 * ipc.MAX_ERROR_TEXT, ipc.MAX_FRAME) if message_limit else ipc.MAX_FRAME


def most_elements(message_limit: int) -> int:
    return (message_limit or ipc.MAX_FRAME) // ELEMENT_SIZE + _ENVELOPE


def decode(payload: bytes | bytearray, elements: int) -> Any:
    """Raises one of MALFORMED unless `payload` is a well-typed message of at most that many elements."""
    # An element takes at least a byte, so most frames are too short to need counting.
    if len(payload) > SMALL and (len(payload) > elements or sys.getrecursionlimit() > _SAFE_RECURSION):
        _measure(payload, elements)
    return decode_small(payload)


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
                offset = start + int.from_bytes(payload[offset + 1 : start])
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
