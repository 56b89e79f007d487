"""Rows as a table, as JSON and as a chart."""

import dataclasses
import json
import os
import platform
from importlib.metadata import version
from pathlib import Path

from benchmarks.harness import Figure, Row

HEADING = "| work | median (p99) | result | must reach | |\n|---|---|---|---|---|"
_CHARTED = ("call, an integer", "20-field record", "host function", "map, an integer", "new sandbox", "Pool.run")


def machine() -> str:
    models = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    processor = models[0].partition(": ")[2] if models else platform.machine()
    packages = ", ".join(f"{name} {version(name)}" for name in ("lupa", "multiprocess", "pydantic-monty"))
    kernel = platform.release().partition("-")[0]
    return f"{os.cpu_count()} cores of {processor}, Linux {kernel}, Python {platform.python_version()}, {packages}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _figure(figure: Figure) -> str:
    return f"{_number(figure.median)} {figure.unit}" + (f" ({_number(figure.p99)})" if figure.p99 else "")


def table_line(row: Row) -> str:
    cells = (
        row.work,
        "; ".join(f"{name} {_figure(figure)}" for name, figure in row.figures.items()),
        "; ".join(f"{_number(goal.value)} {goal.text}" for goal in row.goals),
        "; ".join(f"{'>=' if goal.is_floor else '<='} {goal.must}" for goal in row.goals),
        "" if not row.goals else "met" if all(goal.is_met for goal in row.goals) else "MISSED",
    )
    return f"| {' | '.join(cells)} |"


def write(rows: list[Row], folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    document = {"machine": machine(), "rows": [dataclasses.asdict(row) for row in rows]}
    (folder / "results.json").write_text(json.dumps(document, indent=2) + "\n")
    if charted := [row for row in rows if row.work in _CHARTED]:
        _chart(charted, folder / "overhead.png")


def _chart(rows: list[Row], path: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(8, 1.25 * len(rows) + 0.6), layout="constrained")
    panels = canvas.subplots(len(rows), 1, sharex=True, squeeze=False, height_ratios=[len(row.figures) for row in rows])
    for (panel,), row in zip(panels, rows, strict=True):
        medians = [figure.median for figure in row.figures.values()]
        names = ["lua-supervisor" if name == "ours" else name for name in row.figures]
        bars = panel.barh(names, medians, color=["#1f6feb" if name == "ours" else "#adb5bd" for name in row.figures])
        panel.bar_label(bars, [_number(median) for median in medians], padding=3)
        panel.set(xscale="log", xlim=(0.05, 40_000))
        panel.set_title(row.work, loc="left", fontweight="bold", fontsize=10)
        panel.invert_yaxis()
        panel.spines[["top", "right"]].set_visible(False)
    panels[-1][0].set_xlabel("median microseconds (log scale; less is better)")
    canvas.savefig(path, dpi=90)
