"""Resource limits, and no core dumps."""

import math
import resource
import signal
import time

from supervisor.ipc import Walls
from supervisor.walls.libc import call, libc

DESCRIPTORS = 32
_PR_SET_DUMPABLE = 4
_CHARGED_TIME = -8  # the clock that RLIMIT_CPU and ITIMER_PROF go by


def forbid_dumps() -> None:
    """RLIMIT_CORE does not hold where core_pattern names a program or a socket, which would get all of the memory."""
    call(libc.prctl, _PR_SET_DUMPABLE, 0, 0, 0, 0)


def restrict(walls: Walls, mapped: int) -> None:
    """For a process that has `mapped` bytes of address space."""
    if walls.has_ticks:  # for runtime/core/cpu.c; the kernel rounds this up to its own tick
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.001, 0.001)
    if walls.address_space:
        lower(resource.RLIMIT_AS, mapped + walls.address_space)
    if walls.cpu_seconds:
        lower(resource.RLIMIT_CPU, math.ceil(walls.cpu_seconds), slack=1)
        signal.setitimer(signal.ITIMER_PROF, walls.cpu_seconds)  # the rlimit knows whole seconds only
    lower(resource.RLIMIT_CORE, 0)
    lower(resource.RLIMIT_NPROC, 0)
    lower(resource.RLIMIT_NOFILE, DESCRIPTORS)
    lower(resource.RLIMIT_FSIZE, walls.file_size)


def cpu_deadline(walls: Walls) -> float:
    """Just after `restrict`: what that clock will show when the kernel ends the process, or 0."""
    return min(time.clock_gettime(_CHARGED_TIME) + walls.cpu_seconds, math.ceil(walls.cpu_seconds))


def lower(which: int, soft: int, slack: int = 0) -> None:
    try:
        ceiling = resource.getrlimit(which)[1]
        hard = soft + slack if ceiling == resource.RLIM_INFINITY else min(soft + slack, ceiling)
        resource.setrlimit(which, (min(soft, hard), hard))
    except ValueError:  # Python's word for EPERM and EINVAL
        raise OSError("the kernel refused setrlimit") from None
