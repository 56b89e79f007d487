"""Runs many sandboxes and calls, and fails unless memory, descriptors and processes stay flat.

python tests/soak.py SANDBOXES CALLS
"""

import sys
import time

import psutil

from supervisor import Sandbox, SandboxError, run, templates

STAGES = 10
SLACK = {"host MiB": 2, "servers MiB": 1, "children MiB": 2, "descriptors": 0, "processes": 0}
SCRIPTS = [*(["return ..."] * 17), "error('x')", "while true do end", "return ('x'):rep(1e7)"]
PLUGIN = """
    function plain(n) return n + 1 end
    function busy(n)
        coroutine.wrap(function() coroutine.yield() end)()
        return pcall(error, n) or same({ n = n, list = { "item " .. n } })
    end
"""


def measure(residents):
    host, give_up = psutil.Process(), time.monotonic() + 5
    while len(host.children(recursive=True)) > 2 * len(residents) and time.monotonic() < give_up:
        time.sleep(0.05)  # for a fork server's spare children to go

    def mib(processes):
        return round(sum(process.memory_info().rss for process in processes) / 2**20, 1)

    return {
        "host MiB": mib([host]),
        "servers MiB": mib(host.children()),
        "children MiB": mib(psutil.Process(sandbox.pid) for sandbox in residents),
        "descriptors": sum(process.num_fds() for process in (host, *host.children())),
        "processes": len(host.children(recursive=True)),
    }


def main(sandboxes, calls):
    residents = [
        Sandbox(templates.restricted, {"lua": lua}, source=PLUGIN, functions={"same": lambda x: x})
        for lua in ("5.1", "5.4")
    ]
    readings, errors = [], 0
    for stage in range(1, STAGES + 1):
        for n in range(sandboxes // STAGES):
            try:
                assert (
                    run(SCRIPTS[n % len(SCRIPTS)], templates.restricted, {"instruction_limit": 10_000}, args=[n]) == n
                )
            except SandboxError:
                errors += 1
        for n in range(calls // STAGES):
            sandbox = residents[n % 2]
            if n % 20 < 2:
                assert sandbox.call("busy", n) == {"n": n, "list": [f"item {n}"]}
            else:
                assert sandbox.call("plain", n) == n + 1
        readings.append(measure(residents))
        print(f"{stage * sandboxes // STAGES} sandboxes, {stage * calls // STAGES} calls: {readings[-1]}", flush=True)
    assert errors == sandboxes * 3 // len(SCRIPTS)
    grown = [key for key, slack in SLACK.items() if readings[-1][key] > readings[1][key] + slack]
    sys.exit(f"not flat: {', '.join(grown)}" if grown else 0)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
