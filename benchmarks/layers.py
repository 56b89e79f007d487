"""What each layer adds to a call."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

from benchmarks import peers
from benchmarks.harness import Row, each, race
from supervisor import Sandbox, templates
from supervisor.walls import seccomp


@contextmanager
def _without_seccomp() -> Iterator[None]:
    """For the breakdown alone, on our own script. No setting does this."""
    with mock.patch.object(seccomp, "compile_filter", return_value=None):
        yield


def _has_filter(sandbox: Sandbox) -> bool:
    def filters(pid: int) -> str:
        with open(f"/proc/{pid}/status") as status:
            return next((line for line in status if line.startswith("Seccomp_filters")), "")

    return filters(sandbox.pid) != filters(os.getpid())


def rows(quick: bool) -> Iterator[Row]:
    rounds, count = (1, 20) if quick else (60, 300)
    uncounted, increment = {"instruction_limit": 0}, peers.in_process().globals().increment
    with _without_seccomp():
        bare = Sandbox(templates.restricted, uncounted, source=peers.LUA)
    with (
        bare,
        Sandbox(templates.restricted, uncounted, source=peers.LUA) as filtered,
        Sandbox(templates.restricted, source=peers.LUA) as counted,
    ):
        if _has_filter(bare) or not _has_filter(filtered):
            raise AssertionError("the legs do not differ by the filter")
        legs = {
            "in-process": each(lambda: increment(41), 42, count),
            "+ process": each(lambda: bare.call("increment", 41), 42, count),
            "+ seccomp": each(lambda: filtered.call("increment", 41), 42, count),
            "+ hook": each(lambda: counted.call("increment", 41), 42, count),
            "+ conversion (20 fields)": each(lambda: counted.call("echo", peers.RECORD), peers.RECORD, count),
        }
        yield race("layers of a call", legs, rounds)
