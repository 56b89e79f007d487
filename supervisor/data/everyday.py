"""The built-in rules by which Python's everyday values become plain data, one level at a time.

No package is imported for a rule: a value of its types can exist only if it is loaded already.
"""

import functools
import os
import sys
from collections import deque
from collections.abc import Callable, Mapping, Set, ValuesView
from enum import Enum
from math import prod
from typing import Any

import msgspec

Rule = Callable[[Any], Any]  # returns the value itself if it has no form after all


def type_name(kind: type) -> str:
    return kind.__qualname__ if kind.__module__ == "builtins" else f"{kind.__module__}.{kind.__qualname__}"


def is_of(kind: type, module: str, *names: str) -> bool:
    loaded = sys.modules.get(module)
    return any(isinstance(base := getattr(loaded, name, None), type) and issubclass(kind, base) for name in names)


def is_model(kind: type) -> bool:
    return is_of(kind, "pydantic.main", "BaseModel") or is_of(kind, "pydantic.v1.main", "BaseModel")


def least_elements(value: Any) -> int:
    """How many elements its rule would make, or fewer. A range or a view of an array can be far larger than memory."""
    if isinstance(value, range):
        return abs(value[-1] - value[0]) // abs(value.step) if value else 0
    if is_of(type(value), "numpy", "ndarray"):
        shape = (*value.shape, 0)
        return prod(shape[: shape.index(0)])
    return len(value) if isinstance(value, Mapping | Set | ValuesView | deque) else 0


@functools.lru_cache(maxsize=256)
def rule_for(kind: Any) -> Rule | None:
    if issubclass(kind, Enum):
        return lambda member: member.value
    if issubclass(kind, Mapping):
        return lambda mapping: dict(mapping.items())
    if issubclass(kind, set | frozenset):
        return _in_order
    if issubclass(kind, Set | ValuesView | deque | range):
        return list
    if hasattr(kind, "__dataclass_fields__"):
        return _fields({field.name: field.name for field in sys.modules["dataclasses"].fields(kind)})
    if hasattr(kind, "__attrs_attrs__"):
        return _fields({field.name: field.name for field in kind.__attrs_attrs__})
    if issubclass(kind, msgspec.Struct):
        return _struct_rule(kind)
    if is_model(kind):
        return _model_rule(kind)
    if is_of(kind, "datetime", "date", "time"):
        return lambda moment: moment.isoformat() if moment == moment else None  # pandas' NaT is a datetime
    if is_of(kind, "pandas._libs.missing", "NAType"):
        return lambda _: None
    if is_of(kind, "uuid", "UUID"):
        return str
    if issubclass(kind, os.PathLike):
        return os.fsencode
    if is_of(kind, "numpy", "ndarray", "generic"):
        return _from_numpy
    return None


def _in_order(items: Set[Any]) -> list[Any]:
    """So that a script sees the same list in each run."""
    try:
        return sorted(items, key=lambda item: item.value if isinstance(item, Enum) else item)
    except TypeError:
        return list(items)


def _fields(attributes: dict[str, str]) -> Rule:
    """`attributes` has the one for each key. One that was never set is left out."""
    unset = msgspec.UNSET
    return lambda record: {
        key: value for key, name in attributes.items() if (value := getattr(record, name, unset)) is not unset
    }


def _struct_rule(kind: Any) -> Rule:
    """By the names that msgspec itself uses, so that `returns` reads them back."""
    config = kind.__struct_config__
    tag = {config.tag_field: config.tag} if config.tag_field else {}
    fields = _fields(dict(zip(kind.__struct_encode_fields__, kind.__struct_fields__, strict=True)))
    return lambda struct: tag | fields(struct)


def _model_rule(kind: Any) -> Rule:
    if getattr(kind, "__pydantic_root_model__", False):
        return lambda model: model.root
    fields = kind.model_fields if hasattr(kind, "model_fields") else kind.__fields__
    excluded = {name for name, field in fields.items() if getattr(field, "field_info", field).exclude is True}
    return lambda model: {name: value for name, value in model if name not in excluded}


def _from_numpy(value: Any) -> Any:
    numpy, dtype = sys.modules["numpy"], value.dtype
    if dtype.kind not in "Mm" and not dtype.names:
        plain = value.tolist()
        return value if type(plain) is type(value) else plain  # a long double stays one
    # For these `tolist` would give bare counts of nanoseconds, or lose the names.
    if value.ndim:
        return list(numpy.asarray(value))
    if dtype.names:
        return {name: value[name] for name in dtype.names}
    if numpy.isnat(value):
        return None
    return str(value) if dtype.kind == "M" else value
