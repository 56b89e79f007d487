"""A model of programs that write a log and of the tools that rotate it. It knows where each line has gone."""

import os
import shutil
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path

from followers import PACKERS, append

SCHEMES = ("app.log.{n}", "app.{n}.log", "app.log-2026{date}", "app-2026{date}.log", "app.log.2026-{date}_00")
METHODS = ("create", "nocreate", "copytruncate", "copy", "replace")


@dataclass
class Generation:
    lines: list = field(default_factory=list)
    is_destroyed: bool = False
    is_replaced: bool = False
    late: set = field(default_factory=set)  # the lines that came once the next generation had begun


@dataclass
class Rotated:
    path: Path
    generation: Generation | None  # None for a mere copy


class Log:
    """Each action is a generator that stops between its steps, where a reader may look or die."""

    def __init__(self, home, rng):
        self.rng, self.path = rng, home / "app.log"
        self.scheme, self.folder = rng.choice(SCHEMES), home / rng.choice(["", "", "old"])
        self.methods = rng.choice(
            [[method] for method in METHODS[:3]] + [METHODS[:3], METHODS[2:4], ["create", "replace"]]
        )
        self.suffix = rng.choice([None, None, ".gz", ".gz", ".bz2", ".xz"])
        self.is_delayed, self.most_kept = rng.random() < 0.5, rng.choice([2, 3, 100])
        self.header = rng.choice([[], [], ["#header"], [f"#{'banner' * 800}"]])
        if self.header or "replace" in self.methods:
            self.most_kept = 100  # or a later file that looks the same could be all that is left
        self.is_padding = self.methods == ["copytruncate"] and not self.header and rng.random() < 0.5
        self.rotated, self.generations, self.late = [], [Generation()], None  # the first is oldest first
        self._numbers, self._dates = count(), (f"{month:02}{day:02}" for month in range(1, 13) for day in range(1, 29))
        self.folder.mkdir(parents=True, exist_ok=True)
        for _ in range(rng.randrange(2)):
            list(self._shift())
            self.generations.insert(0, Generation())
            self.rotated.append(Rotated(self._new_name(), self.generations[0]))
            append(self.rotated[-1].path, *self.header, "from before")
        self.writer = None
        self._open()

    def close(self):
        for file in (self.writer, self.late and self.late[0]):
            if file:
                file.close()

    def write(self):
        if self.writer is None:
            self._open()
        is_late = self.late and self.rng.random() < 0.3
        file, generation = self.late if is_late else (self.writer, self.generations[-1])
        for _ in range(self.rng.choice([1, 1, 3, 20])):
            generation.lines.append(f"{next(self._numbers)} {'x' * self.rng.choice([0, 0, 300])}")
            generation.late.update(generation.lines[-1:] if is_late else ())
            data = f"{generation.lines[-1]}\n".encode()
            if self.rng.random() < 0.1:
                file.write(data[:2])
                yield
                data = data[2:]
            file.write(data)

    def meddle(self):
        """What is no rotation, and must change nothing."""
        if self.rotated and self.rng.random() < 0.7:
            time = self.rng.choice([None, (1, 1)])
            os.utime(self.rng.choice(self.rotated).path, time)
        else:
            sibling = self.path.with_name(self.rng.choice(["app.log_8081", "app.log.8082", "app-3.log"]))
            append(sibling, *([] if sibling.exists() else self.header), "foreign")
        yield

    def rotate(self):
        if self.writer is None:
            return
        if self.late:
            self.late[0].close()
            self.late = None
        method = self.rng.choice(self.methods)
        if method == "replace":
            self.writer.close()
            self.writer = shutil.copy(self.path, self.path.with_name("new")).open("ab", buffering=0)
            self.generations[-1].lines.append(f"{next(self._numbers)} added")
            append(self.path.with_name("new"), self.generations[-1].lines[-1])
            self.path.with_name("new").rename(self.path)
            self.generations[-1].is_replaced = True
            return
        if self.suffix and self.is_delayed and self.rotated:
            yield from self._compress(self.rotated[-1])
        yield from self._shift()
        self.rotated.append(Rotated(self._new_name(), None if method == "copy" else self.generations[-1]))
        yield from self._copy(method) if method.startswith("copy") else self._rename(method)
        if self.suffix and not self.is_delayed:
            yield from self._compress(self.rotated[-1])
        while len(self.rotated) > self.most_kept:
            oldest = self.rotated.pop(0)
            oldest.path.unlink()
            if oldest.generation:
                oldest.generation.is_destroyed = True

    def _open(self):
        self.path.touch()
        self.writer = self.path.open("r+b" if self.is_padding else "ab", buffering=0)
        append(self.path, *self.header)

    def _new_name(self):
        return self.folder / self.scheme.format(n=1, date=next(self._dates))

    def _shift(self):
        for index, each in enumerate(self.rotated if "{n}" in self.scheme else ()):
            suffix = each.path.suffix if each.path.suffix in PACKERS else ""
            each.path = each.path.rename(self.folder / (self.scheme.format(n=len(self.rotated) - index + 1) + suffix))
            yield

    def _rename(self, method):
        self.path.rename(self.rotated[-1].path)
        if self.suffix and not self.is_delayed:
            self.writer.close()
        else:
            self.late = self.writer, self.generations[-1]
        self.writer = None
        self.generations.append(Generation())
        yield
        if method == "create":
            self.path.touch()
            yield
            self._open()

    def _copy(self, method):
        yield from self._write_slowly(self.rotated[-1].path, self.path.read_bytes())
        if method == "copytruncate":
            os.truncate(self.path, 0)
            self.generations.append(Generation())
            yield
            append(self.path, *self.header)

    def _compress(self, rotated):
        plain, packed = rotated.path, rotated.path.with_name(rotated.path.name + self.suffix)
        if plain.suffix not in PACKERS:
            yield from self._write_slowly(packed, PACKERS[self.suffix](plain.read_bytes()))
            os.utime(packed, ns=(0, plain.stat().st_mtime_ns))
            plain.unlink()
            rotated.path = packed

    def _write_slowly(self, path, data):
        cut = self.rng.randrange(len(data) + 1)
        cut -= data[:cut].endswith(b"\n")  # programs copy by the block, not by the line
        for part in (b"", data[:cut], data[cut:]):
            append(path, part)
            yield
