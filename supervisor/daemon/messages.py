"""Turns lines of input into messages that the plugin's engine can hold."""

import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from supervisor import Config
from supervisor.daemon.jsontext import BOM, STRICT_ERRORS, parse_leniently, parse_strictly

_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789", b"0" * 9)
_NEAR_2_TO_THE_63 = re.compile(rb"9\d{18}")


class Decoded(NamedTuple):
    messages: list[Any]
    indexes: list[int]  # of the line of each
    problems: dict[int, str]  # why each other line that is not blank is no message


def decode(lines: Sequence[bytes], first: int, is_json: bool, config: Config) -> Decoded:
    """Indexes count from `first`."""
    limit = config["input_limit"] or 1 << 62
    has_integers = config["lua"] in ("5.3", "5.4", "5.5")
    is_suspect = is_json and _may_overflow(b"\n".join(lines), has_integers)  # one look at all, since few do
    messages: list[Any] = []
    indexes: list[int] = []
    problems: dict[int, str] = {}
    for index, line in enumerate(lines, first):
        line = line.removeprefix(BOM)
        if len(line) > limit and len(line.removesuffix(b"\r")) > limit:
            problems[index] = f"the line is longer than input_limit ({limit} bytes)"
            continue
        if is_json:
            try:
                message = parse_strictly(line)
                if is_suspect and _may_overflow(line, has_integers):
                    message = for_lua(message, has_integers)
            except STRICT_ERRORS:
                try:
                    message = for_lua(parse_leniently(line), has_integers)
                except (ValueError, RecursionError) as error:
                    if line.strip():
                        reason = error if isinstance(error, ValueError) else "it is nested too deep"
                        problems[index] = f"the line is not a JSON object: {reason}"
                    continue
        else:
            message = {"Payload": line.removesuffix(b"\r")}
            if not message["Payload"].strip():
                continue
        messages.append(message)
        indexes.append(index)
    return Decoded(messages, indexes, problems)


def for_lua(value: Any, has_integers: bool) -> Any:
    """`value` with each integer that the engine cannot hold as the nearest double, and stray bytes as themselves."""
    kind = type(value)
    if kind is str:
        return value if value.isascii() else value.encode(errors="surrogateescape")
    if kind is dict:
        return {for_lua(key, has_integers): for_lua(item, has_integers) for key, item in value.items()}
    if kind is list:
        return [for_lua(item, has_integers) for item in value]
    if kind is int and not (-(1 << 63) <= value < 1 << 63 if has_integers else abs(value) <= 1 << 53):
        try:
            return float(value)
        except OverflowError:
            return math.inf if value > 0 else -math.inf
    return value


def _may_overflow(text: bytes, has_integers: bool) -> bool:
    """Whether it has digits enough for such an integer. A time in nanoseconds has 19, but does not begin with 9."""
    shape = text.translate(_DIGITS_AS_ZEROS)
    if not has_integers:
        return b"0" * 16 in shape
    return b"0" * 19 in shape and (b"0" * 20 in shape or _NEAR_2_TO_THE_63.search(text) is not None)
