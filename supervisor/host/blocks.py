"""The host's checks on what a plugin of the daemon makes of a block of lines; runtime/core/block.c is the other end.

Whatever a child sends, the lines that get through are those that an honest plugin could have injected. Each check that
fails raises one of `frames.MALFORMED`.
"""

import re
import struct
from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import msgspec

from supervisor import ipc
from supervisor.errors import LuaError

_NOTE = struct.Struct(">IBI")  # the line's index, what became of it, and the size of a text
_LONGEST_TEXT = 1000
_MOST_ESCAPED = 6  # bytes of JSON for one byte
_PAYLOAD_ENVELOPE = 100 + 2 * 255 * _MOST_ESCAPED
_PLAIN_BYTES = bytes([0x0A, *range(0x20, 0x7F)])
_UNESCAPED = re.compile("[\0-\x1f\x7f-\x9f\u2028\u2029]")


class Fate(IntEnum):
    """Of a line that did not simply go well."""

    # It was no message.
    MALFORMED = 1
    TOO_DEEP = 2
    TOO_LARGE = 3
    TOO_LONG = 4
    # What the plugin injected for it is dropped.
    HAS_RAISED = 5
    NO_STATUS = 6
    # The plugin returned a status other than 0.
    HAS_FAILED = 7
    HAS_STOPPED = 8


class Note(NamedTuple):
    line: int
    fate: Fate
    detail: LuaError | bytes


class Digest(NamedTuple):
    done: int  # lines, from the first on
    matched: int
    unmatched: int
    notes: list[Note]
    injected: int
    lines: bytes  # those, with a line end between each two


class _Object(msgspec.Struct, gc=False):
    """Any JSON object. Its content is checked, and not built."""


_objects = msgspec.json.Decoder(_Object).decode_lines


class Audit:
    """Of one request: `count` lines, or a timer. The child stops after the call that takes its lines past `room`."""

    def __init__(self, count: int, room: int, inject_limit: int, settings: dict[str, Any]) -> None:
        self._count, self._inject_limit, self._output_limit = count, inject_limit, settings["output_limit"]
        self._most = room + ipc.MOST_IN_A_CALL
        self._parts: list[bytes] = []
        self._size = 0
        longest = _MOST_ESCAPED * max(self._output_limit or ipc.MAX_FRAME, settings["message_limit"] or ipc.MAX_FRAME)
        self.extra_frame = 2 * ipc.SPILL_BYTES + _PAYLOAD_ENVELOPE + min(longest, ipc.MOST_IN_A_CALL)

    def spill(self, lines: bytes) -> None:
        self._size += len(lines)
        if self._size > self._most:
            raise ValueError("more lines than it may inject")
        if lines:
            self._parts.append(lines)

    def close(self, digest: ipc.Digest, read_error: Callable[[bytes], LuaError]) -> Digest:
        self.spill(digest.lines)
        notes = _notes(digest, read_error)
        refused = sum(note.fate < Fate.HAS_RAISED for note in notes)
        dropped = sum(note.fate in (Fate.HAS_RAISED, Fate.NO_STATUS) for note in notes)
        if not (
            0 < digest.done <= self._count
            and min(digest.unmatched, digest.blank, digest.matched - (len(notes) - refused)) >= 0
            and digest.matched + digest.unmatched + digest.blank + refused == digest.done
            and 0 <= digest.injected <= digest.size <= self._size
        ):
            raise ValueError("counts that do not add up")
        if digest.injected > (digest.matched - dropped) * (self._inject_limit or digest.injected):
            raise ValueError("more messages than inject_limit allows")
        lines = b"".join(self._parts)[: digest.size]
        if lines:
            self._check_lines(lines, digest.injected)
        return Digest(digest.done, digest.matched, digest.unmatched, notes, digest.injected, lines[:-1])

    def _check_lines(self, data: bytes, count: int) -> None:
        # No object can go on after "}\n{", since a comma would be missing, or a string would hold a line end.
        lines = data.split(b"}\n{", count)
        if not (data.startswith(b"{") and data.endswith(b"}\n") and len(lines) == count == count_lines(data)):
            raise ValueError("lines that are not one JSON object each, or not as many as it says")
        if odd := data.translate(None, _PLAIN_BYTES):
            data.decode()
            if _UNESCAPED.search(odd.decode()):
                raise ValueError("a line with a character that must be escaped")
        if len(_objects(data)) != count:
            raise ValueError("lines that are not one JSON object each")
        if self._output_limit and max(map(len, lines)) + 2 > self._output_limit:
            for line in data.split(b"\n"):
                is_payload = line.startswith(b'{"Fields":{"payload_name":"') and line.endswith(b'"inject_payload"}')
                most = _MOST_ESCAPED * self._output_limit + _PAYLOAD_ENVELOPE if is_payload else self._output_limit
                if len(line) > most:
                    raise ValueError("a line that is longer than output_limit")


def count_lines(data: bytes) -> int:
    """Several times as fast as `count`, which looks at one byte at a time."""
    return len(data) - len(data.replace(b"\n", b""))


def _notes(digest: ipc.Digest, read_error: Callable[[bytes], LuaError]) -> list[Note]:
    notes, data, at, least = [], digest.notes, 0, 0
    while at < len(data):
        if len(data) - at < _NOTE.size:
            raise ValueError("a note that is cut short")
        line, fate, size = _NOTE.unpack_from(data, at)
        at += _NOTE.size + size
        if at > len(data) or not least <= line < digest.done or (fate == Fate.HAS_STOPPED and line < digest.done - 1):
            raise ValueError("a note that is cut short, or out of order")
        text, least = data[at - size : at], line + 1
        notes.append(Note(line, Fate(fate), read_error(text) if fate == Fate.HAS_RAISED else text[:_LONGEST_TEXT]))
    return notes
