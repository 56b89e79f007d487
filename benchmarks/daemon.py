"""The daemon on files. Rates are of whole `luasup serve --once` processes, start-up included."""

import json
import os
import random
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from operator import truediv
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import psutil

from benchmarks.events import COUNTER, LUASUP, plain_loop, rate, running, wait_for, write_events, write_plugins
from benchmarks.harness import Figure, Goal, Row, busy_cores, check

EVENT = b'{"Fields":{"status":200}}'
ECHO = "function process_message(message) inject_message(message) return 0 end"
_READER = COUNTER.replace("(message)", "()").replace("message.Fields.status", 'read_message("Fields[status]")')
_PARSER = r"""
local match = require("string").match
function process_message(message)
  local client, time, method, path, status, size =
    match(message.Payload, '^(%S+) %S+ %S+ %[([^%]]+)%] "(%u+) (%S+)[^"]*" (%d+) (%S+)')
  if not client then return -1, "not an access log line" end
  inject_message({
    client = client, time = time, method = method, path = path, status = tonumber(status), bytes = tonumber(size),
  })
  return 0
end
"""


class _Job(NamedTuple):
    work: str
    source: str
    configs: list[str]
    must: float | None
    aim: float | None = None
    picks: int = 1  # one message in so many


_JOBS = [
    _Job("one counting plugin", COUNTER, [""], 2.5, 4),
    _Job("one that counts by read_message", _READER, [""], None),
    _Job("eight counting plugins, each", COUNTER, [""] * 8, 1, 2),
    _Job("eight that count by read_message, each", _READER, [""] * 8, None),
    _Job(
        "eight that pick almost nothing, each",
        COUNTER,
        [f"message_matcher = \"Type == 'access' && Fields[path] == '/items/{index}'\"" for index in range(8)],
        1.5,
        3,
        picks=1000,
    ),
    _Job("parse a log line and inject it", _PARSER, [""], 1.3, 2),
]


def _write_log(path: Path, count: int) -> None:
    with path.open("w") as file:
        for index in range(count):
            when = f"01/Mar/2026:{index // 3600 % 24:02}:{index // 60 % 60:02}:{index % 60:02} +0000"
            request = f'"GET /items/{index % 1000} HTTP/1.1" {(200, 200, 404, 500)[index % 4]} {index % 9000}'
            file.write(f'192.0.2.{index % 250} - - [{when}] {request} "https://example.com/" "curl/8.5.0"\n')


def _serve(job: _Job, folder: Path, count: int) -> tuple[float, float]:
    """Seconds, and the peak RSS in MiB of the daemon's own process."""
    is_parser = job.source is _PARSER
    source = [folder / "log", "--format", "lines"] if is_parser else [folder / str(count)]
    with tempfile.TemporaryDirectory() as name:
        plugins, output = write_plugins(Path(name, "plugins"), job.source, job.configs), Path(name, "out")
        began, peak = perf_counter(), 0
        process = psutil.Popen([*LUASUP, "serve", plugins, "--output", output, "--once", "--input", *source])
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        took = perf_counter() - began
        check(process.returncode, 0)
        for index in range(len(job.configs)):
            lines = (output / f"p{index}.jsonl").read_bytes().splitlines()
            last = json.loads(lines[-1])
            if is_parser:
                check((len(lines), len(last), last["bytes"]), (count, 6, (count - 1) % 9000))
            else:
                check(last, {"total": count // job.picks})
    return took, peak / 2**20


def rows(quick: bool) -> Iterator[Row]:
    count, rounds, crowd = (2000, 1, 5) if quick else (1_000_000, 5, 100)
    jobs = [job._replace(configs=job.configs[:2]) for job in _JOBS if job.must] if quick else _JOBS
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for part in (1, 10, 100):
            write_events(folder / str(count // part), count // part)
        _write_log(folder / "log", count)
        os.sync()
        # The machine's speed drifts, so each run is held against the plain loop just before and just after it.
        sample = partial(plain_loop, folder / str(count // 10), count // 10)
        loops, runs = ({job.work: [] for job in jobs} for _ in range(2))
        latest = sample()
        for _ in range(rounds):
            for job in jobs:
                runs[job.work].append(_serve(job, folder, count))
                before, latest = latest, sample()
                loops[job.work].append((before + latest) * 5)
        for job in jobs:
            seconds = [run[0] for run in runs[job.work]]
            share = statistics.median(map(truediv, loops[job.work], seconds))
            goals = [Goal("times the plain loop's rate", share, job.must, job.aim, is_floor=True)] if job.must else []
            figures = {"ours": rate(count, seconds), "plain loop": rate(count, loops[job.work])}
            yield Row(f"daemon, {job.work}", figures, goals)

        for job in jobs[:1] if quick else (jobs[0], jobs[-1]):
            alone = rate(count, [_serve(job, folder, count)[0]])
            with busy_cores():
                crowded = rate(count, [_serve(job, folder, count)[0]])
            goal = Goal("of its rate alone", crowded.median / alone.median, 0.25, None, is_floor=True)
            yield Row(f"daemon, {job.work}, cores busy", {"ours": crowded, "alone": alone}, [goal])

        small, large = _serve(jobs[0], folder, count // 10)[1], max(run[1] for run in runs[jobs[0].work])
        figures = {f"{count // 10} events": Figure(small, unit="MiB"), f"{count} events": Figure(large, unit="MiB")}
        yield Row("daemon's peak RSS", figures, [Goal("times the smaller run", large / small, 1.1, 1, is_floor=False)])

        took, peak = _serve(jobs[0]._replace(configs=[""] * crowd), folder, count // 100)
        figures = {"all plugins": rate(crowd * count // 100, [took]), "peak RSS": Figure(peak, unit="MiB")}
        yield Row(f"daemon, {crowd} plugins", figures)
        yield from _following(folder, quick)


def _following(folder: Path, quick: bool) -> Iterator[Row]:
    source = folder / "quiet" / "input"
    source.parent.mkdir()
    with source.open("ab", buffering=0) as file:
        file.write(EVENT + b"\n")
        chain = ["", 'supervisor.input = "p0"', 'supervisor.input = "p1"']
        for length, work in [(1, "from a new line to its output"), (3, "the same through a chain of three")][quick:]:
            output = folder / f"out{length}"
            plugins = write_plugins(folder / f"chain{length}", ECHO, chain[:length])
            with running(*LUASUP, "serve", plugins, "--input", source, "--output", output):

                def lines(path: Path = output / f"p{length - 1}.jsonl") -> int:
                    return path.read_bytes().count(b"\n") if path.exists() else 0

                yield delay_row(f"daemon, {work}", lambda: file.write(EVENT + b"\n"), lines, quick)
    if not quick:
        yield idle_row("daemon", folder, ["--input", source, "--output", folder / "idle"])


def delay_row(work: str, append: Callable[[], object], lines: Callable[[], int], quick: bool) -> Row:
    """The input is not empty to begin with, so the first output shows that the daemon is up."""
    wait_for(lines)
    rng, took = random.Random(0), []
    for _ in range(2 if quick else 40):
        time.sleep(rng.uniform(0.05, 0.3))
        before, began = lines(), perf_counter()
        append()
        wait_for(lambda before=before: lines() > before, pause=0.001)
        took.append(perf_counter() - began)
    figure = Figure.of(took)
    return Row(work, {"ours": figure}, [Goal("s", figure.median / 1e6, 0.1, None, is_floor=False)])


def idle_row(kind: str, folder: Path, where: list[Any]) -> Row:
    """Of the daemon and all its children, over long enough to take in all that it does now and then."""
    count, seconds = 50, 20
    plugins = write_plugins(folder / "fifty", COUNTER, [""] * count)
    with running(*LUASUP, "serve", plugins, *where) as process:
        daemon = psutil.Process(process.pid)
        wait_for(lambda: len(daemon.children(recursive=True)) > count, pause=0.2)
        time.sleep(3)
        family = [daemon, *daemon.children(recursive=True)]

        def cpu() -> float:
            return sum(sum(member.cpu_times()[:2]) for member in family)

        before = cpu()
        time.sleep(seconds)
        share = 100 * (cpu() - before) / seconds
        status = subprocess.run(
            [*LUASUP, "status", "--json", *(where if kind == "Redis" else where[-1:])], capture_output=True
        )
        running_now = [each["condition"] for each in json.loads(status.stdout)["plugins"]].count("running")
        check(running_now, count)
    goal = Goal("% of a core", share, 1, None, is_floor=False)
    return Row(f"{kind}, {count} idle plugins", {"ours": Figure(share, unit="% of a core")}, [goal])
