"""Parses one line of JSON, taking the odd values that real programs write. docs/daemon.md lists them."""

import json
import re
from typing import Any

import msgspec

BOM = b"\xef\xbb\xbf"
STRICT_ERRORS = (msgspec.DecodeError, UnicodeError, RecursionError)

parse_strictly = msgspec.json.Decoder(dict).decode

# Every escape is matched, so that the `u` after an escaped backslash is not taken for one.
_ESCAPE = re.compile(rb"\\(?:u(?i:d[89ab][\da-f]{2})\\u(?i:d[c-f][\da-f]{2})|(u(?i:d[89a-f][\da-f]{2}))|.)", re.DOTALL)
_MOST_DIGITS = 4300  # Python refuses a longer integer, since it takes quadratic time
_KINDS = {list: "an array", str: "a string", bool: "a boolean", type(None): "null"}
_decoder = json.JSONDecoder(strict=False, parse_int=lambda text: float(text) if len(text) > _MOST_DIGITS else int(text))


def parse_leniently(line: bytes) -> dict[str, Any]:
    """For a line that `parse_strictly` refuses. A byte that is not UTF-8 comes as by `surrogateescape`.

    Raises ValueError.
    """
    mended = _ESCAPE.sub(lambda found: rb"\ufffd" if found[1] else found[0], line)
    try:
        value = _decoder.decode(mended.decode(errors="surrogateescape"))
    except json.JSONDecodeError as error:
        raise ValueError(f"{error.msg.removesuffix(' at')} at character {error.pos + 1}") from None
    except RecursionError:
        raise ValueError("it is nested too deep") from None
    if not isinstance(value, dict):
        raise ValueError(f"it is {_KINDS.get(type(value), 'a number')}")
    return value


def parse(line: bytes) -> dict[str, Any]:
    """Raises ValueError."""
    try:
        return parse_strictly(line)
    except STRICT_ERRORS:
        return parse_leniently(line)
