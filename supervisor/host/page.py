"""The memory that a child shares with the host, for the outcomes of a batch or a plugin's input; see core/batch.c.

The child can change any of it at any moment, so each read is one copy, which is then checked.
"""

import ctypes
import sys

from supervisor.host.watch import Watch
from supervisor.ipc import BATCH_BYTES, PAGE_BYTES
from supervisor.walls.libc import map_shared, unmap

_HEADER = 16
_Content = ctypes.c_char * (BATCH_BYTES - _HEADER)


class Page:
    _address = 0

    def __init__(self, descriptor: int) -> None:
        self._address = map_shared(descriptor, PAGE_BYTES)
        self._progress = ctypes.c_uint64.from_address(self._address)
        self._started = ctypes.c_double.from_address(self._address + 8)
        self._content = memoryview(_Content.from_address(self._address + _HEADER)).cast("B")

    def __del__(self) -> None:
        if self._address and not sys.is_finalizing():
            unmap(self._address, PAGE_BYTES)

    def disown(self) -> None:
        """For a fork of the host: from now on it reads as empty, and is not written."""
        self._progress, self._content = ctypes.c_uint64(), memoryview(b"")

    def watch(self) -> Watch:
        """It must not outlive the page."""
        return Watch.from_address(self._address + BATCH_BYTES) if self._content else Watch()

    def clear(self) -> None:
        self._progress.value = 0

    def put(self, data: bytes) -> bool:
        """Clear it, and leave input there for the child. Returns whether that fits."""
        self.clear()
        if is_fitting := len(data) <= len(self._content):
            self._content[: len(data)] = data
        return is_fitting

    def count(self) -> int:
        """How many outcomes it claims to hold, and so which item is running."""
        return self._progress.value >> 32

    def started(self) -> float:
        """When that item claims to have started."""
        return self._started.value

    def take(self, most: int) -> bytes:
        """The outcomes, as one MessagePack array. Raises ValueError for more than `most`."""
        count, size = divmod(self._progress.value, 1 << 32)
        self.clear()
        if count > most or size > BATCH_BYTES - _HEADER:
            raise ValueError("more results than a batch may have")
        return b"\xdd" + count.to_bytes(4) + ctypes.string_at(self._address + _HEADER, size)
