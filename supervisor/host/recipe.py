"""What a user asks for when making a sandbox or a pool."""

import logging
import os
from dataclasses import dataclass, replace

from supervisor import ipc
from supervisor.host.settings import Settings
from supervisor.host.startup import Functions
from supervisor.templates.pattern import Pattern

StrPath = str | os.PathLike[str]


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

    def __post_init__(self) -> None:
        if self.script is not None and self.source is not None:
            raise TypeError("give either script or source, not both")

    def fixed(self) -> "Recipe":
        """For a pool, whose children must all be alike whatever changes after it opens. This reads the script."""
        return replace(
            self,
            pattern=self.pattern.detached(),
            script=None if self.script is None else Script.read(self.script, self.config),
            functions=dict(self.functions or {}),
        )
