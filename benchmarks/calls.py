"""Warm calls, batches and computing."""

import asyncio
import os
import statistics
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from time import perf_counter
from typing import Any

from benchmarks import peers
from benchmarks.harness import Figure, Leg, Row, busy_cores, check, each, race
from supervisor import AsyncSandbox, Sandbox, templates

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
    with closing(peers.Multiprocess()) as child, _sandbox() as sandbox, peers.monty_session() as monty:
        yield from _calls(sandbox, child, monty, rounds, count)
        yield from _batches(sandbox, rounds, count)
        yield asyncio.run(_awaited(monty, rounds, count))
    yield from _computing(rounds)


def _calls(sandbox: Sandbox, child: peers.Multiprocess, monty: Any, rounds: int, count: int) -> Iterator[Row]:
    lua = peers.in_process()

    def legs(name: str, value: Any, expected: Any) -> dict[str, Leg]:
        function, code = lua.globals()[name], f"{name}(x)"
        in_process = partial(_in_process_record, lua, function) if isinstance(value, dict) else function
        return {
            "ours": each(lambda: sandbox.call(name, value), expected, count),
            "multiprocess": each(lambda: child.call(name, value), expected, count),
            "monty": each(lambda: monty.feed_run(code, inputs={"x": value}), expected, count),
            "in-process": each(lambda: in_process(value), expected, count),
        }

    yield race("call, an integer", legs("increment", 41, 42), rounds).faster_than("monty", 25, 50)
    yield race("call, a float", legs("increment", 0.5, 1.5), rounds).faster_than("monty", 25, 50)
    yield race("call, a short string", legs("echo", peers.TEXT, peers.TEXT), rounds).faster_than("monty", 25, 50)
    yield race("20-field record", legs("echo", peers.RECORD, peers.RECORD), rounds).faster_than("monty", 14, 25)
    nested = legs("echo", peers.ORDER, peers.ORDER)
    yield race("an order of five lines", {name: nested[name] for name in ("ours", "monty")}, rounds).faster_than(
        "monty"
    )

    pair = {name: leg for name, leg in legs("increment", 41, 42).items() if name in ("ours", "multiprocess")}
    with _on_one_core(sandbox.pid, child.process.pid):
        yield race("call, one core", pair, rounds).faster_than("multiprocess", 1, 2)
    with busy_cores():
        yield race("call, cores busy (mean)", pair, rounds, statistics.fmean).faster_than("multiprocess", 1)

    lua.globals().host = lambda x: x
    total, loop = count * (count + 1) // 2, f"s = 0\nfor i in range(1, {count + 1}):\n    s += host(i)\ns"
    asking = {
        "ours": each(lambda: sandbox.call("ask_host", count), total, 2, per=count),
        "monty": each(lambda: monty.feed_run(loop, external_lookup={"host": lambda x: x}), total, 2, per=count),
        "in-process": each(lambda: lua.globals().ask_host(count), total, 2, per=count),
    }
    yield race("host function", asking, rounds).faster_than("monty", 30, 50)


def _in_process_record(lua: Any, function: Callable[[Any], Any], record: dict[str, Any]) -> dict[str, Any]:
    return dict(function(lua.table_from(record)).items())


def _batches(sandbox: Sandbox, rounds: int, count: int) -> Iterator[Row]:
    lua = peers.in_process()
    increment, echo = lua.globals().increment, lua.globals().echo

    def mapping(name: str, items: list[Any], expected: list[Any], other: str, way: Callable[[], Any]) -> dict[str, Leg]:
        return {
            "ours": each(lambda: list(sandbox.map(name, items)), expected, 1, per=len(items)),
            "ours, from a generator": each(lambda: list(sandbox.map(name, iter(items))), expected, 1, per=len(items)),
            other: each(way, expected, 1, per=len(items)),
        }

    numbers = list(range(100 * count))
    legs = mapping("increment", numbers, [n + 1 for n in numbers], "in-process", lambda: list(map(increment, numbers)))
    yield race("map, an integer", legs, rounds).within("in-process", 1.5, 0.5)

    records = [peers.RECORD | {"field0": n, "field1": f"text {n}"} for n in range(10 * count)]
    legs = mapping("echo", records, records, "in-process", lambda: [_in_process_record(lua, echo, r) for r in records])
    yield race("map, a record", legs, rounds).within("in-process", 1.5, 0.5)

    few = numbers[: 5 * count]
    legs = mapping("relay", few, few, "a loop of call", lambda: [sandbox.call("relay", n) for n in few])
    yield race("map, calling the host", legs, rounds).within("a loop of call", 1)


async def _awaited(monty: Any, rounds: int, count: int) -> Row:
    took: dict[str, list[float]] = {"ours": [], "monty": []}
    theirs = each(lambda: monty.feed_run("increment(x)", inputs={"x": 41}), 42, count)
    async with AsyncSandbox(templates.restricted, source=peers.LUA) as sandbox:
        for _ in range(rounds + 1):
            for _ in range(count):
                began = perf_counter()
                result = await sandbox.call("increment", 41)
                took["ours"].append(perf_counter() - began)
                check(result, 42)
            took["monty"] += theirs()
    figures = {name: Figure.of(seconds[count:]) for name, seconds in took.items()}
    return Row("AsyncSandbox.call", figures).faster_than("monty", 6, 12)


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
