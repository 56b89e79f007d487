"""What the daemon's benchmarks share: their input, their plugins, and the plain loop that they are measured against."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter

from lupa import lua54

from benchmarks.harness import Figure, check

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


def write_events(path: Path, count: int) -> None:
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


def write_plugins(folder: Path, source: str, configs: list[str]) -> Path:
    """The plugins p0, p1 and so on, which share one script."""
    folder.mkdir()
    (folder / "script.lua").write_text(source)
    for index, config in enumerate(configs):
        (folder / f"p{index}.toml").write_text(f'filename = "script.lua"\n{config}')
    return folder


def plain_loop(events: Path, count: int) -> float:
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


def rate(count: int, seconds: list[float]) -> Figure:
    return Figure(count / statistics.median(seconds), unit="events/s")


def wait_for(condition: Callable[[], object], pause: float = 0.01) -> None:
    give_up = time.monotonic() + 120
    while not condition():
        if time.monotonic() > give_up:
            raise TimeoutError("the benchmark waited too long")
        time.sleep(pause)


@contextmanager
def running(*command: object) -> Iterator[subprocess.Popen[bytes]]:
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()
