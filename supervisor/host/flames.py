"""A profile as a file: a flame graph, or speedscope's format. Names are printable already, and stay text."""

import zlib
from collections import Counter
from collections.abc import Iterator
from html import escape
from typing import Any, NamedTuple

_WIDTH, _MARGIN, _TOP, _ROW = 1200, 10, 40, 18  # pixels
_LETTER = 7.3  # the width of one, at 12 pixels in a monospaced font
_NARROWEST = 0.5


class Function(NamedTuple):
    name: str
    chunk: str
    line: int  # 0 for a built-in one

    def __str__(self) -> str:
        return f"{self.name} ({self.chunk}:{self.line})" if self.line else self.name


Stacks = Counter[tuple[Function, ...]]  # milliseconds, by stack from the outermost call on


def speedscope(stacks: Stacks) -> dict[str, Any]:
    numbers: dict[Function, int] = {}
    samples = [[numbers.setdefault(function, len(numbers)) for function in stack] for stack in stacks]
    frames = [{"name": name} | ({"file": chunk, "line": line} if line else {}) for name, chunk, line in numbers]
    profile = {"type": "sampled", "name": "Lua", "unit": "milliseconds", "startValue": 0, "endValue": stacks.total()}
    return {
        "$schema": "https://www.speedscope.app/file-format-schema.json",
        "exporter": "lua-supervisor",
        "shared": {"frames": frames},
        "profiles": [profile | {"samples": samples, "weights": list(stacks.values())}],
    }


def svg(stacks: Stacks) -> str:
    """It holds no script and refers to nothing."""
    whole = stacks.total()
    scale = (_WIDTH - 2 * _MARGIN) / (whole or 1)
    boxes = list(_boxes(list(stacks.items()), 0, 0, _NARROWEST / scale))
    height = _TOP + _ROW * max((depth + 1 for _, depth, _, _ in boxes), default=0) + _MARGIN
    heading = (
        f"{whole:,} ms of Lua. Each box stands on its caller, and is as wide as its time. Point at one for its figures."
    )
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{_WIDTH}" height="{height}"'
        ' font-family="monospace" font-size="12">',
        "<title>Flame graph</title><style>g:hover rect { stroke: black }</style>",
        f'<rect width="{_WIDTH}" height="{height}" fill="white"/>',
        f'<text x="{_MARGIN}" y="24" font-size="14">{heading if whole else "No samples were taken."}</text>',
    ]
    for function, depth, start, milliseconds in boxes:
        x, y, width = _MARGIN + start * scale, height - _MARGIN - _ROW * (depth + 1), milliseconds * scale
        label, room = str(function), int((width - 6) / _LETTER)
        shown = label if len(label) <= room else label[: room - 1] + "…" if room > 2 else ""
        hue = zlib.crc32(label.encode()) % 45 + (5 if function.line else 170)
        parts.append(
            f"<g><title>{escape(label)}: {milliseconds:,} ms, {milliseconds / whole:.1%}</title>"
            f'<rect x="{x:.1f}" y="{y}" width="{width:.1f}" height="{_ROW - 1}" rx="2" fill="hsl({hue},85%,68%)"'
            ' stroke="white" stroke-width="0.5"/>'
            f'<svg x="{x:.1f}" y="{y}" width="{width:.1f}" height="{_ROW - 1}">'  # which clips letters that are wider
            f'<text x="3" y="13">{escape(shown)}</text></svg></g>'
        )
    return "\n".join([*parts, "</svg>\n"])


def _boxes(
    stacks: list[tuple[tuple[Function, ...], int]], depth: int, start: int, least: float
) -> Iterator[tuple[Function, int, int, int]]:
    """Each function that these stacks have at `depth` or beyond: with its depth, its start and its milliseconds."""
    groups: dict[Function, list[tuple[tuple[Function, ...], int]]] = {}
    for entry in stacks:
        if len(entry[0]) > depth:
            groups.setdefault(entry[0][depth], []).append(entry)
    for function, group in sorted(groups.items()):
        milliseconds = sum(count for _, count in group)
        if milliseconds >= least:
            yield function, depth, start, milliseconds
            yield from _boxes(group, depth + 1, start, least)
        start += milliseconds
