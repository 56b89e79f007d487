"""Reads settings from `.cfg`, `.toml` and `.json` files."""

import json
import os
import re
import stat
import tomllib
from pathlib import Path
from typing import Any

from supervisor import templates
from supervisor.data.text import lua_source, printable, to_utf8
from supervisor.errors import ConfigError, ConversionError, LuaError, SandboxTerminated, warn
from supervisor.sandbox import Sandbox

LARGEST_FILE = 4 << 20
# tomllib takes time and memory that are quadratic in the parts of a dotted key.
_LONG_KEY = re.compile(rb"""(?<![\w\\-])(?:(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\.[ \t]*+){64}""")
_LIMITS = {"instruction_limit": 5_000_000, "memory_limit": 64 << 20, "time_limit": 2}


def read_settings(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings in a file, not yet checked."""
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


def evaluate(text: str | bytes, name: str) -> dict[str, Any]:
    """The globals that Lua `text` assigns."""
    evaluator = Path(__file__).with_name("configfile.lua").read_bytes()
    try:
        source = lua_source(text, name)
        with Sandbox(templates.protected, _LIMITS, source=evaluator) as sandbox:
            settings, skipped = sandbox.call("evaluate", source, "@settings")
    except LuaError as error:
        message = error.message.removeprefix("settings")
        raise ConfigError(
            message if error.chunk == name else name + (message if message[:1] == ":" else f": {message}")
        ) from None
    except SandboxTerminated as error:
        raise ConfigError(f"{name}: evaluating it was stopped: {error}") from None
    except ConversionError as error:
        raise ConfigError(f"{name}: {str(error).removeprefix('result[1].')}") from None
    for key in skipped:
        warn(f"{name}: {printable(key)} is a function, and is skipped")
    if not isinstance(settings, dict) or not all(isinstance(key, str) for key in settings):
        raise ConfigError(f"{name}: the name of a setting must be a string")
    return settings
