"""A template's `sets`, and the kinds of value that they can hold."""

from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any

from supervisor.errors import TemplateError
from supervisor.templates.keeps import check_name, frozen_error


class Lua:
    """A trusted Lua expression. Its globals are a private copy of the whole standard library."""

    def __init__(self, source: str | bytes) -> None:
        if not isinstance(source, str | bytes):
            raise TemplateError(f"Lua() takes source text, not {type(source).__name__}")
        self.source = source

    def __repr__(self) -> str:
        return f"Lua({self.source!r})"


class PerEnv:
    def __init__(self, function: Lua | Callable[[], Any]) -> None:
        self.function = function


class Builtin:
    """A value, or the root's special, that builtins.lua makes for each env."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __repr__(self) -> str:
        return f"<builtin {self.name}>"


def per_env(f: Lua | Callable[[], Any]) -> PerEnv:
    """A value made anew for each env, by a `Lua` function of the env or a Python callable without arguments."""
    if not isinstance(f, Lua) and not callable(f):
        raise TemplateError(f"per_env() takes Lua(...) or a callable, not {type(f).__name__}")
    return PerEnv(f)


class Sets(MutableMapping[str, Any]):
    """Dotted names, and the values that a template puts there."""

    def __init__(self, values: Mapping[str, Any], is_frozen: bool = False) -> None:
        if not isinstance(values, Mapping):
            raise TemplateError(f"sets must be a mapping of names to values, not {type(values).__name__}")
        self._frozen = is_frozen
        self._values = {check_name(name): value for name, value in values.items()}

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __setitem__(self, name: str, value: Any) -> None:
        if self._frozen:
            raise frozen_error()
        self._values[check_name(name)] = value

    def __delitem__(self, name: str) -> None:
        if self._frozen:
            raise frozen_error()
        del self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)

    def clear(self) -> None:
        if self._frozen:
            raise frozen_error()
        self._values.clear()


Special = Lua | Builtin | Callable[[Any], object] | None
