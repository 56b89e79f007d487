"""Starting sandboxes, and what an idle one weighs."""

import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, closing
from functools import partial
from operator import methodcaller
from time import perf_counter
from typing import Any

import psutil
from pydantic_monty import Monty

from benchmarks import peers
from benchmarks.harness import Figure, Goal, Leg, Row, check, each, race
from supervisor import Pool, Sandbox, run, templates

_SETTLE = 0.015  # between samples, for whatever a leg does in the background to finish


def _to_first_result(
    start: Callable[[], AbstractContextManager[Any]], ask: Callable[[Any], Any], count: int, pause: float = _SETTLE
) -> Leg:
    def leg() -> list[float]:
        took = []
        for _ in range(count):
            time.sleep(pause)
            began = perf_counter()
            with start() as started:
                result = ask(started)
                took.append(perf_counter() - began)
            check(result, 42)
        return took

    return leg


def _in_a_burst(once: Callable[[], Any], count: int) -> Leg:
    """Timed as a whole, so that what one leaves to the background is paid for by the next."""
    return each(lambda: [once() for _ in range(count)], [42] * count, 1, per=count)


def rows(quick: bool) -> Iterator[Row]:
    rounds, count = (1, 2) if quick else (20, 10)

    new, first = partial(Sandbox, templates.restricted), methodcaller("eval", "41 + 1")

    def monty_leg(pool: Monty) -> Leg:
        return _to_first_result(pool.checkout, lambda session: session.feed_run("41 + 1"), count)

    with Monty(min_processes=0, max_checkouts_per_worker=1) as fresh, Monty() as reused:
        legs = {
            "ours": _to_first_result(new, first, count),
            "multiprocess": _to_first_result(
                lambda: closing(peers.Multiprocess()), lambda child: child.call("increment", 41), count
            ),
            "monty": monty_leg(fresh),
            "ours, after a pause": _to_first_result(new, first, 2, pause=0.6),
        }
        yield race("new sandbox", legs, rounds).faster_than("monty", 1.5, 4).faster_than("multiprocess", 1)

        def monty_once() -> Any:
            with fresh.checkout() as session:
                return session.feed_run("41 + 1")

        legs = {
            "ours": _in_a_burst(lambda: run("return 41 + 1", templates.restricted), 5 * count),
            "monty": _in_a_burst(monty_once, 5 * count),
        }
        yield race("run, back to back", legs, rounds).faster_than("monty", 1.5, 4)
        with Pool(templates.restricted, size=2) as pool:
            legs = {
                "ours": _to_first_result(ExitStack, lambda _: pool.run("return 41 + 1"), count),
                "monty": monty_leg(fresh),
                "monty, reused": monty_leg(reused),
            }
            yield race("Pool.run", legs, rounds).faster_than("monty", 8)
    try:
        yield _idle_memory(20 if quick else 1000)
    except psutil.AccessDenied:
        print("PSS is left out: only root can read a child's memory map", file=sys.stderr)


def _idle_memory(count: int) -> Row:
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    with ExitStack() as stack:
        sandboxes = [stack.enter_context(Sandbox(templates.restricted, source=peers.LUA)) for _ in range(count)]
        for sandbox in sandboxes:
            check(sandbox.call("increment", 41), 42)
        sizes = sorted(psutil.Process(sandbox.pid).memory_full_info().pss / 2**20 for sandbox in sandboxes)
    figure = Figure(sizes[count // 2], sizes[int(count * 0.99)], "MiB")
    return Row(f"PSS, among {count} idle", {"ours": figure}, [Goal("MiB", figure.median, 1.2, 0.5, is_floor=False)])
