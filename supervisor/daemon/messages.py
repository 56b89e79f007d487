"""Turns lines of input into messages."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import msgspec

from supervisor import Config
from supervisor.daemon.plugin import as_doubles

_decode_object = msgspec.json.Decoder(dict).decode
_LONG_NUMBER = re.compile(rb"\d{16}")
_BOM = b"\xef\xbb\xbf"


class Decoded(NamedTuple):
    messages: list[Any]
    indexes: list[int]  # of the line of each
    problems: dict[int, str]  # why each other line that is not blank is no message


def decode(lines: Sequence[bytes], first: int, is_json: bool, config: Config) -> Decoded:
    """Indexes count from `first`."""
    limit = config["input_limit"] or 1 << 62
    has_doubles_only = config["lua"] in ("5.1", "5.2", "luajit")
    messages: list[Any] = []
    indexes: list[int] = []
    problems: dict[int, str] = {}
    for index, line in enumerate(lines, first):
        if len(line) > limit and len(line.removeprefix(_BOM).removesuffix(b"\r")) > limit:
            problems[index] = f"the line is longer than input_limit ({limit} bytes)"
            continue
        if is_json:
            try:
                message = _decode_object(line.removeprefix(_BOM))
                if has_doubles_only and _LONG_NUMBER.search(line):
                    message = as_doubles(message)
            except (msgspec.DecodeError, UnicodeError, RecursionError) as error:
                if line.removeprefix(_BOM).strip():
                    problems[index] = f"the line is not a JSON object: {error}"
                continue
        else:
            message = {"Payload": line.removeprefix(_BOM).removesuffix(b"\r")}
            if not message["Payload"].strip():
                continue
        messages.append(message)
        indexes.append(index)
    return Decoded(messages, indexes, problems)
