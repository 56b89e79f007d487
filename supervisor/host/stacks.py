"""A script's stack, as runtime/core/stack.c or Lua writes it. It comes from the child, so it may be any bytes."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

from supervisor import ipc
from supervisor.data.text import printable
from supervisor.templates.builder import CHUNK_NAME

_HEADER = struct.Struct(">iiHBc")
_WRAP = f"{CHUNK_NAME}: wrap"  # as in runtime/calls.lua
_TAIL_CALLS = ("(...tail calls", "(tail call)")


class Frame(NamedTuple):
    name: str  # empty if Lua knows none
    chunk: str
    line: int  # 0 if it is not known
    defined: int  # the line on which the function begins
    is_builtin: bool
    is_ours: bool

    def __str__(self) -> str:
        place = f"{self.chunk}:{self.line}" if self.line else self.chunk
        if self.name:
            return f"{place}: in function '{self.name}'"
        if self.is_builtin:
            return f"{place}: in ?"
        return f"{place}: in function <{self.chunk}:{self.defined}>" if self.defined else f"{place}: in main chunk"


def read_frame(data: bytes, at: int) -> tuple[Frame | None, int]:
    """The frame, or None for 5.1's trace of a tail call; and where it ends. Raises ValueError if it is malformed."""
    start = at + _HEADER.size
    if start > len(data):
        raise ValueError("a frame that is cut short")
    line, defined, chunk_size, name_size, kind = _HEADER.unpack_from(data, at)
    end = start + chunk_size + name_size
    if end > min(len(data), at + ipc.FRAME_BYTES):
        raise ValueError("a frame that is cut short, or too long")
    chunk, name = printable(data[start : start + chunk_size]), printable(data[start + chunk_size : end])
    frame = Frame("" if name == "?" else name, chunk, max(line, 0), max(defined, 0), kind == b"C", chunk == CHUNK_NAME)
    return None if kind == b"t" else frame, end


def is_shown(frame: Frame, caller: Frame | None) -> bool:
    """Our own frames are not, nor the built-in functions that we call."""
    return not (frame.is_ours or (frame.is_builtin and (caller is None or caller.is_ours)))


def _shown(frames: list[Frame]) -> Iterable[Frame]:
    """Both are innermost first."""
    shown: list[Frame] = []
    caller = None
    for frame in reversed(frames):
        if is_shown(frame, caller):
            shown.append(frame)
            caller = frame
        else:
            caller = None
    return reversed(shown)


def place(data: bytes) -> tuple[str | None, int | None, str | None]:
    """The chunk, the line and the traceback of a stack."""
    frames, count, at = [], 0, 0
    try:
        while at < len(data) and count < ipc.LAST_FRAMES:
            frame, at = read_frame(data, at)
            frames += [frame] if frame else []
            count += 1
    except ValueError:
        return None, None, None
    shown = list(_shown(frames))
    innermost = next((frame for frame in shown if frame.line), None)
    if innermost is None:
        return None, None, None
    lines = ["stack traceback:", *map(str, shown), *["..."] * (count == ipc.LAST_FRAMES)]
    return innermost.chunk, innermost.line, "\n\t".join(lines)[: ipc.MAX_ERROR_TEXT]


def error_frames(traceback: str) -> tuple[list[str], list[str]]:
    """The lines of Lua's own traceback that are shown.

    And the positions that `coroutine.wrap` put before the message, outermost first.
    """
    lines = traceback.split("\n\t")[:0:-1]
    shown, positions, is_caller_shown = [], [], False
    for index, line in enumerate(lines):
        if line == _WRAP and index >= 2:
            positions.append(lines[index - 2].partition(": in ")[0] + ": ")
        if not line.startswith(_TAIL_CALLS):
            is_builtin = line.startswith(("[C]", "[builtin#"))
            is_caller_shown = CHUNK_NAME not in line and (is_caller_shown or not is_builtin)
            shown += [line] * is_caller_shown
    return shown[::-1], positions
