"""How a job waits.

Jobs of several steps are coroutines, written once for both faces. Under asyncio their waits go to the event loop. On
the blocking face they block and never suspend, so `finish` runs such a job without any loop.
"""

import select
from collections.abc import Awaitable, Callable, Coroutine
from select import poll as _never_yielding_poll
from time import monotonic
from typing import Any, Protocol, TypeVar

T = TypeVar("T")


class Descriptor(Protocol):
    def fileno(self) -> int: ...


Wait = Callable[[Descriptor | None, float], Awaitable[None]]  # until it is readable, or else until the deadline


def finish(job: Coroutine[Any, Any, T]) -> T:
    try:
        job.send(None)
    except StopIteration as done:
        return done.value  # type: ignore[no-any-return]
    raise RuntimeError("a blocking job tried to suspend")


def block(descriptor: Descriptor | None, event: int, deadline: float) -> bool:
    """Whether the event came before the deadline."""
    waiting = select.poll()  # looked up each time, since gevent may have replaced it by now
    if descriptor is not None:
        waiting.register(descriptor.fileno(), event)
    while not waiting.poll(min(max(deadline - monotonic(), 0), 3600) * 1000):
        if monotonic() >= deadline:
            return False
    return True


async def wait_by_blocking(descriptor: Descriptor | None, deadline: float) -> None:
    block(descriptor, select.POLLIN, deadline)


def is_readable(descriptor: Descriptor) -> bool:
    """Safe under a lock that was made before gevent came: no other greenlet runs meanwhile."""
    waiting = _never_yielding_poll()
    waiting.register(descriptor.fileno(), select.POLLIN)
    return bool(waiting.poll(0))


async def until(condition: Callable[[], object], wait: Wait, deadline: float) -> bool:
    """For what no descriptor tells of."""
    pause = 0.0005
    while not condition():
        if monotonic() > deadline:
            return False
        await wait(None, min(deadline, monotonic() + pause))
        pause = min(2 * pause, 0.02)
    return True
