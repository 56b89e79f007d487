"""Recognises input that is not what `--format` says, before any of it is used up."""

import json
import re

from supervisor import ConfigError
from supervisor.data.text import printable, wide_encoding

SAMPLE_SIZE = 1 << 20
_FEW_LINES = 10  # of text, which in an input that is still growing may be a banner
_MOST_VALUES = 200
_BOM = b"\xef\xbb\xbf"
_UNMARKED = (
    (re.compile(rb"([^\0]\0\0\0){2}"), "utf-32le"),
    (re.compile(rb"(\0\0\0[^\0]){2}"), "utf-32be"),
    (re.compile(rb"([^\0]\0){3}"), "utf-16le"),
    (re.compile(rb"(\0[^\0]){3}"), "utf-16be"),
)
_OBJECT_LINE = re.compile(r'^[\0 \t]*\{[ \t]*["}]', re.MULTILINE)
_OPENING = re.compile(r"^[\0 \t]*([\[{])", re.MULTILINE)
_scan = json.JSONDecoder(strict=False, parse_int=str).raw_decode

_ARRAY = "is a JSON array, not one object to a line; convert it with `jq -c '.[]'`"
_PRETTY = "is pretty-printed JSON, not one object to a line; convert it with `jq -c .`"
_TEXT = "is not JSON Lines: no line is a JSON object. To read each line as text, pass `--format lines`"


def refuse(name: str, problem: str) -> ConfigError:
    return ConfigError(printable(f"--input: {name} {problem}"))


def compression_problem(kind: str) -> str:
    return f"is compressed with {kind}, which cannot be unpacked here; unpack it first, or into `--input -`"


def encoding_problem(sample: bytes) -> str | None:
    encoding = wide_encoding(sample) or next((name for start, name in _UNMARKED if start.match(sample)), None)
    return encoding and f"is {encoding.upper()}; convert it with `iconv -f {encoding} -t utf-8`"


def begins_with_an_object(sample: bytes) -> bool:
    """Whether the first line shows that this is JSON Lines."""
    line, end, _ = sample.removeprefix(_BOM).lstrip(b"\0 \t\r\n").partition(b"\n")
    try:
        return bool(end) and isinstance(_scan(line.decode("latin-1"))[0], dict)
    except (ValueError, RecursionError):
        return False


def json_problem(sample: bytes, is_whole: bool) -> str | None:
    """Why this is not JSON Lines. One line that is an object, or is meant to be, outweighs any number of others."""
    text = sample.removeprefix(_BOM).decode("latin-1")
    problem, offset = None, 0
    for _ in range(_MOST_VALUES):
        if not (opening := _OPENING.search(text, offset)):
            break
        start = opening.start(1)
        end, is_finished = _extent(text, start)
        value = text[start:end]
        spans_lines = "\n" in value.rstrip()
        if value.startswith("{") and is_finished and not spans_lines:
            return None
        if end and (is_finished or (spans_lines and "," in value) or len(value) > SAMPLE_SIZE // 2):
            if value.startswith("{") and spans_lines:
                problem = problem or _PRETTY
            elif re.match(r"\[\s*(\{|\]\s*$)", value) and not text[end:].partition("\n")[0].strip():
                problem = problem or _ARRAY
        if not problem and _OBJECT_LINE.match(text, opening.start()):
            return None
        offset = end if end and problem else start + 1
    if problem:
        return problem
    if _OBJECT_LINE.search(text) or not text.strip("\0 \t\r\n"):
        return None
    return _TEXT if is_whole or text.count("\n") >= _FEW_LINES else None


def _extent(text: str, start: int) -> tuple[int, bool]:
    """Where the JSON value at `start` ends, and whether it is finished there. 0 if it goes wrong before the end."""
    try:
        return _scan(text, start)[1], True
    except json.JSONDecodeError as error:
        return (0 if "\n" in text[error.pos :].rstrip() else len(text)), False
    except RecursionError:
        return 0, False
