"""A template and its ancestors as plain data, which is all that building an env reads."""

import copy
from collections.abc import Mapping
from typing import Any, NamedTuple

from supervisor.templates import shipping
from supervisor.templates.sets import Builtin, Lua, PerEnv, Special


class Layer(NamedTuple):
    """What one template does to its parent's env."""

    preset: str | None  # its name, if it is one
    keeps: Mapping[str, bool]
    sets: Mapping[str, Any]
    special: Special | shipping.Parcel


class Pattern(NamedTuple):
    layers: list[Layer]  # the oldest first, and so the presets before the others
    description: str

    def presets(self) -> list[Layer]:
        return [layer for layer in self.layers if layer.preset]

    def own(self) -> list[Layer]:
        return [layer for layer in self.layers if not layer.preset]

    def detached(self) -> "Pattern":
        """A copy, for children, that no later change to the templates or to their data reaches."""
        return self._replace(layers=[*self.presets(), *map(_detached, self.own())])


def _detached(layer: Layer) -> Layer:
    special = layer.special
    if callable(special):
        special = shipping.parcel(special)
    return Layer(None, dict(layer.keeps), _copied(dict(layer.sets)), _copied(special))


def _copied(value: Any) -> Any:
    """With its cycles and sharing, at any depth. Functions, and whatever no env can hold, stay themselves."""
    copies: dict[int, Any] = {}
    unfilled: list[Any] = []

    def shallow(item: Any) -> Any:
        if isinstance(item, PerEnv):
            return PerEnv(shallow(item.function))
        if isinstance(item, Lua | Builtin | bytearray):
            return copy.copy(item)
        if isinstance(item, shipping.Parcel) or not isinstance(item, dict | list | tuple):
            return item
        if id(item) not in copies:
            copies[id(item)] = dict(item) if isinstance(item, dict) else list(item)
            unfilled.append(copies[id(item)])
        return copies[id(item)]

    result = shallow(value)
    while unfilled:
        container = unfilled.pop()
        for key in container if isinstance(container, dict) else range(len(container)):
            container[key] = shallow(container[key])
    return result
