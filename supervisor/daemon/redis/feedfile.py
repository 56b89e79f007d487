"""Reads the lines of the file that `feed` is given, or refuses it with the remedy."""

import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterator
from typing import Any

from supervisor import ConfigError
from supervisor.daemon import jsontext
from supervisor.data.text import wide_encoding

LONGEST_LINE = 16 << 20

_PACKED = {
    b"BZh": ("compressed with bzip2", "bzcat"),
    b"\xfd7zXZ": ("compressed with xz", "xzcat"),
    b"\x28\xb5\x2f\xfd": ("compressed with zstd", "zstdcat"),
    b"\x04\x22\x4d\x18": ("compressed with lz4", "lz4cat"),
    b"PK\x03\x04": ("a zip archive", "unzip -p"),
    b"\x1f\x8b": ("compressed twice", "zcat"),
}
_UNMARKED: dict[tuple[bool, ...], str] = {(True, False) * 2: "utf-16le", (False, True) * 2: "utf-16be"}  # by NULs
_HEAD_BYTES = 5
_ARRAY = re.compile(rb"\[\s*(\{|\]?$)")


class _Rewound(io.RawIOBase):
    """A file with its first bytes put back. `peek` will not do, since a pipe may bring them one by one."""

    def __init__(self, file: io.BufferedIOBase) -> None:
        self._file = file
        self.head = self._unread = file.read(_HEAD_BYTES)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data, self._unread = self._unread[: len(buffer)] or self._file.read1(len(buffer)), self._unread[len(buffer) :]
        buffer[: len(data)] = data
        return len(data)


class FeedFile:
    def __init__(self, name: str, file: io.BufferedReader) -> None:
        self.name, self._file = name, file
        self.is_live = not file.seekable()  # so that no line should wait for the next

    def lines(self) -> Iterator[tuple[int, bytes | None]]:
        """Each line that is not blank, with its number; None for one that is too long. Raises ConfigError."""
        lines = self._read()
        head = list(itertools.islice(lines, 1))
        if head and not _is_object(head[0][1]):
            head += itertools.islice(lines, 1)
            self._check_layout(*(line for _, line in head))
        return ((number, None if isinstance(line, _TooLong) else line) for number, line in itertools.chain(head, lines))

    def _check_layout(self, first: bytes, second: bytes = b"") -> None:
        if _ARRAY.match(first) and (first == b"[" or not _is_object(second)):
            raise self._refusal("a JSON array, not one object to a line", "jq -c '.[]'")
        if first.startswith(b"{") and second.startswith((b'"', b"}", b",")):
            raise self._refusal("pretty-printed JSON, not one object to a line", "jq -c .")
        if b"\r" in first and _is_object(first.partition(b"\r")[0]):
            raise self._refusal("text whose lines end in CR alone", r"tr '\r' '\n'")

    def _refusal(self, what: str, remedy: str) -> ConfigError:
        return ConfigError(f"{self.name} is {what}; pass it through `{remedy}`")

    def _open(self) -> io.TextIOWrapper:
        raw = _Rewound(self._file)
        if raw.head.startswith(b"\x1f\x8b"):
            raw = _Rewound(gzip.GzipFile(fileobj=io.BufferedReader(raw)))
        for mark, refusal in _PACKED.items():
            if raw.head.startswith(mark):
                raise self._refusal(*refusal)
        encoding = wide_encoding(raw.head)
        if not encoding and (unmarked := _UNMARKED.get(tuple(map(bool, raw.head[:4])))):
            raise self._refusal("UTF-16 without a byte-order mark", f"iconv -f {unmarked} -t utf-8")
        return io.TextIOWrapper(io.BufferedReader(raw), encoding or "utf-8", "surrogateescape", newline="\n")

    def _read(self) -> Iterator[tuple[int, bytes]]:
        try:
            reader = self._open()
            for number, text in enumerate(iter(lambda: reader.readline(LONGEST_LINE), ""), 1):
                line = text.removeprefix("\ufeff").strip().encode(errors="surrogateescape")
                if _is_cut(text):
                    line = _TooLong(line[:100])
                    while _is_cut(text):
                        text = reader.readline(LONGEST_LINE)
                if line or isinstance(line, _TooLong):
                    yield number, line
        except UnicodeError as error:
            raise ConfigError(f"{self.name} is not in the encoding that its byte-order mark says: {error}") from None
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise ConfigError(f"{self.name} is gzip that is damaged or cut short: {error}") from None


class _TooLong(bytes):
    """The start of a line that is too long."""


def _is_cut(text: str) -> bool:
    return len(text) == LONGEST_LINE and not text.endswith("\n")


def _is_object(line: bytes) -> bool:
    try:
        jsontext.parse(line)
    except ValueError:
        return False
    return True
