"""What a sandbox has used."""

import time
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Meter:
    current: int
    maximum: int
    limit: int
    """0 means unlimited."""


@dataclass(frozen=True, slots=True)
class Usage:
    memory: Meter
    """Bytes of Lua memory on top of the prepared env, garbage included."""
    instructions: Meter
    """Of the latest call, and of the costliest, rounded up."""
    output: Meter
    """Bytes in the output buffer."""
    cpu_time: float
    """Seconds, in the child's whole life."""
    rss: int
    """Resident bytes; after the end, their peak."""


def measure(pid: int) -> tuple[float, int] | None:
    """The CPU time and the RSS of a live process."""
    import psutil

    try:
        cpu_clock = ~pid << 3 | 2  # what clock_getcpuclockid gives; psutil's own figure moves in steps of 10 ms
        return time.clock_gettime(cpu_clock), psutil.Process(pid).memory_info().rss
    except (OSError, psutil.Error):
        return None
