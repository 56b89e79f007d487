"""`Config`: the settings of a sandbox, checked once and then fixed."""

import copy
import difflib
import functools
import os
import re
from collections.abc import Callable, Iterator, Mapping
from decimal import Decimal
from typing import Any, NoReturn

from supervisor.data.values import Packer
from supervisor.errors import ConfigError, ConversionError, warn
from supervisor.ipc import ENGINES, INTEGER_ENGINES, encode

_LARGEST_SIZE, _LARGEST_COUNT, _LONGEST_TIME = 1 << 48, 10**15, 10**9
_SIZE = re.compile(r"\s*(\d+(?:\.\d+)?(?:e\d{1,2})?)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE | re.ASCII)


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
    return _number(value, _LONGEST_TIME, "a number of seconds")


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


def _entries(value: Any) -> dict[str, list[str]]:
    expected = 'a table of lists, such as {os = {"getenv"}}'
    if not (value is None or isinstance(value, Mapping)) or not all(isinstance(name, str) for name in value or ()):
        raise ValueError(f"must be {expected}")
    return {name: _strings(keys, expected) for name, keys in (value or {}).items()}


_OWN_SETTINGS: dict[str, Callable[[Any], Any]] = {"file_limit": _size, "module_roots": _paths}


def _own_table(value: Any) -> dict[str, Any]:
    if not isinstance(value, Mapping) or not set(value) <= set(_OWN_SETTINGS):
        raise ValueError(f"is reserved: it is a table that may hold {' and '.join(_OWN_SETTINGS)}")
    return {key: _OWN_SETTINGS[key](setting) for key, setting in value.items()}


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
    "confinement": ("required", _one_of("required", "best_effort")),
    "supervisor": (None, _own_table),
}
_DEFAULTS = {key: default for key, (default, _) in _SETTINGS.items()}
_ENCODED_DEFAULTS = {
    key.encode(): encode(Packer(0, True).pack(default, key))
    for key, default in _DEFAULTS.items()
    if default is not None
}
_FAILS_OPEN = ("disabled_modules", "disable_modules", "remove_entries")


@functools.lru_cache(maxsize=1024)
def _near_miss(key: str) -> str | None:
    """The setting that `key` looks like a slip for."""
    squeezed = {name.replace("_", ""): name for name in (*_SETTINGS, *_FAILS_OPEN)}
    letters = re.sub(r"[\W_]", "", key.lower())
    if stem := re.fullmatch(r"(disabled?mod(ule)?s?)|removed?entr\w{1,3}", letters):
        return "disabled_modules" if stem[1] else "remove_entries"
    for match in difflib.get_close_matches(letters, squeezed, n=1, cutoff=0.83):
        if squeezed[match] not in _FAILS_OPEN or difflib.SequenceMatcher(None, letters, match).ratio() >= 0.9:
            return squeezed[match]
    return None


class Config(Mapping[str, Any]):
    """Settings, read by key or as attributes. Keys that are not ours are the script's, for `read_config`."""

    __slots__ = ("_encoded", "_given", "_values")

    _given: dict[str, Any]
    _values: dict[str, Any]
    _encoded: dict[bytes, bytes]  # what `read_config` serves

    def __init__(self, /, **settings: Any) -> None:
        given: dict[str, Any] = {}
        for key, value in settings.items():
            name = "disabled_modules" if key == "disable_modules" else key
            if name not in _SETTINGS:
                _check_spelling(key)
                given[key] = value
                continue
            try:
                checked = _SETTINGS[name][1](value)
            except ValueError as error:
                raise ConfigError(f"{key} {error} (got {_brief(value)})") from None
            given[name] = given[name] | checked if name in given else checked
        self._adopt(given)

    def _adopt(self, given: dict[str, Any]) -> None:
        packer = Packer(0, given.get("lua", _DEFAULTS["lua"]) in INTEGER_ENGINES)
        encoded = dict(_ENCODED_DEFAULTS)
        for key, value in given.items():
            try:
                encoded[key.encode()] = encode(packer.pack(value, key))
            except (ConversionError, UnicodeError) as error:
                raise ConfigError(str(error)) from None
        given = {key: _private(value) for key, value in given.items()}
        for name, value in (("_given", given), ("_values", _DEFAULTS | given), ("_encoded", encoded)):
            object.__setattr__(self, name, value)

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Config":
        """Read a `.cfg`, `.toml` or `.json` file."""
        from supervisor.host.configfile import read_settings

        settings = read_settings(path)
        try:
            return cls(**settings)
        except ConfigError as error:
            raise ConfigError(f"{os.fspath(path)}: {error}") from None

    @classmethod
    def from_lua(cls, text: str | bytes) -> "Config":
        """Evaluate Lua assignments, in a sandbox."""
        from supervisor.host.configfile import evaluate

        return cls(**evaluate(text, "config"))

    def explicit(self) -> dict[str, Any]:
        """The settings that were given, without the defaults: what to lay over another config."""
        return copy.deepcopy(self._given)

    def __getitem__(self, key: str) -> Any:
        return _private(self._values["disabled_modules" if key == "disable_modules" else key])

    def __getattr__(self, key: str) -> Any:
        if key.startswith("__") or key in self.__slots__ or key not in self:
            raise AttributeError(f"there is no setting {key!r}")
        return self[key]

    def __iter__(self) -> Iterator[str]:
        """The keys that have a value, defaults included."""
        return (key for key, value in self._values.items() if value is not None)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __setattr__(self, key: str, value: Any) -> NoReturn:
        raise AttributeError("a Config cannot be changed; make another with Config(**{**config, key: value})")

    def __delattr__(self, key: str) -> NoReturn:
        raise AttributeError("a Config cannot be changed")

    def __hash__(self) -> int:
        return hash(frozenset(self))

    def __repr__(self) -> str:
        return f"Config({', '.join(f'{key}={value!r}' for key, value in self._given.items())})"

    def __getstate__(self) -> tuple[dict[str, Any]]:
        return (self._given,)

    def __setstate__(self, state: tuple[dict[str, Any]]) -> None:
        self._adopt(state[0])


def as_config(config: Mapping[str, Any] | None) -> Config:
    if isinstance(config, Config):
        return config
    if config is None:
        return _DEFAULT_CONFIG
    if not isinstance(config, Mapping):
        raise ConfigError(f"config must be a Config or a mapping, not {type(config).__name__}")
    for key in config:
        if not isinstance(key, str):
            raise ConfigError(f"the name of a setting must be a string (got {_brief(key)})")
    return Config(**config)


def _check_spelling(key: str) -> None:
    meant = _near_miss(key)
    if meant in _FAILS_OPEN:
        meant = meant.replace("disable_", "disabled_")
        raise ConfigError(f"{key!r} is not a setting, and would restrict nothing; did you mean {meant!r}?")
    if meant:
        warn(f"{key!r} is not a setting and is only passed to the script; did you mean {meant!r}?")


def _private(value: Any) -> Any:
    return copy.deepcopy(value) if isinstance(value, dict | list | tuple | bytearray) else value


def _brief(value: Any) -> str:
    return "a huge number" if isinstance(value, int) and value.bit_length() > 256 else f"{value!r:.80}"


_DEFAULT_CONFIG = Config()
