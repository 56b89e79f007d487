"""`Config`: the settings of a sandbox, checked once and then fixed. Reading a `.cfg` takes a sandbox of its own."""

import copy
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NoReturn

from supervisor import templates
from supervisor.data.text import lua_source, printable
from supervisor.errors import ConfigError, ConfinementError, ConversionError, LuaError, SandboxTerminated, warn
from supervisor.host import configfile
from supervisor.host.settings import TABLES, SettingsView, check, revive
from supervisor.sandbox import Sandbox

_LIMITS = {"instruction_limit": 5_000_000, "memory_limit": 64 << 20, "time_limit": 2, "confinement": "needed"}

Engine = Literal["5.1", "5.2", "5.3", "5.4", "5.5", "luajit"]
Confinement = Literal["required", "needed", "best_effort"]
_Paths = str | os.PathLike[str] | Collection[str | os.PathLike[str]] | None


class Config(SettingsView):
    """Settings, read by key or as attributes. Keys that are not ours are the script's, for `read_config`."""

    __slots__ = ()

    if TYPE_CHECKING:
        lua: Engine
        instruction_limit: int
        memory_limit: int
        time_limit: float
        cpu_limit: float
        output_limit: int
        input_limit: int
        message_limit: int
        log_limit: int
        log_level: int
        path: str | None
        cpath: str | None
        disabled_modules: dict[str, int] | None
        remove_entries: dict[str, list[str]] | None
        allow_read: list[str] | None
        allow_write: list[str] | None
        binary: bool
        confinement: Confinement

        def __init__(
            self,
            /,
            *,
            lua: Engine = ...,
            instruction_limit: float = ...,
            memory_limit: float | str = ...,
            time_limit: float | str = ...,
            cpu_limit: float | str = ...,
            output_limit: float | str = ...,
            input_limit: float | str = ...,
            message_limit: float | str = ...,
            log_limit: float | str = ...,
            log_level: int = ...,
            path: _Paths = ...,
            cpath: _Paths = ...,
            disabled_modules: Collection[str] | None = ...,
            remove_entries: Mapping[str, Collection[str]] | None = ...,
            allow_read: _Paths = ...,
            allow_write: _Paths = ...,
            binary: bool = ...,
            confinement: Confinement = ...,
            supervisor: Mapping[str, Any] = ...,
            **settings: Any,
        ) -> None: ...

    else:

        def __init__(self, /, **settings: Any) -> None:
            object.__setattr__(self, "_settings", check(settings))

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Config":
        """Read a `.cfg`, `.toml` or `.json` file."""
        settings = configfile.read_settings(path, _evaluate)
        try:
            return cls(**settings)
        except ConfigError as error:
            raise ConfigError(f"{os.fspath(path)}: {error}") from None

    @classmethod
    def from_lua(cls, text: str | bytes) -> "Config":
        """Evaluate Lua assignments, in a sandbox."""
        return cls(**_evaluate(text, "config"))

    def explicit(self) -> dict[str, Any]:
        """The settings that were given, without the defaults: what to lay over another config."""
        return copy.deepcopy(self._settings.given)

    def __getattr__(self, key: str) -> Any:
        if key.startswith("__") or key == "_settings" or key not in self:
            raise AttributeError(f"there is no setting {key!r}")
        return self[key]

    def __setattr__(self, key: str, value: Any) -> NoReturn:
        raise AttributeError("a Config cannot be changed; make another with Config(**{**config, key: value})")

    def __delattr__(self, key: str) -> NoReturn:
        raise AttributeError("a Config cannot be changed")

    def __hash__(self) -> int:
        return hash(frozenset(self))

    def __repr__(self) -> str:
        return f"Config({', '.join(f'{key}={value!r}' for key, value in self._settings.given.items())})"

    def __getstate__(self) -> tuple[dict[str, Any]]:
        return (self._settings.given,)

    def __setstate__(self, state: tuple[dict[str, Any]]) -> None:
        object.__setattr__(self, "_settings", revive(state[0]))


def _evaluate(text: str | bytes, name: str) -> dict[str, Any]:
    """The globals that Lua `text` assigns."""
    template = templates.new(templates.protected)
    template.sets["_evaluate"] = templates.per_env(templates.Lua(Path(__file__).with_name("config.lua").read_bytes()))
    try:
        source = lua_source(text, name)
        with Sandbox(template, _LIMITS) as sandbox:
            settings, skipped, undefined = sandbox.call("_evaluate", source, "@settings", dict.fromkeys(TABLES, True))
    except LuaError as error:
        message = error.message.removeprefix("settings")
        raise ConfigError(
            message if error.chunk == name else name + (message if message[:1] == ":" else f": {message}")
        ) from None
    except ConfinementError as error:
        cause = str(error).partition(". To run without it")[0]
        raise ConfinementError(f"{name}: {cause}. A .cfg is run in a sandbox; .toml and .json need none") from None
    except SandboxTerminated as error:
        raise ConfigError(f"{name}: evaluating it was stopped: {error}") from None
    except ConversionError as error:
        raise ConfigError(f"{name}: {str(error).removeprefix('result[1].')}") from None
    configfile.warn_of_slips(name, source, undefined)
    for key in skipped:
        warn(f"{name}: {printable(key)} is a function, and is skipped")
    if not isinstance(settings, dict) or not all(isinstance(key, str) for key in settings):
        raise ConfigError(f"{name}: the name of a setting must be a string")
    return settings
