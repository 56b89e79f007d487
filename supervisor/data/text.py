"""Text at the edges: files as people save them, and a script's text made safe to show."""

import codecs
import re

from supervisor.errors import LuaSyntaxError

# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_WIDE_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FIRST_LINE = re.compile(rb"#[^\r\n]*")
_NEEDS_A_LOOK = frozenset(bytes([byte]) for byte in b"\x00\x1b#\xef\xfe\xff")


def wide_encoding(start: bytes) -> str | None:
    """The UTF-16 or UTF-32 codec that a byte-order mark at `start` announces."""
    return next((encoding for mark, encoding in _WIDE_MARKS if start.startswith(mark)), None)


def to_utf8(data: bytes) -> bytes:
    """Undo a byte-order mark and the encoding that it announces. Unmarked bytes stay as they are."""
    if encoding := wide_encoding(data):
        try:
            return data.decode(encoding).encode()
        except UnicodeError as error:
            raise ValueError(f"it is marked as {encoding.upper()} but is not: {error}") from None
    if len(data) >= 4 and (data[0] == data[2] == 0 or data[1] == data[3] == 0):
        raise ValueError("it looks like UTF-16 without a byte-order mark; save it as UTF-8")
    return data.removeprefix(codecs.BOM_UTF8)


def lua_source(code: str | bytes, chunk: str, *, expression: bool = False) -> bytes:
    """`code` as the bytes that Lua should parse, with every line where it was."""
    try:
        if isinstance(code, str):
            source = code.encode(errors="surrogateescape")
        elif isinstance(code, bytes | bytearray):
            source = bytes(code)
        else:
            raise TypeError(f"Lua code must be str or bytes, not {type(code).__name__}")
        if source[:1] in _NEEDS_A_LOOK or source[1:2] == b"\0":
            if source.startswith(b"\x1b"):
                raise ValueError("it is bytecode, and only source text is run")
            source = to_utf8(source)
            if not expression and (line := _FIRST_LINE.match(source)):
                source = source[line.end() :]
    except ValueError as error:
        raise LuaSyntaxError(f"{printable(chunk)}: {error}", chunk) from None
    return b"return " + source if expression else source


def printable(text: str | bytes, keep: str = "") -> str:
    """`text` with invalid bytes and unprintable characters, bar those in `keep`, written as escapes."""
    if isinstance(text, bytes):
        text = text.decode(errors="backslashreplace")
    if text.isprintable():
        return text
    return text.translate(
        {ord(char): ascii(char)[1:-1] for char in set(text) if not char.isprintable() and char not in keep}
    )


def blanked(data: bytes, keep: str = "") -> str:
    """`data` with a space for each invalid byte, and each unprintable character that is not in `keep`."""
    text = data.decode(errors="surrogateescape")
    if text.isprintable():
        return text
    return text.translate({ord(char): " " for char in set(text) if not char.isprintable() and char not in keep})
