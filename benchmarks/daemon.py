"""The daemon, on files and on Redis. Times are of whole `luasup serve` processes, start-up included."""

import json
import os
import shutil
import signal
import socket
import statistics
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from time import perf_counter

import psutil
import redis
from lupa import lua54

from benchmarks.harness import Figure, Goal, Row, check
from supervisor.daemon.backend import Commit
from supervisor.daemon.redis.connection import Connection, Keys
from supervisor.daemon.redis.streams import RedisLane

COUNTER = """
counts, total = {}, 0
function process_message(message)
  local status = message.Fields.status
  counts[status], total = (counts[status] or 0) + 1, total + 1
  return 0
end
function timer_event() inject_message({ total = total }) end
"""
LUASUP = [sys.executable, "-m", "supervisor"]
_PARTITIONS = 8


def _write_events(path: Path, count: int) -> None:
    with path.open("w") as file:
        for index in range(count):
            fields = {
                "status": (200, 200, 404, 500)[index % 4],
                "path": f"/items/{index % 1000}",
                "bytes": index % 9000,
            }
            event = {"Id": index, "Type": "access", "Hostname": "web-1", "Fields": fields, "Payload": ""}
            event["Payload"] = "x" * (199 - len(json.dumps(event)))
            file.write(json.dumps(event) + "\n")


def _write_plugins(folder: Path, count: int) -> Path:
    folder.mkdir()
    (folder / "counter.lua").write_text(COUNTER)
    for index in range(count):
        (folder / f"p{index}.toml").write_text('filename = "counter.lua"')
    return folder


def _plain_loop(events: Path, count: int) -> float:
    lua = lua54.LuaRuntime()
    lua.execute(COUNTER)
    process, table_from = lua.globals().process_message, lua.table_from
    began = perf_counter()
    with events.open() as file:
        for line in file:
            process(table_from(json.loads(line), recursive=True))
    took = perf_counter() - began
    check(lua.globals().total, count)
    return took


def _serve(plugins: Path, events: Path, count: int) -> tuple[float, float]:
    """Seconds, and the peak RSS in MiB of the daemon's own process."""
    with tempfile.TemporaryDirectory() as output:
        began, peak = perf_counter(), 0
        process = psutil.Popen([*LUASUP, "serve", plugins, "--input", events, "--output", output, "--once"])
        while process.poll() is None:
            with suppress(psutil.Error):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
        took = perf_counter() - began
        results = [json.loads((Path(output) / f"{path.stem}.jsonl").read_text()) for path in plugins.glob("*.toml")]
        check((process.returncode, results), (0, [{"total": count}] * len(results)))
    return took, peak / 2**20


def _rate(count: int, seconds: list[float]) -> Figure:
    return Figure(count / statistics.median(seconds), unit="events/s")


def file_rows(quick: bool) -> Iterator[Row]:
    count, rounds, crowd = (2000, 1, 5) if quick else (1_000_000, 3, 100)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        one, many = _write_plugins(folder / "one", 1), _write_plugins(folder / "many", crowd)
        for part in (1, 10, 100):
            _write_events(folder / str(part), count // part)
        runs = [(_serve(one, folder / "1", count), _plain_loop(folder / "1", count)) for _ in range(rounds)]
        figures = {
            "ours": _rate(count, [run[0][0] for run in runs]),
            "plain loop": _rate(count, [run[1] for run in runs]),
        }
        share = figures["ours"].median / figures["plain loop"].median
        yield Row(f"daemon, {count} events", figures, [Goal("of the plain loop's rate", share, 0.5, 1, is_floor=True)])

        small, large = _serve(one, folder / "10", count // 10)[1], max(run[0][1] for run in runs)
        figures = {f"{count // 10} events": Figure(small, unit="MiB"), f"{count} events": Figure(large, unit="MiB")}
        yield Row("daemon's peak RSS", figures, [Goal("times the smaller run", large / small, 1.1, 1, is_floor=False)])

        took, peak = _serve(many, folder / "100", count // 100)
        figures = {"all plugins": _rate(crowd * count // 100, [took]), "peak RSS": Figure(peak, unit="MiB")}
        yield Row(f"daemon, {crowd} plugins", figures)


def _wait_for(condition: Callable[[], object]) -> None:
    give_up = time.monotonic() + 120
    while not condition():
        if time.monotonic() > give_up:
            raise TimeoutError("the benchmark waited too long")
        time.sleep(0.01)


@contextmanager
def _process(*command: object) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def redis_rows(quick: bool) -> Iterator[Row]:
    if not shutil.which("redis-server"):
        if os.environ.get("CI"):
            raise AssertionError("redis-server is not installed")
        print("redis-server is not installed, so its rows are left out", file=sys.stderr)
        return
    count, lease = (2000, 1) if quick else (400_000, 5)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    options = f"--bind 127.0.0.1 --port {port} --appendonly yes --appendfsync always --auto-aof-rewrite-percentage 0"
    with tempfile.TemporaryDirectory() as name, _process("redis-server", *options.split(), "--save", "", "--dir", name):
        folder, client = Path(name), redis.Redis(port=port)
        _wait_for(lambda: _is_up(client))
        where = ["--redis", f"redis://127.0.0.1:{port}", "--stream", "s", "--partitions", str(_PARTITIONS)]
        _write_events(folder / "events", count)
        subprocess.run(
            [*LUASUP, "feed", folder / "events", *where, "--key", "Id"], check=True, stdout=subprocess.DEVNULL
        )
        serve = [*LUASUP, "serve", _write_plugins(folder / "one", 1), *where, "--lease", lease]

        figures = {}
        for daemons in (1, 2):
            for key in client.keys("{*"):
                client.delete(key)
            cpu, began = _redis_cpu(client), perf_counter()
            processes = [
                subprocess.Popen([*map(str, serve), "--once"], stderr=subprocess.DEVNULL) for _ in range(daemons)
            ]
            check([process.wait() for process in processes], [0] * daemons)
            figures[f"{daemons} daemon{'s' * (daemons > 1)}"] = _rate(count, [perf_counter() - began])
            figures["Redis CPU for each event read"] = Figure((_redis_cpu(client) - cpu) / count * 1e6)
            totals = [entry[b"data"] for key in client.keys("*:out:p0") for _, entry in client.xrange(key)]
            check(sum(json.loads(total)["total"] for total in totals), count)
        yield Row(f"Redis, {count} events", dict(sorted(figures.items())))

        def owners() -> set[bytes]:
            leases = client.mget([f"{{s:{partition}}}:lease" for partition in range(_PARTITIONS)])
            return {token.partition(b":")[0] for token in leases} if all(leases) else set()

        with _process(*serve) as doomed, _process(*serve):
            _wait_for(lambda: len(owners()) == 2)
            doomed.send_signal(signal.SIGKILL)
            began = perf_counter()
            _wait_for(lambda: len(owners()) == 1)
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
