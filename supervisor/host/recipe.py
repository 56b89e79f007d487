"""What a user asks for when making a sandbox or a pool."""

import inspect
import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from supervisor import ipc
from supervisor.data.values import Convert
from supervisor.errors import ConfigError
from supervisor.host.modules import Modules
from supervisor.host.settings import Settings
from supervisor.host.startup import Functions
from supervisor.templates.pattern import Pattern

StrPath = str | os.PathLike[str]
OnPrint = Callable[[str], Any]


@dataclass(frozen=True)
class Script:
    """A file that has been read. A pool passes one for a path, so that all its children run the same text."""

    name: str
    code: bytes

    @classmethod
    def read(cls, path: StrPath, config: Settings) -> "Script":
        """Of a file far past message_limit, only enough is read for it to be refused."""
        if isinstance(path, Script):
            return path
        limit = config.values["message_limit"] and 4 * (
            config.values["message_limit"] + ipc.READ_SIZE
        )  # UTF-32 shrinks to a quarter
        with open(path, "rb") as file:
            return cls(os.fsdecode(path), file.read(limit or -1))

    def __fspath__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Recipe:
    pattern: Pattern
    config: Settings
    script: StrPath | None
    source: str | bytes | None
    functions: Functions | None
    logger: logging.Logger | None
    name: str | None = None
    modules: Modules | None = None
    convert: Convert | None = None
    on_print: OnPrint | None = None
    restart: bool = False

    def __post_init__(self) -> None:
        if self.script is not None and self.source is not None:
            raise TypeError("give either script or source, not both")
        if not isinstance(self.name, str | os.PathLike | None):
            raise TypeError(f"name must be a str, not {type(self.name).__name__}")
        if self.name is not None and self.script is None and self.source is None:
            raise TypeError("name is what errors call source or script, and neither is given")
        for key, value in (("convert", self.convert), ("on_print", self.on_print)):
            if value is not None and not callable(value):
                raise ConfigError(f"{key} must be callable, not {type(value).__name__}")
        if self.convert is not None and inspect.iscoroutinefunction(self.convert):
            raise ConfigError("convert cannot be a coroutine function")
        if not (self.modules is None or isinstance(self.modules, Mapping) or callable(self.modules)):
            raise ConfigError(f"modules must be a mapping or callable, not {type(self.modules).__name__}")
        if not isinstance(self.restart, bool):
            raise ConfigError(f"restart must be True or False (got {self.restart!r:.80})")

    def detached(self) -> "Recipe":
        """For children that must all be alike, whatever is changed later."""
        return replace(self, pattern=self.pattern.detached(), functions=dict(self.functions or {}))

    def fixed(self) -> "Recipe":
        """The same, with the script read."""
        return replace(self.detached(), script=None if self.script is None else Script.read(self.script, self.config))
