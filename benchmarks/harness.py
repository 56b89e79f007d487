"""Times several legs in turns, so that a change in the machine's speed falls on all of them."""

import os
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from time import perf_counter
from typing import Any

Leg = Callable[[], list[float]]  # one turn: seconds for each operation
Average = Callable[[list[float]], float]


@dataclass
class Figure:
    median: float  # or the mean, where the row says so
    p99: float | None = None
    unit: str = "us"

    @classmethod
    def of(cls, seconds: list[float], average: Average = statistics.median) -> "Figure":
        return cls(average(seconds) * 1e6, sorted(seconds)[int(len(seconds) * 0.99)] * 1e6)


@dataclass
class Goal:
    """`value` should be at least `must` if `is_floor`, else at most."""

    text: str
    value: float
    must: float
    aim: float | None
    is_floor: bool
    is_met: bool = field(init=False)

    def __post_init__(self) -> None:
        self.is_met = self.value >= self.must if self.is_floor else self.value <= self.must


@dataclass
class Row:
    work: str
    figures: dict[str, Figure]
    goals: list[Goal] = field(default_factory=list)

    def faster_than(self, peer: str, must: float = 1, aim: float | None = None) -> "Row":
        ratio = self.figures[peer].median / self.figures["ours"].median
        self.goals.append(Goal(f"times faster than {peer}", ratio, must, aim, is_floor=True))
        return self

    def within(self, peer: str, must: float, aim: float | None = None, own: str = "ours") -> "Row":
        ratio = self.figures[own].median / self.figures[peer].median
        self.goals.append(Goal(f"times {peer}", ratio, must, aim, is_floor=False))
        return self


def check(result: Any, expected: Any) -> None:
    if result != expected:
        raise AssertionError(f"a timed operation gave {result!r:.200}, not {expected!r:.200}")


def each(operation: Callable[[], Any], expected: Any, count: int, per: int = 1) -> Leg:
    """A leg that times `count` operations one by one, each of which does `per` units of work."""

    def leg() -> list[float]:
        took = []
        for _ in range(count):
            began = perf_counter()
            result = operation()
            took.append((perf_counter() - began) / per)
            check(result, expected)
        return took

    return leg


def race(work: str, legs: dict[str, Leg], rounds: int, average: Average = statistics.median) -> Row:
    """The first round only warms up."""
    took: dict[str, list[float]] = {name: [] for name in legs}
    for number in range(rounds + 1):
        for name, leg in legs.items():
            seconds = leg()
            took[name] += seconds if number else []
    return Row(work, {name: Figure.of(seconds, average) for name, seconds in took.items()})


@contextmanager
def busy_cores() -> Iterator[None]:
    """As many programs that only compute as there are cores."""
    command = [sys.executable, "-c", "print(flush=True)\nwhile True: pass"]
    with ExitStack() as stack:
        for _ in os.sched_getaffinity(0):
            program = stack.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE))
            stack.callback(program.kill)
            program.stdout.readline()
        yield
