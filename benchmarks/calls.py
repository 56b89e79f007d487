"""Warm calls, batches and computing."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager

from benchmarks import peers
from benchmarks.harness import Row, each, race
from supervisor import Sandbox, templates

_COMPUTE_STEPS = 80_000  # about 900,000 instructions, which the default limit allows


def _sandbox(**settings: object) -> Sandbox:
    return Sandbox(templates.restricted, settings, source=peers.LUA, functions={"host": lambda x: x})


@contextmanager
def _on_one_core(*others: int) -> Iterator[None]:
    cores = os.sched_getaffinity(0)
    for pid in (0, *others):
        os.sched_setaffinity(pid, {min(cores)})
    yield
    for pid in (0, *others):
        os.sched_setaffinity(pid, cores)


def rows(quick: bool) -> Iterator[Row]:
    rounds, count = (1, 20) if quick else (30, 300)
    lua = peers.in_process()
    increment, echo, record = lua.globals().increment, lua.globals().echo, peers.RECORD
    with closing(peers.Multiprocess()) as child, _sandbox() as sandbox, peers.monty_session() as monty:
        warm = {
            "ours": each(lambda: sandbox.call("increment", 41), 42, count),
            "multiprocess": each(lambda: child.call("increment", 41), 42, count),
        }
        others = {
            "monty": each(lambda: monty.feed_run("increment(x)", inputs={"x": 41}), 42, count),
            "in-process": each(lambda: increment(41), 42, count),
        }
        yield race("warm call", warm | others, rounds).faster_than("multiprocess", 5, 10).faster_than("monty", 12, 30)

        with _on_one_core(sandbox.pid, child.process.pid):
            yield race("warm call, one core", warm, rounds).faster_than("multiprocess", 1, 2)

        legs = {
            "ours": each(lambda: sandbox.call("echo", record), record, count),
            "multiprocess": each(lambda: child.call("echo", record), record, count),
            "monty": each(lambda: monty.feed_run("echo(x)", inputs={"x": record}), record, count),
            "in-process": each(lambda: dict(echo(lua.table_from(record)).items()), record, count),
        }
        yield race("20-field record", legs, rounds).faster_than("monty", 6, 15)

        lua.globals().host = lambda x: x
        total, loop = count * (count + 1) // 2, f"s = 0\nfor i in range(1, {count + 1}):\n    s += host(i)\ns"
        legs = {
            "ours": each(lambda: sandbox.call("ask_host", count), total, 2, per=count),
            "monty": each(lambda: monty.feed_run(loop, external_lookup={"host": lambda x: x}), total, 2, per=count),
            "in-process": each(lambda: lua.globals().ask_host(count), total, 2, per=count),
        }
        yield race("host function", legs, rounds).faster_than("monty", 12, 30)

        items = range(100 * count)
        expected = [item + 1 for item in items]
        legs = {
            "ours": each(lambda: list(sandbox.map("increment", items)), expected, 1, per=len(items)),
            "in-process": each(lambda: [increment(item) for item in items], expected, 1, per=len(items)),
        }
        yield race("map, per item", legs, rounds).within("in-process", 8, 2)
    yield from _computing(rounds)


def _computing(rounds: int) -> Iterator[Row]:
    plain, hooked = peers.in_process().globals().compute, peers.in_process()
    hooked.execute("debug.sethook(function() end, '', 1000)")
    expected = plain(_COMPUTE_STEPS)
    # On one core, since the cores of a virtual machine are seldom equally fast.
    with _sandbox(instruction_limit=0) as free, _sandbox() as counted, _on_one_core(free.pid, counted.pid):
        legs = {
            "ours": each(lambda: free.call("compute", 5 * _COMPUTE_STEPS), plain(5 * _COMPUTE_STEPS), 1),
            "in-process": each(lambda: plain(5 * _COMPUTE_STEPS), plain(5 * _COMPUTE_STEPS), 1),
        }
        yield race("compute, instruction_limit=0", legs, 6 * rounds).within("in-process", 1.05, 1)
        legs = {
            "ours": each(lambda: counted.call("compute", _COMPUTE_STEPS), expected, 2),
            "bare hook": each(lambda: hooked.globals().compute(_COMPUTE_STEPS), expected, 2),
            "in-process": each(lambda: plain(_COMPUTE_STEPS), expected, 2),
        }
        yield race("compute, instructions limited", legs, 3 * rounds).within("bare hook", 1.15)
