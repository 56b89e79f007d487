"""The part of the shared page in which a child says where its script is; runtime/core/watch.c is the other end.

The child can change any of it at any moment, so each read is one copy, of a size that is bounded here.
"""

import ctypes
import signal

from supervisor import ipc

ORDER_SIGNAL = signal.SIGURG  # has the child look at its orders, and does nothing to any other process


class Watch(ctypes.Structure):
    must_end: int
    profile: int
    lost: int
    has_no_clock: int

    _fields_ = (
        *((name, ctypes.c_uint32) for name in ("must_end", "profile", "_limit", "_stack_size", "_output_size")),
        *((name, ctypes.c_uint32) for name in ("_nodes_size", "lost", "has_no_clock")),
        ("_stack", ctypes.c_ubyte * (ipc.LAST_FRAMES * ipc.FRAME_BYTES)),
        ("_output", ctypes.c_ubyte * ipc.MAX_LAST_OUTPUT),
        ("_nodes", ctypes.c_ubyte * ipc.NODE_BYTES),
    )

    def limit(self) -> str | None:
        """The one for which the child claims to have ended."""
        return dict(enumerate(ipc.LIMITS, 1)).get(self._limit)

    def stack(self) -> bytes:
        return bytes(memoryview(self._stack)[: self._stack_size])

    def output(self) -> bytes:
        return bytes(memoryview(self._output)[: self._output_size])

    def begin_profile(self, number: int) -> None:
        self._nodes_size = self.lost = 0
        self.profile = number

    def end_profile(self) -> bytes:
        self.profile = 0
        return bytes(memoryview(self._nodes)[: self._nodes_size])
