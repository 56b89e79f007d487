"""A template as data that can be built in this process or sent to a child.

A value in a plan is a scalar (strings as bytes) or a list that starts with one of the tags below.
"""

from collections.abc import Callable
from typing import Any

import msgspec

from supervisor.data.functions import OutputSink
from supervisor.data.values import Refused, place, scalar, table_key
from supervisor.errors import TemplateError
from supervisor.templates.pattern import Layer, Pattern
from supervisor.templates.sets import Builtin, Lua, PerEnv
from supervisor.templates.shipping import Parcel, callable_name, parcel

TABLE = 0  # an index into the level's tables
LUA = 1  # source, and the place that it was set at
LUA_PER_ENV = 2  # likewise
BUILTIN = 3  # a name in builtins.lua
FUNCTION = 4  # an index into the host's functions, its name, and whether it is an output sink
PYTHON = 5  # a special: the callable (pickled, on its way to a child) and its name


class Level(msgspec.Struct, array_like=True):
    """A `Layer`, as it is sent."""

    keeps: dict[bytes, bool]
    sets: list[tuple[list[bytes], Any]]
    tables: list[tuple[int | None, list[tuple[Any, Any]]]]  # each with its mark as a list; see `bridge`
    special: Any


class Plan(msgspec.Struct, array_like=True):
    preset: str | None  # the nearest preset among the ancestors; `levels` are the templates below it
    levels: list[Level]


def python_specials(plan: Plan) -> list[list[Any]]:
    return [level.special for level in plan.levels if level.special and level.special[0] == PYTHON]


def split(name: str) -> list[bytes]:
    return name.encode().split(b".")


class Planner:
    """Plans one env. `functions` collects the host functions that the plan refers to."""

    def __init__(self, integers: bool, is_for_a_child: bool = False) -> None:
        self.functions: list[tuple[str, Callable[..., Any]]] = []
        self._integers, self._is_for_a_child = integers, is_for_a_child
        self._tables: list[Any] = []
        self._numbers: dict[int, int] = {}

    def plan(self, pattern: Pattern) -> Plan:
        presets = pattern.presets()
        return Plan(presets[-1].preset if presets else None, [self.level(layer) for layer in pattern.own()])

    def level(self, layer: Layer) -> Level:
        self._tables, self._numbers = [], {}
        # The shorter names go first, so that "util.a" lands in the table that "util" is set to.
        names = sorted(layer.sets, key=lambda name: name.count("."))
        sets = [(split(name), self._value(layer.sets[name], name)) for name in names]
        tables = []
        for container, where in self._tables:  # grows as nested tables are met
            tables.append(self._table(container, where))
        keeps = {name.encode(): kept for name, kept in layer.keeps.items()}
        return Level(keeps, sets, tables, self._special(layer.special))

    def function(self, name: str, function: Callable[..., Any]) -> list[Any]:
        self.functions.append((name, function))
        return [FUNCTION, len(self.functions) - 1, name.encode(), isinstance(function, OutputSink)]

    def _special(self, special: Any) -> Any:
        if special is None or isinstance(special, Lua | Builtin):
            return self._value(special, "special")
        if isinstance(special, Parcel):
            return [PYTHON, *special]
        if self._is_for_a_child:
            return [PYTHON, *parcel(special)]
        return [PYTHON, special, callable_name(special)]

    def _table(self, container: Any, where: str) -> tuple[int | None, list[tuple[Any, Any]]]:
        is_dict = isinstance(container, dict)
        entries = []
        for key, value in container.items() if is_dict else enumerate(container, 1):
            try:
                lua_key = table_key(key, self._integers)
            except Refused as refusal:
                raise TemplateError(f"sets[{where!r}]: {refusal.reason}") from None
            entries.append((lua_key, self._value(value, place(where[-200:], [key]))))
        if len({key for key, _ in entries}) < len(entries):
            raise TemplateError(f"sets[{where!r}]: a str key and a bytes key would collide as one Lua string")
        if is_dict:
            return None, entries
        return -len(container) if container and container[-1] is None else len(container), entries

    def _value(self, value: Any, where: str) -> Any:
        if isinstance(value, dict | list | tuple):
            if id(value) not in self._numbers:
                self._numbers[id(value)] = len(self._tables)
                self._tables.append((value, where))
            return [TABLE, self._numbers[id(value)]]
        if isinstance(value, Lua):
            return [LUA, self._value(value.source, where), where.encode()]
        if isinstance(value, Builtin):
            return [BUILTIN, value.name.encode()]
        if isinstance(value, PerEnv):
            return self._per_env(value.function, where)
        if type(value).__module__.startswith("lupa."):
            raise TemplateError(f"sets[{where!r}]: a value of one Lua runtime cannot go in a template; use Lua(...)")
        if callable(value):
            return self.function(where, value)
        try:
            return scalar(value, self._integers)
        except Refused as refusal:
            raise TemplateError(f"sets[{where!r}]: {refusal.reason}") from None

    def _per_env(self, function: Lua | Callable[[], Any], where: str) -> Any:
        if isinstance(function, Lua):
            return [LUA_PER_ENV, self._value(function.source, where), where.encode()]
        try:
            value = function()
        except Exception as error:
            raise TemplateError(f"per_env {callable_name(function)} for {where!r} raised {error!r}") from error
        if callable(value):
            raise TemplateError(f"per_env {callable_name(function)} for {where!r} must return plain data")
        return self._value(value, where)
