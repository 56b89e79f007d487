"""Tells compressed data by its first bytes, and unpacks it piece by piece while it may still be arriving."""

import importlib
import re
import zlib
from typing import Any

MAGIC_SIZE = 10
_MAGIC = re.compile(
    rb"(?P<gzip>\x1f\x8b\x08)|(?P<bzip2>BZh[1-9](1AY&SY|\x17rE8P\x90))|(?P<xz>\xfd7zXZ\0)|(?P<lzma>\x5d\0\0..\xff{5})"
    rb"|(?P<zstd>\x28\xb5\x2f\xfd)|(?P<lz4>\x04\x22\x4d\x18)|(?P<zip>PK\x03\x04)|(?P<compress>\x1f\x9d)"
    rb"|(?P<lzip>LZIP\x01)|(?P<lzop>\x89LZO)",
    re.DOTALL,
)
# Python may be built without any of these, and has the last from 3.14 on.
_DECOMPRESSORS = {
    "bzip2": ("bz2", "BZ2Decompressor"),
    "xz": ("lzma", "LZMADecompressor"),
    "lzma": ("lzma", "LZMADecompressor"),
    "zstd": ("compression.zstd", "ZstdDecompressor"),
}
_PIECE = 256 << 10  # the most that one step unpacks, however well the data was packed


def compression_of(start: bytes) -> str | None:
    found = _MAGIC.match(start)
    return found.lastgroup if found else None


def can_unpack(kind: str) -> bool:
    try:
        _decompressor(kind)
    except (KeyError, ImportError):
        return False
    return True


def _decompressor(kind: str) -> Any:
    if kind == "gzip":
        return zlib.decompressobj(wbits=31)
    module, name = _DECOMPRESSORS[kind]
    return getattr(importlib.import_module(module), name)()


class Unpacker:
    """Unpacks any number of streams that follow one another, as `cat a.gz b.gz` makes."""

    def __init__(self, kind: str) -> None:
        self._kind, self._input = kind, b""
        self._stream: Any = None
        self._error: str | None = None

    @property
    def is_broken(self) -> bool:
        return self._error is not None

    @property
    def damage(self) -> str | None:
        """What is wrong with the data, if it ends here."""
        return self._error or (f"its {self._kind} data is cut short" if self._stream else None)

    def feed(self, data: bytes) -> None:
        self._input += data

    def take(self) -> bytes:
        """The next piece, or nothing if that needs more input."""
        while not self._error:
            if self._stream is None:
                self._input = self._input.lstrip(b"\0")  # padding, which gzip and xz both allow
                if not self._input:
                    break
                self._stream = _decompressor(self._kind)
            try:
                piece: bytes = self._stream.decompress(self._input, _PIECE)
            except Exception as error:  # each module has errors of its own
                self._error = f"its {self._kind} data is damaged ({error})"
                break
            if self._stream.eof:
                self._input, self._stream = self._stream.unused_data, None
            else:
                self._input = getattr(self._stream, "unconsumed_tail", b"")
            if piece or self._stream:
                return piece
        return b""
