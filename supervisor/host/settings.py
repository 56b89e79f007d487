"""Every setting, with its default and its check; and `Settings`, which is what passed those checks."""

import copy
import os
import re
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from typing import Any, NamedTuple

from supervisor.data.values import PlainPacker
from supervisor.errors import ConfigError, ConversionError
from supervisor.host import restrictions, spelling
from supervisor.ipc import ENGINES, INTEGER_ENGINES, encode
from supervisor.templates.names import BUILT_IN_MODULES

_LARGEST_SIZE, _LARGEST_COUNT, _LONGEST_TIME = 1 << 48, 10**15, 10**9
PLUGIN_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}")
_SIZE = re.compile(r"\s*(\d+(?:\.\d+)?(?:e\d{1,2})?)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE | re.ASCII)
_TIME = re.compile(r"\s*(\d+(?:\.\d+)?)\s*(us|µs|ms|s|m|min|h)\s*", re.ASCII)
_MICROSECONDS = {"us": 1, "µs": 1, "ms": 10**3, "s": 10**6, "m": 60 * 10**6, "min": 60 * 10**6, "h": 3600 * 10**6}


def _number(value: Any, most: int, expected: str) -> int | float:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be {expected}")
    if value < 0:
        raise ValueError("cannot be negative; 0 means unlimited")
    if not value <= most:
        raise ValueError(f"must be at most {most}; 0 means unlimited")
    return value


def _count(value: Any, most: int = _LARGEST_COUNT, expected: str = "a whole number") -> int:
    number = _number(value, most, expected)
    if number != int(number):
        raise ValueError(f"must be {expected}")
    return int(number)


def _size(value: Any) -> int:
    if isinstance(value, str) and (match := _SIZE.fullmatch(value)):
        digits, prefix, is_binary = match.groups()
        exact = Decimal(digits) * (1024 if is_binary else 1000) ** ("kmgt".index(prefix.lower()) + 1 if prefix else 0)
        value = int(exact) if prefix and exact >= 1 else float(exact)
    return _count(value, _LARGEST_SIZE, 'a number of bytes, or a size such as "8MiB"')


def _seconds(value: Any) -> int | float:
    if isinstance(value, str) and (match := _TIME.fullmatch(value)):
        seconds = float(Decimal(match[1]) * _MICROSECONDS[match[2]] / 10**6)
        value = int(seconds) if seconds.is_integer() else seconds
    return _number(value, _LONGEST_TIME, 'a number of seconds, or a time such as "100ms"')


def _severity(value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, int | float) or value not in range(8):
        raise ValueError("must be a syslog severity from 0 to 7")
    return int(value)


def _boolean(value: Any) -> bool:
    if not isinstance(value, bool):
        raise ValueError("must be true or false")
    return value


def _one_of(*choices: str) -> Callable[[Any], str]:
    def check(value: Any) -> str:
        if not isinstance(value, str) or value not in choices:
            raise ValueError(f"must be one of the strings {', '.join(map(repr, choices))}")
        return value

    return check


def _strings(value: Any, expected: str) -> list[str]:
    if isinstance(value, str | bytes) or not (isinstance(value, list | tuple | set | frozenset) or value == {}):
        raise ValueError(f"must be {expected}")
    items = [os.fspath(item) if isinstance(item, os.PathLike) else item for item in value]
    if not all(isinstance(item, str) and item and "\0" not in item for item in items):
        raise ValueError(f"must be {expected}")
    return items


def _paths(value: Any) -> list[str]:
    if value is None:
        return []
    return _strings([value] if isinstance(value, str | os.PathLike) else value, "a list of paths")


def _search_path(value: Any) -> str | None:
    if value is None or value == "":
        return value  # type: ignore[no-any-return]
    return ";".join(
        _strings([value] if isinstance(value, str | os.PathLike) else value, 'templates such as "lib/?.lua"')
    )


def _module_names(value: Any) -> dict[str, int]:
    names = list(value) if isinstance(value, Mapping) else [] if value is None else value
    return dict.fromkeys(_strings(names, "a list of module names, or a table with them as keys"), 1)


def _built_in_modules(value: Any) -> list[str]:
    expected = f"a list of built-in modules: {', '.join(BUILT_IN_MODULES)}"
    names = _strings([] if value is None else value, expected)
    if not set(names) <= set(BUILT_IN_MODULES):
        raise ValueError(f"must be {expected}")
    return names


def _entries(value: Any) -> dict[str, list[str]]:
    expected = 'a table of lists, such as {os = {"getenv"}}'
    if not (value is None or isinstance(value, Mapping)) or not all(isinstance(name, str) for name in value or ()):
        raise ValueError(f"must be {expected}")
    return {name: _strings(keys, expected) for name, keys in (value or {}).items()}


def _plugin_name(value: Any) -> str:
    if not isinstance(value, str) or not PLUGIN_NAME.fullmatch(value):
        raise ValueError("must be the name of one plugin of the daemon")
    return value


_OWN_SETTINGS: dict[str, tuple[Any, Callable[[Any], Any]]] = {
    "file_limit": (1 << 30, _size),
    "module_roots": (None, _paths),
    "nulls": (False, _boolean),
    "preload": (None, _built_in_modules),
    "call_cpu_limit": (0, _seconds),
    "handles": (False, _boolean),
    "input": (None, _plugin_name),
}


def _own_table(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not set(value) <= set(_OWN_SETTINGS):
        raise ValueError(f"is reserved: `supervisor` is a table that may hold {', '.join(_OWN_SETTINGS)}")
    checked = {}
    for key, setting in value.items():
        try:
            checked[key] = _OWN_SETTINGS[key][1](setting)
        except ValueError as error:
            raise ConfigError(f"supervisor.{key} {error} (got {_brief(setting)})") from None
    return checked


_SETTINGS: dict[str, tuple[Any, Callable[[Any], Any]]] = {
    "input_limit": (65536, _size),
    "output_limit": (65536, _size),
    "memory_limit": (8 << 20, _size),
    "instruction_limit": (1_000_000, _count),
    "path": (None, _search_path),
    "cpath": (None, _search_path),
    "disabled_modules": (None, _module_names),
    "remove_entries": (None, _entries),
    "log_level": (3, _severity),
    "lua": ("5.4", _one_of(*ENGINES)),
    "time_limit": (5, _seconds),
    "cpu_limit": (0, _seconds),
    "message_limit": (16 << 20, _size),
    "log_limit": (1 << 20, _size),
    "allow_read": (None, _paths),
    "allow_write": (None, _paths),
    "binary": (False, _boolean),
    "confinement": ("required", _one_of("required", "needed", "best_effort")),
    "supervisor": (None, _own_table),
}
TABLES = ("supervisor", "remove_entries", "disabled_modules", "disable_modules")  # whose entries may be dotted keys
_KNOWN = (*_SETTINGS, *(f"supervisor.{key}" for key in _OWN_SETTINGS))
_DEFAULTS = {key: default for key, (default, _) in _SETTINGS.items()}
_ENCODED_DEFAULTS = {
    key.encode(): encode(PlainPacker(0, True).pack(default, key))
    for key, default in _DEFAULTS.items()
    if default is not None
}


class Settings(NamedTuple):
    """Nobody changes these."""

    given: dict[str, Any]
    values: dict[str, Any]  # with the defaults
    encoded: bytes  # what `read_config` serves

    def own(self, key: str) -> Any:
        """A setting of the table `supervisor`."""
        return (self.values["supervisor"] or {}).get(key, _OWN_SETTINGS[key][0])


def check(settings: Mapping[str, Any]) -> Settings:
    given: dict[str, Any] = {}
    for key, value in settings.items():
        if not isinstance(key, str):
            raise ConfigError(f"the name of a setting must be a string (got {_brief(key)})")
        _add(given, key, value)
    for key in given:
        if key not in _SETTINGS:
            spelling.check_key(key, _KNOWN, given)
    for name in given.get("supervisor", {}).get("preload", ()):
        if name in given.get("disabled_modules", ()):
            raise ConfigError(f"{name!r} is in both supervisor.preload and disabled_modules")
    restrictions.check_spelling(given.get("disabled_modules", {}), given.get("remove_entries", {}))
    return _complete(given)


def check_limits(limits: Mapping[str, Any]) -> dict[str, Any]:
    """Those of one call."""
    if not isinstance(limits, Mapping):
        raise ConfigError(f"limits must be a mapping, not {type(limits).__name__}")
    checked: dict[str, Any] = {}
    for key, value in limits.items():
        if key not in ("instruction_limit", "time_limit"):
            raise ConfigError(f"limits may hold instruction_limit and time_limit, not {_brief(key)}")
        _add(checked, key, value)
    return checked


def revive(pickled: dict[str, Any]) -> Settings:
    """Its maker has had the warnings. Dotted keys may still stand by themselves, and one that is wrong stays so."""
    given: dict[str, Any] = {}
    for key, value in pickled.items():
        try:
            _add(given, key, value)
        except ConfigError:
            given[key] = value
    return _complete(given)


def _split(key: str) -> tuple[str, str | None]:
    """The setting that `key` names, and if that is a table and the key is dotted, the entry in it."""
    name, dot, entry = key.partition(".")
    if name not in TABLES:
        return key, None
    return name.replace("disable_", "disabled_"), entry if dot else None


def _add(given: dict[str, Any], key: str, value: Any) -> None:
    """The entries of a table gather, however each is written. Of two for one name, the later holds."""
    name, entry = _split(key)
    try:
        checked = _SETTINGS[name][1](value if entry is None else {entry: value}) if name in _SETTINGS else value
    except ValueError as error:
        raise ConfigError(f"{key} {error} (got {_brief(value)})") from None
    given[name] = given[name] | checked if name in given else checked


def _complete(given: dict[str, Any]) -> Settings:
    packer = PlainPacker(0, given.get("lua", _DEFAULTS["lua"]) in INTEGER_ENGINES)
    encoded = dict(_ENCODED_DEFAULTS)
    dotted = {f"{name}.{key}": value for name in TABLES for key, value in given.get(name, {}).items()}
    for key, value in (given | dotted).items():
        try:
            encoded[key.encode()] = encode(packer.pack(value, key))
        except (ConversionError, UnicodeError) as error:
            raise ConfigError(str(error)) from None
    given = {key: _private(value) for key, value in given.items()}
    return Settings(given, _DEFAULTS | given, encode(encoded))


class SettingsView(Mapping[str, Any]):
    """The base of `Config`: a mapping that need not be checked again, and that hands out only copies."""

    __slots__ = ("_settings",)

    _settings: Settings

    def __getitem__(self, key: str) -> Any:
        values = self._settings.values
        if key in values or not isinstance(key, str):
            return _private(values[key])
        name, entry = _split(key)
        if name == "supervisor" and entry in _OWN_SETTINGS:
            return _private(self._settings.own(entry))
        return _private(values[name] if entry is None else (values[name] or {})[entry])

    def __iter__(self) -> Iterator[str]:
        """The keys that have a value, defaults included."""
        return (key for key, value in self._settings.values.items() if value is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def settings_of(config: Mapping[str, Any] | None) -> Settings:
    if config is None:
        return _NONE_GIVEN
    if isinstance(config, SettingsView):
        return config._settings
    if not isinstance(config, Mapping):
        raise ConfigError(f"config must be a Config or a mapping, not {type(config).__name__}")
    return check(config)


def _private(value: Any) -> Any:
    return copy.deepcopy(value) if isinstance(value, dict | list | tuple | bytearray) else value


def _brief(value: Any) -> str:
    return "a huge number" if isinstance(value, int) and value.bit_length() > 256 else f"{value!r:.80}"


_NONE_GIVEN = _complete({})
