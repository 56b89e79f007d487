"""The output buffer, and what `print` may send. They are kept in Python so that they cost a script no Lua memory."""

from collections.abc import Callable, Iterable
from typing import Any

from supervisor.data.functions import output_text
from supervisor.data.values import UNLIMITED
from supervisor.ipc import Limits, log_cost

_DONE, _FULL = 0, -1  # see api.lua


class Output:
    def __init__(self) -> None:
        self.buffer = bytearray()
        self.peak = 0
        self.tostring: Callable[[float], bytes]
        self._limit = self._log_limit = UNLIMITED
        self._logged = 0
        self._call = -1

    def configure(self, limits: Limits) -> None:
        self._limit, self._log_limit = limits.output or UNLIMITED, limits.log or UNLIMITED

    def append(self, *values: Any) -> int:
        """Returns _DONE, _FULL, or the position of the first value that is no scalar."""
        buffer = self.buffer
        for position, value in enumerate(values, 1):
            text = value if type(value) is bytes else output_text(value, self.tostring)
            if text is None:
                return position
            if len(buffer) + len(text) > self._limit:
                return _FULL
            buffer += text
            if len(buffer) > self.peak:
                self.peak = len(buffer)
        return _DONE

    def take(self) -> bytes:
        data = bytes(self.buffer)
        self.buffer.clear()
        return data

    def log_line(self, fields: Iterable[bytes], call: int) -> list[bytes] | None:
        """`fields` cut to size. The first line past log_limit is still sent, so that the host can say so."""
        if call != self._call:
            self._call, self._logged = call, 0
        if self._logged > self._log_limit:
            return None
        line, room = [], min(self._limit, self._log_limit + 1)
        for field in fields:
            if room < 0:
                break
            line.append(field[:room].partition(b"\0")[0])
            room -= len(line[-1]) + 1
        self._logged += log_cost(line)
        return line
