"""Calls that Python has no wrapper for, or that a build of it may lack although the kernel has them."""

import ctypes
import os
from typing import Any

libc = ctypes.CDLL(None, use_errno=True)

_PIDFD_SEND_SIGNAL, _PIDFD_OPEN, _CLOSE_RANGE = 424, 434, 436  # the same on every architecture that lupa runs on


def call(function: Any, *args: int | bytes | None) -> int:
    """Call with each number widened to a whole register, as variadic functions need. Raises OSError on failure."""
    result: int = function(*[ctypes.c_long(arg) if type(arg) is int else arg for arg in args])
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return result


def pidfd_open(pid: int) -> int:
    return call(libc.syscall, _PIDFD_OPEN, pid, 0)


def pidfd_send_signal(descriptor: int, number: int) -> None:
    call(libc.syscall, _PIDFD_SEND_SIGNAL, descriptor, int(number), None, 0)


def close_from(first: int) -> None:
    """Close every descriptor from `first` on. os.closerange may try them one by one, and there may be a billion."""
    try:
        call(libc.syscall, _CLOSE_RANGE, first, 0xFFFFFFFF, 0)
        return
    except OSError as error:
        if not os.path.isdir("/proc/self/fd"):
            raise OSError(error.errno, "closing descriptors needs either close_range or a mounted /proc") from None
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        if descriptor >= first:
            libc.close(descriptor)  # the listing's own is closed already
