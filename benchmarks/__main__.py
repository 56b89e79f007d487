"""Runs the benchmarks, prints a table, and writes JSON and a chart. Run it on an otherwise idle machine."""

import argparse
from pathlib import Path

from benchmarks import calls, daemon, growth, layers, profiler, report, starts, streams

GROUPS = {
    "calls": calls.rows,
    "starts": starts.rows,
    "growth": growth.rows,
    "layers": layers.rows,
    "profiler": profiler.rows,
    "daemon": daemon.rows,
    "redis": streams.rows,
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(GROUPS), default=list(GROUPS))
    parser.add_argument("--quick", action="store_true", help="a smoke test, whose figures mean nothing")
    parser.add_argument("--output", type=Path, default=Path("build/bench"), metavar="FOLDER")
    options = parser.parse_args()
    print(report.machine(), report.HEADING, sep="\n\n")
    rows = []
    for group in options.only:
        for row in GROUPS[group](options.quick):
            print(report.table_line(row), flush=True)
            rows.append(row)
    report.write(rows, options.output)
    print(f"\nJSON and chart: {options.output}")


if __name__ == "__main__":
    main()
