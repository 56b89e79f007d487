"""Chooses the files whose names are a rotation's, and puts them in the order in which they were written."""

import heapq
from collections import defaultdict
from collections.abc import Collection, Iterable
from pathlib import Path

from supervisor.daemon.files.logfile import LogFile
from supervisor.daemon.files.survey import Sibling

Family = tuple[Path, str]
_WIDEST_HOLE = 10  # in a run of numbers; one that is further off is a port or a process id
_HIGHEST_START = 3  # a run that begins higher was configured so, and lacks nothing


def by_family(siblings: Iterable[Sibling]) -> dict[Family, list[Sibling]]:
    families = defaultdict(list)
    for sibling in siblings:
        families[sibling.name.family].append(sibling)
    return families


def rotated(siblings: list[Sibling], proven: Collection[Family], own: Collection[LogFile]) -> set[LogFile]:
    """`own` are files that have been the input, and `proven` the families into which it has been rotated."""
    families = by_family(siblings)
    is_numbered = any(families[family][0].name.number is not None for family in proven if family in families)
    chosen = set(own)
    for family, members in families.items():
        if family not in proven:
            members = [each for each in members if each.is_near and each.name.is_usual]
        chosen.update(each.file for each in members if each.name.number is None and _is_labelled(each, members))
        if family in proven or not is_numbered:
            numbered = {each.file: each.name.number for each in members if each.name.number is not None}
            starts = {number for file, number in numbered.items() if file in own}
            run = _run(set(numbered.values()), starts)
            chosen.update(file for file, number in numbered.items() if number in run)
    return chosen


def _is_labelled(sibling: Sibling, family: list[Sibling]) -> bool:
    return sibling.name.is_of_a_rotation or not any(each.name.is_of_a_rotation for each in family)


def _run(numbers: set[int], starts: set[int]) -> set[int]:
    """The numbers that can be reached from 0 or one of `starts`."""
    run = set()
    for descending in (False, True):
        last = None if descending else 0
        for number in sorted(numbers, reverse=descending):
            if number in starts or (last is not None and abs(number - last) <= _WIDEST_HOLE):
                run.add(last := number)
    return run


def oldest_first(family: list[Sibling], is_rising: bool) -> list[Sibling]:
    """By name where the names have an order. Of two with one name, the compressed one was there first."""
    if all(each.name.number is not None for each in family):
        sign = 1 if is_rising else -1
        return sorted(family, key=lambda each: (sign * (each.name.number or 0), each.path == each.name.plain))
    if all(each.name.date is not None for each in family):
        return sorted(family, key=lambda each: (each.name.date, each.path == each.name.plain))
    return sorted(family, key=lambda each: (each.file.mtime, each.path))


def is_rising(older: list[Sibling], others: list[Sibling], since: int) -> bool:
    """Whether a family counts upward, as log4j's does, going by where new files have joined the `older` ones."""
    known = [each.name.number for each in older if each.name.number is not None]
    new = {each.name.number: each.file.mtime for each in others if each.name.number is not None}
    return (
        bool(known and new)
        and min(new) == max(known) + 1
        and new[min(new)] >= max(since, *(each.file.mtime for each in older))
    )


def merged(runs: list[list[LogFile]], settled: list[LogFile]) -> list[LogFile]:
    """Only their times can order the files of different runs. Those in `settled` keep the order that they have."""
    files = list(heapq.merge(*runs, key=lambda file: file.mtime))
    present, fixed = set(files), set(settled)
    in_turn = (file for file in settled if file in present)
    return [next(in_turn) if file in fixed else file for file in files]


def missing_between(older: Sibling, newer: Sibling | None, numbers: set[int], lowest: int | None) -> list[int]:
    """The numbers that a run lacks. `newer` is None for the input itself; `lowest` is where the run has begun."""
    if older.name.number is None or (newer and newer.name.family != older.name.family):
        return []
    if newer:
        low, high = sorted((older.name.number, newer.name.number or 0))
        wanted = range(low + 1, high)
    else:
        first = min(numbers)
        wanted = range(lowest if lowest is not None else 1 if first <= _HIGHEST_START else first, older.name.number)
    return [number for number in wanted if number not in numbers] if len(wanted) < 1000 else []
