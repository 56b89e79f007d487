"""The few calls into the C library that Python has no wrapper for."""

import ctypes
import os
from typing import Any

libc = ctypes.CDLL(None, use_errno=True)


def call(function: Any, *args: int | bytes | None) -> int:
    """Call with each number widened to a whole register, as variadic functions need. Raises OSError on failure."""
    result: int = function(*[ctypes.c_long(arg) if type(arg) is int else arg for arg in args])
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return result
