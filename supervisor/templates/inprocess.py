"""Envs in a lupa runtime of the user's own."""

import weakref
from typing import Any

from supervisor.errors import TemplateError
from supervisor.templates.builder import Builder
from supervisor.templates.pattern import Pattern
from supervisor.templates.plan import Planner

# By id, since a runtime takes no weak reference. A builder and its runtime hold each other and go together.
_builders: weakref.WeakValueDictionary[int, Builder] = weakref.WeakValueDictionary()


def attach(lua: Any) -> None:
    """Take the copy of the standard library now, before other code changes the runtime's globals."""
    _builder(lua)


def create_env(pattern: Pattern, lua: Any) -> Any:
    builder = _builder(lua)
    planner = Planner(builder.integers)
    plan = planner.plan(pattern)
    context = builder.start(pattern.presets())
    for level in plan.levels:
        builder.apply(context, level, lambda index, *_: builder.local_function(*planner.functions[index]))
    return builder.kit["finish"](context)


def _builder(lua: Any) -> Builder:
    if not any(kind.__name__ == "LuaRuntime" for kind in type(lua).__mro__):
        raise TemplateError(f"expected a lupa LuaRuntime, not {type(lua).__name__}")
    builder = _builders.get(id(lua))
    if builder is None:
        builder = _builders[id(lua)] = Builder(lua)
    return builder
