"""The daemon on Redis. Times are of whole `luasup serve` processes, start-up included."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from time import perf_counter

import redis

from benchmarks.daemon import ECHO, EVENT, delay_row, idle_row
from benchmarks.events import COUNTER, LUASUP, plain_loop, rate, running, wait_for, write_events, write_plugins
from benchmarks.harness import Figure, Goal, Row, check
from supervisor.daemon.backend import Commit
from supervisor.daemon.redis.connection import Connection, Keys
from supervisor.daemon.redis.streams import RedisLane

_PARTITIONS = 8


def rows(quick: bool) -> Iterator[Row]:
    if not shutil.which("redis-server"):
        if os.environ.get("CI"):
            raise AssertionError("redis-server is not installed")
        print("redis-server is not installed, so its rows are left out", file=sys.stderr)
        return
    count, lease = (2000, 1) if quick else (1_000_000, 5)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = f"--bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always --auto-aof-rewrite-percentage 0"
    with tempfile.TemporaryDirectory() as name, running("redis-server", *options.split(), "--save", "", "--dir", name):
        folder, client = Path(name), redis.Redis(port=port)
        wait_for(lambda: _is_up(client))
        where = ["--redis", f"redis://127.0.0.1:{port}", "--stream", "s", "--partitions", str(_PARTITIONS)]
        write_events(folder / "events", count)
        subprocess.run(
            [*LUASUP, "feed", folder / "events", *where, "--key", "Id"], check=True, stdout=subprocess.DEVNULL
        )
        serve = [*LUASUP, "serve", write_plugins(folder / "one", COUNTER, [""]), *where, "--lease", lease]

        figures = {}
        for daemons in (1, 2):
            for key in client.keys("{*"):
                client.delete(key)
            cpu, began = _redis_cpu(client), perf_counter()
            processes = [
                subprocess.Popen([*map(str, serve), "--once"], stderr=subprocess.DEVNULL) for _ in range(daemons)
            ]
            check([process.wait() for process in processes], [0] * daemons)
            figures[f"{daemons} daemon{'s' * (daemons > 1)}"] = rate(count, [perf_counter() - began])
            figures["Redis CPU for each event read"] = Figure((_redis_cpu(client) - cpu) / count * 1e6)
            totals = [entry[b"data"] for key in client.keys("*:out:p0") for _, entry in client.xrange(key)]
            check(sum(json.loads(total)["total"] for total in totals), count)
        plain = rate(count, [plain_loop(folder / "events", count)])
        goal = Goal("times the plain loop's rate", figures["1 daemon"].median / plain.median, 1, None, is_floor=True)
        yield Row(f"Redis, {count} events", dict(sorted(figures.items())) | {"plain loop": plain}, [goal])

        where = [*where[:3], "quiet"]
        client.xadd("quiet:0", {"data": EVENT})
        with running(*LUASUP, "serve", write_plugins(folder / "echo", ECHO, [""]), *where):
            append, lines = partial(client.xadd, "quiet:0", {"data": EVENT}), partial(client.xlen, "{quiet:0}:out:p0")
            yield delay_row("Redis, from a new entry to its output", append, lines, quick)
        if not quick:
            yield idle_row("Redis", folder, where)

        def owners() -> set[bytes]:
            leases = client.mget([f"{{s:{partition}}}:lease" for partition in range(_PARTITIONS)])
            return {token.partition(b":")[0] for token in leases} if all(leases) else set()

        with running(*serve) as doomed, running(*serve):
            wait_for(lambda: len(owners()) == 2)
            doomed.send_signal(signal.SIGKILL)
            began = perf_counter()
            wait_for(lambda: len(owners()) == 1)
            yield Row(f"Redis takeover, {lease} s lease", {"ours": Figure(perf_counter() - began, unit="s")})
        yield _commit_cost(client, port, 5 if quick else 200)


def _is_up(client: redis.Redis) -> bool:
    try:
        return bool(client.ping())
    except redis.ConnectionError:
        return False


def _redis_cpu(client: redis.Redis) -> float:
    used = client.info("cpu")
    return float(used["used_cpu_sys"] + used["used_cpu_user"])


def _commit_cost(client: redis.Redis, port: int, count: int) -> Row:
    keys, figures = Keys("cost", 0), {}
    client.set(keys.lease, "token")
    lane = RedisLane(Connection(f"redis://127.0.0.1:{port}"), keys, "p", "token", threading.Event())
    progress, _ = lane.load()
    for label, state, lines in (
        ("1 KiB state", 1 << 10, 0),
        ("1 MiB state", 1 << 20, 0),
        ("1000 lines", 1 << 10, 1000),
    ):
        commit, took, cpu = Commit(progress, os.urandom(state), [b"x" * 200] * lines, []), [], _redis_cpu(client)
        for _ in range(count):
            began = perf_counter()
            lane.commit(commit)
            took.append(perf_counter() - began)
        figures[label] = Figure.of(took)
        figures[f"{label}, Redis CPU"] = Figure((_redis_cpu(client) - cpu) / count * 1e6)
        check((client.hget(keys.state("p"), "state"), client.xlen(keys.output("p"))), (commit.state, lines * count))
    return Row("Redis commit, synced", figures)
