"""`Profile`: where a script's time went. The child samples itself, into a tree of calls in the shared page."""

import itertools
import json
import os
import re
import struct
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

from supervisor import ipc
from supervisor.data.text import printable
from supervisor.errors import SandboxError, warn
from supervisor.host import flames, stacks
from supervisor.host.flames import Function, Stacks
from supervisor.host.keeper import Keeper, S
from supervisor.host.recipe import StrPath
from supervisor.host.session import Session

SUFFIXES = (".svg", ".json")

_NODE = struct.Struct(">II")  # milliseconds, and 1 + the offset of the caller's node
_MOST_BYTES = 4 * ipc.NODE_BYTES  # of the trees of all the children that one profile outlasts
_DEFINITION = re.compile(rb"\bfunction\s+(?:\w{1,100}[.:]){0,9}(\w{1,100})|\b(\w{1,100})\s{0,9}=\s{0,9}function\b")
_numbers = itertools.count()

Sources = Mapping[str, tuple[bytes, ...]]


@dataclass(frozen=True, slots=True)
class Row:
    name: str
    """Of the function."""
    chunk: str
    line: int
    """For a function, the one on which it begins."""
    share: float
    """From 0 to 1: the time spent here, and in the built-in and host functions that are called from here."""


class Profile:
    """Comes from `sandbox.profile()`. It samples during its `with` block, and is read after it."""

    def __init__(self, keeper: Keeper[S]) -> None:
        self._attach: Callable[[Callable[[Session], None] | None], None] | None = keeper.observe
        self._session: Session | None = None
        self._trees: list[tuple[bytes, Sources]] = []
        self._lost, self._has_no_clock = 0, False

    def __enter__(self) -> Self:
        if self._attach is None:
            raise SandboxError("a profile can be taken only once; ask the sandbox for another")
        self._attach(self._follow)
        return self

    def __exit__(self, *_: object) -> None:
        assert self._attach is not None
        self._attach(None)
        self._attach = None
        self._gather()
        if self._has_no_clock:
            warn("the profile is empty: the kernel gave the child no timer (see `ulimit -i`)", RuntimeWarning)
        if self._lost:
            warn(f"the profile leaves out {self._lost} ms: it had no room for more different stacks", RuntimeWarning)

    async def __aenter__(self) -> Self:
        return self.__enter__()

    async def __aexit__(self, *_: object) -> None:
        self.__exit__()

    @property
    def seconds(self) -> float:
        """The time that the samples stand for."""
        return sum(self._counts[0].values()) / 1000

    @property
    def functions(self) -> list[Row]:
        """The costliest first."""
        return self._rows(lambda function, _: function)

    @property
    def lines(self) -> list[Row]:
        """The costliest first."""
        return self._rows(lambda function, line: function._replace(line=line))

    def save(self, path: StrPath) -> None:
        """Write a flame graph if `path` ends in .svg, and speedscope's format if in .json."""
        suffix, tree = Path(path).suffix.lower(), self._counts[0]
        if suffix not in SUFFIXES:
            raise ValueError(f"a profile is saved as .svg or .json, and {os.fspath(path)!r} is neither")
        Path(path).write_text(flames.svg(tree) if suffix == ".svg" else json.dumps(flames.speedscope(tree)), "utf-8")

    def _follow(self, session: Session) -> None:
        """From now on, sample the child of `session`."""
        self._gather()
        if not session.is_launched:
            raise SandboxError("the sandbox has not been opened")
        if session.child.page is None:
            raise SandboxError("a profile needs memory that is shared with the child, which the kernel did not give")
        self._session = session
        session.child.page.watch().begin_profile(next(_numbers) % 0xFFFFFFFF + 1)
        session.child.nudge()

    def _gather(self) -> None:
        session, self._session = self._session, None
        if session is not None and session.child.page is not None:
            watch = session.child.page.watch()
            tree = watch.end_profile()
            self._lost += watch.lost
            self._has_no_clock |= bool(watch.has_no_clock)
            if len(tree) + sum(len(kept) for kept, _ in self._trees) > _MOST_BYTES:
                self._lost += sum(_read(tree, {})[0].values())
            elif tree:
                self._trees.append((tree, session.talk.errors.chunks))

    @cached_property
    def _counts(self) -> tuple[Stacks, Counter[tuple[Function, int]]]:
        if self._attach is not None:
            raise SandboxError("a profile is read after its `with` block")
        calls, lines = Stacks(), Counter[tuple[Function, int]]()
        for tree in self._trees:
            more_calls, more_lines = _read(*tree)
            calls.update(more_calls)
            lines.update(more_lines)
        return calls, lines

    def _rows(self, key: Callable[[Function, int], Function]) -> list[Row]:
        totals = Counter[Function]()
        for (function, line), milliseconds in self._counts[1].items():
            totals[key(function, line)] += milliseconds
        whole = totals.total()
        return [Row(*place, milliseconds / whole) for place, milliseconds in totals.most_common()]


def _read(tree: bytes, sources: Sources) -> tuple[Stacks, Counter[tuple[Function, int]]]:
    """Milliseconds by stack, and by the script's innermost function and line. What is malformed ends the tree."""
    calls, lines, names, at = Stacks(), Counter[tuple[Function, int]](), _Names(sources), 0
    # By node: its stack, its innermost line, its frame if that is shown, and its depth.
    nodes: dict[int, tuple[tuple[Function, ...], tuple[Function, int] | None, stacks.Frame | None, int]]
    nodes = {0: ((), None, None, 0)}
    while at < len(tree) and len(nodes) <= ipc.MOST_NODES:
        try:
            milliseconds, parent = _NODE.unpack_from(tree, at)
            frame, end = stacks.read_frame(tree, at + _NODE.size)
            stack, line, caller, depth = nodes[parent]
        except (ValueError, KeyError, struct.error):
            break
        if depth == ipc.MOST_FRAMES:
            break
        if frame is not None:
            caller = frame if stacks.is_shown(frame, caller) else None
            if caller is not None:
                stack = (*stack, names.function(frame))
                line = line if frame.is_builtin else (stack[-1], frame.line or stack[-1].line)
        nodes[at + 1], at = (stack, line, caller, depth + 1), end
        if milliseconds and line is not None:
            calls[stack] += milliseconds
            lines[line] += milliseconds
    return calls, lines


class _Names:
    """Lua knows no name for a function that the host called, or a tail call reached. Its first line may show one."""

    def __init__(self, sources: Sources) -> None:
        self._lines = {printable(name): [text.splitlines() for text in texts] for name, texts in sources.items()}
        self._found: dict[tuple[str, int], str] = {}

    def function(self, frame: stacks.Frame) -> Function:
        if frame.is_builtin:
            return Function(frame.name or "?", frame.chunk, 0)
        if not frame.defined:
            return Function("main chunk", frame.chunk, 1)
        place = frame.chunk, frame.defined
        if not frame.name and place not in self._found:
            self._found[place] = self._find(*place)
        return Function(frame.name or self._found[place], *place)

    def _find(self, chunk: str, line: int) -> str:
        texts = [lines[line - 1] for lines in self._lines.get(chunk, ()) if line <= len(lines)]
        names = {b"".join(found) for text in texts for found in _DEFINITION.findall(text)}
        is_sure = len(names) == 1 and all(text.count(b"function") <= 1 for text in texts)
        return names.pop().decode() if is_sure else "anonymous"
