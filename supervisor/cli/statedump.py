"""`luasup state`."""

import os
import stat
from collections import deque
from collections.abc import Iterator
from typing import IO, Any

import click

from supervisor import StateError
from supervisor.cli import exits
from supervisor.data import stateformat
from supervisor.data.stateformat import Table
from supervisor.data.text import printable

_LONGEST_PATH = 120


@click.command("state")
@click.argument("file")
def state_command(file: str) -> int:
    """Print a state file, one assignment to a line. No Lua is run."""
    try:
        with click.open_file(file, "rb") as stream:
            data = _read(stream)
        payload, is_lua = stateformat.unseal(data)
        if is_lua:
            print("-- written by lua_sandbox\n" + printable(payload, "\n\t"), end="")
        else:
            for line in _lines(*stateformat.read_tables(payload)):
                print(line)
    except StateError as error:
        raise StateError(f"{file}: {error}") from None
    return exits.SUCCESS


def _read(stream: IO[bytes]) -> bytes:
    """No further than its start shows it to be a state file."""
    parts = [stream.read(stateformat.TELLING_SIZE)]
    length, status = stateformat.payload_length(parts[0]), os.fstat(stream.fileno())
    if length is None:
        return parts[0] + stream.read()
    if stat.S_ISREG(status.st_mode):
        stateformat.check_length(status.st_size - stream.tell() + len(parts[0]) - stateformat.HEADER_SIZE, length)
    left = stateformat.HEADER_SIZE + length - len(parts[0])
    while left > 0 and (part := stream.read(min(left, 1 << 20))):  # a pipe may hold far less than its header says
        parts.append(part)
        left -= len(part)
    if stream.read(1):
        raise StateError(f"the state is damaged: it has more than the {length} bytes of data that were written")
    return b"".join(parts)


def _literal(value: Any) -> str:
    if isinstance(value, bytes):
        return '"' + printable(value.replace(b"\\", b"\\\\").replace(b'"', b'\\"')) + '"'
    return "<table>" if isinstance(value, Table) else str(value).lower()


def _field(path: str, key: Any) -> str:
    if isinstance(key, bytes) and key.isascii() and key.decode().isidentifier():
        return f"{path}.{key.decode()}".removeprefix("_G.")
    return f"{path}[{_literal(key)}]"


def _lines(root: Table, notes: Table) -> Iterator[str]:
    def note(name: bytes) -> dict[Any, Any]:
        table = notes.get(name)
        return dict(table.entries) if isinstance(table, Table) else {}

    def library(place: Any) -> str:
        keys: list[Any] = []
        while isinstance(place, Table) and len(keys) < 40:
            keys.insert(0, place.get(2))
            place = place.get(1)
        return "<library> " + ".".join(_literal(key).strip('"') for key in keys)

    yield f"-- format version {stateformat.VERSION}, _PRESERVATION_VERSION {_literal(notes.get(b'version'))}"
    paths = {link: library(place) for link, place in note(b"links").items()} | {root: "_G"}
    for stand_in, record in note(b"objects").items():
        paths[stand_in] = "<" + _literal(record.get(b"kind") if isinstance(record, Table) else record).strip('"') + ">"
    waiting = deque([root])

    def introduce(table: Table, path: str | None) -> str:
        paths[table] = path if path and len(path) <= _LONGEST_PATH else f"table{len(paths)}"
        waiting.append(table)
        return "{}" if paths[table] == path else f"{{}}  -- called {paths[table]} below"

    while waiting:
        table = waiting.popleft()
        for key, value in sorted(table.entries, key=_order):
            if isinstance(key, Table) and key not in paths:
                introduce(key, None)
            path = f"{paths[table]}[{paths[key]}]" if isinstance(key, Table) else _field(paths[table], key)
            text = (paths.get(value) or introduce(value, path)) if isinstance(value, Table) else _literal(value)
            yield f"{path} = {text}"
    for table, metatable in note(b"metatables").items():
        yield f"setmetatable({paths.get(table, '?')}, {paths.get(metatable, '?')})"
    for name in note(b"removed"):
        yield f"{_field('_G', name)} = nil"


def _order(entry: tuple[Any, Any]) -> tuple[int, Any]:
    key = entry[0]
    return (2, 0) if isinstance(key, Table) else (int(isinstance(key, bytes)), key)
