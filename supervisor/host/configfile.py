"""Reads settings from `.cfg`, `.toml` and `.json` files."""

import json
import os
import re
import stat
import tomllib
from collections.abc import Callable
from typing import Any

from supervisor.data.text import printable, to_utf8
from supervisor.errors import ConfigError, warn

LARGEST_FILE = 4 << 20
_MOST_UNDEFINED, _LINES_TO_LOOK_BACK = 50, 100
_IN_LUA = {"true": "true", "yes": "true", "on": "true", "false": "false", "no": "false", "off": "false"}
_IN_LUA |= dict.fromkeys(("none", "null", "nil"), "nil")
# tomllib takes time and memory that are quadratic in the parts of a dotted key.
_LONG_KEY = re.compile(rb"""(?<![\w\\-])(?:(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){64}""")


def read_settings(path: str | os.PathLike[str], evaluate: Callable[[bytes, str], dict[str, Any]]) -> dict[str, Any]:
    """The settings in a file, not yet checked. `evaluate` takes the text and the name of a `.cfg`."""
    name = os.fspath(path)
    kind = os.path.splitext(name)[1].lower()
    if kind not in (".cfg", ".toml", ".json"):
        raise ConfigError(f"{name}: a file of settings must end in .cfg, .toml or .json")
    try:
        with open(os.open(name, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                raise ConfigError(f"{name}: it is not a regular file")
            data = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise ConfigError(f"{name}: {error.strerror}") from None
    if len(data) > LARGEST_FILE:
        raise ConfigError(f"{name}: it is larger than {LARGEST_FILE} bytes")
    if kind == ".cfg":
        return evaluate(data, name)
    try:
        data = to_utf8(data)
        if kind == ".toml" and _LONG_KEY.search(data):
            raise ValueError("a dotted key has more than 64 parts")
        settings = (tomllib.loads if kind == ".toml" else json.loads)(data.decode())
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ConfigError(f"{name}:{line}: it is not UTF-8; save it as UTF-8") from None
    except json.JSONDecodeError as error:
        raise ConfigError(
            f"{name}:{error.lineno}: {error.msg} (at line {error.lineno}, column {error.colno})"
        ) from None
    except (ValueError, RecursionError) as error:
        last_line = f"at line {len(data.splitlines())}"
        raise ConfigError(f"{name}: {printable(str(error).replace('at end of document', last_line))}") from None
    if not isinstance(settings, dict):
        raise ConfigError(f"{name}: it must hold an object, not {type(settings).__name__}")
    return settings


def warn_of_slips(name: str, source: bytes, undefined: Any) -> None:
    """Of what Lua takes in a `.cfg` without a word. `undefined` is the child's list of names, each with its line."""
    lines = source.splitlines()
    try:
        source.decode()
    except UnicodeDecodeError as error:
        line = len(source[: error.end].splitlines())
        warn(f"{name}:{line}: it is not UTF-8, so such text is taken as bytes; save the file as UTF-8")
    for count, entry in enumerate(undefined if isinstance(undefined, list) else ()):
        match entry:
            case _ if count == _MOST_UNDEFINED:
                warn(f"{name}: more names than these are not defined")
                break
            case [str(word), int(line)]:
                meant = _IN_LUA.get(word.lower(), f'"{printable(word[:100])}", in quotes')
                place = f"{name}:{_line_of(word[:100], lines, line)}"
                warn(f"{place}: {printable(word[:100])} is not defined, and so is nil; did you mean {meant}?")


def _line_of(word: str, lines: list[bytes], reported: int) -> int:
    """Lua reads the last item of a table at the closing brace, and gives that line."""
    pattern = re.compile(rb"\b%s\b" % re.escape(word.encode()))
    numbers = range(min(reported, len(lines)), 0, -1)[:_LINES_TO_LOOK_BACK]
    return next((number for number in numbers if pattern.search(lines[number - 1].partition(b"--")[0])), reported)
