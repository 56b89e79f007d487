"""Lays out a fork server's memory so that forking it, and a child's first writes, cost the kernel less."""

import ctypes
import gc
from contextlib import suppress

from supervisor.walls.libc import call, libc

_MOST_HOLES, _POOL_SIZE = 5000, 16 << 10
_HUGE_PAGE, _MADV_COLLAPSE = 2 << 20, 25
_MOST_HUGE_PAGES = 4  # a larger mapping is some allocator's reserve, and mostly empty


def settle() -> None:
    """Call this once, when all is loaded."""
    gc.collect()
    gc.freeze()  # or a child's first collection would copy every page that holds an object
    gc.set_threshold(50_000)  # a large message is many containers, and no cycles
    _fill_holes()
    with suppress(OSError):
        _collapse()


def _fill_holes() -> None:
    """Use up the free blocks that lie among live ones, so that a child's allocations share a few fresh pages."""
    if not hasattr(libc, "gnu_get_libc_version"):
        return  # another malloc has another layout
    malloc, object_malloc = libc.malloc, ctypes.pythonapi.PyObject_Malloc
    malloc.restype = object_malloc.restype = ctypes.c_size_t
    beyond_the_holes = malloc(120 << 10)
    for size in range(1032, 8, -16):
        for _ in range(_MOST_HOLES):
            if malloc(size) > beyond_the_holes:
                break
    for size in range(512, 0, -16):
        for _ in range(_MOST_HOLES):
            if object_malloc(size) % _POOL_SIZE < 64:  # the first block of a pool
                break


def _collapse() -> None:
    """A fork and an exit count references once for a huge page, not for each part. A write still copies just 4 KiB."""
    with open("/proc/self/maps", "rb") as maps:
        mappings = [line.split() for line in maps]
    for addresses, access, _, _, inode, *name in mappings:
        if (access, inode) == (b"rw-p", b"0") and name in ([], [b"[heap]"]):
            start, end = (int(address, 16) for address in addresses.split(b"-"))
            pages = range(start + -start % _HUGE_PAGE, end - _HUGE_PAGE + 1, _HUGE_PAGE)
            for page in pages if len(pages) <= _MOST_HUGE_PAGES else ():
                with suppress(OSError):
                    call(libc.madvise, page, _HUGE_PAGE, _MADV_COLLAPSE)
