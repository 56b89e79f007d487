"""The bytes of saved state; docs/state.md gives the format. Everything here takes its input as hostile."""

import struct
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec

from supervisor.data.text import to_utf8
from supervisor.errors import StateError

MAGIC = b"\x89LUASUP\n"
VERSION = 1
_HEADER = struct.Struct(">8sHQ32s")
HEADER_SIZE = _HEADER.size
_LUA_SANDBOX = b"if _PRESERVATION_VERSION"
TELLING_SIZE = 4 + 4 * len(_LUA_SANDBOX)  # holds our header, or that text in UTF-32 with its mark
MOST_TOKENS = 512

_END, _REFERENCE, _STRING, _TABLE, _VALUE, _NEGATIVE_ZERO = b"erstvz"
_decode_chunk: Any = msgspec.msgpack.Decoder(tuple[bytes, list[bool | int | float | bytes]]).decode


def size_allowance(memory_limit: int) -> int:
    """The largest state, in bytes, of a sandbox with this memory_limit."""
    return 4 * memory_limit + (16 << 20) if memory_limit else (1 << 32) - (1 << 20)


def _digest(payload: bytes) -> bytes:
    import hashlib  # only the host needs it, and it would bring OpenSSL into every child

    return hashlib.sha256(payload).digest()


def seal(payload: bytes) -> bytes:
    return _HEADER.pack(MAGIC, VERSION, len(payload), _digest(payload)) + payload


def payload_length(data: bytes) -> int | None:
    """What the header says; None for Lua text written by lua_sandbox. The first TELLING_SIZE bytes are enough."""
    if not data.startswith(MAGIC):
        try:
            text = to_utf8(data[:TELLING_SIZE])
        except ValueError:
            text = b""
        if text.startswith(_LUA_SANDBOX):
            return None
        raise StateError("it is not a state file" if data else "it is empty, and so not a state file")
    if len(data) < HEADER_SIZE:
        raise StateError("the state is damaged: it is cut short")
    _, version, length, _ = _HEADER.unpack_from(data)
    if version != VERSION:
        raise StateError(f"the state has format version {version}, and this release reads version {VERSION}")
    return int(length)


def check_length(found: int, written: int) -> None:
    if found != written:
        raise StateError(f"the state is damaged: it has {found} bytes of data where {written} were written")


def unseal(data: bytes) -> tuple[bytes, bool]:
    """The payload of `data`, and whether it is Lua text written by lua_sandbox."""
    if (length := payload_length(data)) is None:
        try:
            return to_utf8(data), True
        except ValueError:
            raise StateError("it is not a state file") from None
    payload = data[HEADER_SIZE:]
    check_length(len(payload), length)
    if _digest(payload) != _HEADER.unpack_from(data)[3]:
        raise StateError("the state is damaged: its checksum is wrong")
    return payload, False


def encode_chunk(kinds: bytes, values: Sequence[Any]) -> bytes:
    chunk = msgspec.msgpack.encode((kinds, values))
    return len(chunk).to_bytes(4) + chunk


def chunks(payload: bytes) -> Iterator[tuple[bytes, list[Any]]]:
    """The tokens of `payload`, as kinds and values. Raises StateError unless they make two well-formed roots."""
    objects = open_tables = roots = offset = 0
    at_key = True
    while offset < len(payload):
        start = offset + 4
        offset = start + int.from_bytes(payload[offset:start])
        try:
            kinds, values = _decode_chunk(memoryview(payload)[start:offset])
        except msgspec.DecodeError as error:
            raise StateError(f"the state is damaged: {error}") from None
        if offset > len(payload) or not len(kinds) == len(values) <= MOST_TOKENS:
            raise StateError("the state is damaged: a chunk has the wrong size")
        for kind, value in zip(kinds, values, strict=True):
            cls = type(value)
            if not open_tables:
                roots += 1
                valid = kind == _TABLE and cls is int
                objects, open_tables = objects + 1, 1
            elif kind == _END:
                valid = at_key and cls is int
                open_tables -= 1
            else:
                if kind == _VALUE:
                    valid = cls is not bytes and (not at_key or value == value)
                elif kind == _REFERENCE:
                    valid = cls is int and 0 < value <= objects
                elif kind == _STRING:
                    valid = cls is bytes
                    objects += 1
                elif kind == _TABLE:
                    valid = cls is int
                    objects, open_tables = objects + 1, open_tables + 1
                else:
                    valid = kind == _NEGATIVE_ZERO and cls is int
                at_key = not at_key
            if not valid or (cls is int and value >= 1 << 63):
                raise StateError("the state is damaged: it has a token that makes no sense")
        yield kinds, values
    if open_tables or roots != 2:
        raise StateError("the state is damaged: it is incomplete")


class Table:
    """A saved table, for showing to people."""

    def __init__(self) -> None:
        self.entries: list[tuple[Any, Any]] = []

    def get(self, key: Any) -> Any:
        return next((value for own, value in self.entries if own == key), None)


def read_tables(payload: bytes) -> tuple[Table, Table]:
    """The globals and the notes."""
    objects: list[Any] = []
    tables: list[Table] = []
    roots: list[Table] = []
    head, key = 0, None
    for kinds, values in chunks(payload):
        for kind, value in zip(kinds, values, strict=True):
            if kind == _END:
                head += 1
                continue
            is_root = head == len(tables)
            if kind == _TABLE:
                value = Table()
                tables.append(value)
            if kind in (_TABLE, _STRING):
                objects.append(value)
            elif kind == _REFERENCE:
                value = objects[value - 1]
            elif kind == _NEGATIVE_ZERO:
                value = -0.0
            if is_root:
                roots.append(value)
            elif key is None:
                key = value
            else:
                tables[head].entries.append((key, value))
                key = None
    return roots[0], roots[1]
