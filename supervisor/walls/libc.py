"""Calls that Python has no wrapper for, or that a build of it may lack although the kernel has them."""

import ctypes
import errno
import os
import struct
from typing import Any

libc = ctypes.CDLL(None, use_errno=True)
libc.mmap.restype = libc.memchr.restype = ctypes.c_long

_PIDFD_SEND_SIGNAL, _PIDFD_OPEN, _CLOSE_RANGE = 424, 434, 436  # the same on every architecture that lupa runs on
_MFD_CLOEXEC, _MFD_ALLOW_SEALING, _PROT_READ_WRITE, _MAP_SHARED = 1, 2, 3, 1
_F_ADD_SEALS, _SEAL_SEAL, _SEAL_SHRINK, _SEAL_GROW = 1033, 1, 2, 4
_status, _usage = (ctypes.c_int * 1)(), (ctypes.c_long * 64)()


def call(function: Any, *args: object) -> int:
    """Call with each number widened to a whole register, as variadic functions need. Raises OSError on failure."""
    result: int = function(*[ctypes.c_long(arg) if type(arg) is int else arg for arg in args])
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return result


def address_of(data: bytes) -> int:
    """ctypes.cast would touch many more of a child's pages."""
    return call(libc.memchr, data, data[0] if data else 0, 1)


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


def sealed_memory(size: int) -> int:
    """A descriptor of memory whose size nobody can change, so that touching a mapping of it cannot fault."""
    if not hasattr(libc, "memfd_create"):
        raise OSError(errno.ENOSYS, os.strerror(errno.ENOSYS))
    descriptor = call(libc.memfd_create, b"luasup", _MFD_CLOEXEC | _MFD_ALLOW_SEALING)
    try:
        os.ftruncate(descriptor, size)
        call(libc.fcntl, descriptor, _F_ADD_SEALS, _SEAL_SEAL | _SEAL_SHRINK | _SEAL_GROW)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor


def map_shared(descriptor: int, size: int) -> int:
    """The address. Python's mmap would keep a descriptor open for each mapping."""
    return call(libc.mmap, None, size, _PROT_READ_WRITE, _MAP_SHARED, descriptor, 0)


def unmap(address: int, size: int) -> None:
    call(libc.munmap, address, size)


def signal_descriptor(number: int) -> int:
    """Readable while that signal, which must be blocked, is pending."""
    return call(libc.signalfd, -1, struct.pack("L120x", 1 << number - 1), 0)


def reap_any() -> tuple[int, int, int, int]:
    """An ended child's pid, or 0; its status, CPU microseconds and peak RSS. os.wait4 makes an import each time."""
    pid = call(libc.wait4, -1, _status, os.WNOHANG, _usage)
    user, user_micro, system, system_micro, peak = _usage[:5]
    return pid, _status[0], (user + system) * 10**6 + user_micro + system_micro, peak * 1024
