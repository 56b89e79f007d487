"""Plain data on the Python side: what may cross, what it costs, and how a refusal names its place.

Values bound for Lua are *packed*: they are copied, so that no container occurs twice, and strings become bytes. A list
needs a mark in Lua, so a container that is or holds one becomes `[container, keys of those that are or hold one]`. Any
other dict stays bare, and the far end hands it to lupa whole.
Values from Lua arrive as ordinary Python data, which `check` vets.
"""

from collections.abc import Callable, Sequence
from typing import Any

from supervisor.data.text import printable
from supervisor.errors import ConversionError

MAX_DEPTH = 200
ELEMENT_SIZE = 16
UNLIMITED = 1 << 62
EXACT = 1 << 53  # every engine holds the integers up to here

SCALARS = frozenset({type(None), bool, int, float, str, bytes})
_LEAVES = SCALARS - {type(None)}
_PLACE_PARTS = 12


class Refused(Exception):
    """A value cannot cross. Each container on the way out adds itself and the key at fault to `trail`."""

    def __init__(self, reason: str) -> None:
        self.reason = reason
        self.trail: list[tuple[Any, Any]] = []

    def explain(self, root: str, same: Callable[[Any, Any], bool] = lambda a, b: a is b) -> ConversionError:
        """The error for users. A cycle first shows as too much depth or size, and is recognised here."""
        steps, reason = self.trail[::-1], self.reason
        for end, (container, _) in enumerate(steps):
            if any(same(container, outer) for outer, _ in steps[:end]):
                steps, reason = steps[:end], "a table that contains itself (a cycle) cannot be converted"
                break
        return ConversionError(f"{place(root, [key for _, key in steps])}: {reason}")


def place(root: str, keys: Sequence[Any]) -> str:
    """`root.users[3].name`, shortened in the middle if it is long."""
    parts = [_step(key) for key in keys]
    if len(parts) > _PLACE_PARTS:
        parts[_PLACE_PARTS // 2 : -_PLACE_PARTS // 2] = ["[...]"]
    return root + "".join(parts)


def _step(key: Any) -> str:
    if isinstance(key, str | bytes):
        name = printable(key[:40])
        return f".{name}" if name.isidentifier() else f'["{name}"]'
    return f"[{str(key).lower() if isinstance(key, bool) else key}]"


def too_big(limit: int) -> Refused:
    return Refused(f"the value is larger than message_limit ({limit} bytes, each element counting {ELEMENT_SIZE})")


def too_deep() -> Refused:
    return Refused(f"the value is nested more than {MAX_DEPTH} deep")


def scalar(value: Any, integers: bool) -> Any:
    """`value` as lupa takes it. `integers` says whether the engine has an integer type."""
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, str):
        try:
            return str.encode(value)
        except UnicodeEncodeError:
            raise Refused("a str with a lone surrogate has no UTF-8 form; pass bytes") from None
    if isinstance(value, int):
        if not -(1 << 63) <= value < 1 << 63 or not (integers or float(value) == value):
            shown = int(value) if value.bit_length() < 200 else f"of {value.bit_length()} bits"
            raise Refused(f"this Lua engine cannot hold the integer {shown} exactly")
        return int(value)
    if isinstance(value, float):
        return float(value)
    if isinstance(value, bytes | bytearray):
        return bytes(value)
    raise Refused(f"a value of type {type(value).__name__} cannot be converted")


def table_key(key: Any, integers: bool) -> Any:
    if key is None or key != key or isinstance(key, tuple):
        raise Refused(f"{key!r:.40} cannot be a key")
    return scalar(key, integers)


class Packer:
    """Packs values while counting them against one message's limit."""

    __slots__ = ("_integers", "_limit", "size")

    def __init__(self, limit: int, integers: bool) -> None:
        self._limit = limit or UNLIMITED
        self._integers = integers
        self.size = 0

    def pack(self, value: Any, root: str) -> Any:
        try:
            return self._value(value, 1)
        except Refused as refusal:
            raise refusal.explain(root) from None

    def arguments(self, args: Sequence[Any]) -> list[Any]:
        packed = []
        try:
            for value in args:
                packed.append(self._value(value, 1))
        except Refused as refusal:
            raise refusal.explain(f"args[{len(packed)}]") from None
        return packed

    def _value(self, value: Any, depth: int) -> Any:
        # One frame for each level of nesting, and the common scalars inline: this is most of the cost of a record.
        size = self.size + ELEMENT_SIZE
        nested = []
        packed: Any
        key: Any = None
        if isinstance(value, dict):
            size += 2 * ELEMENT_SIZE * len(value)
            packed, entries, is_dict = {}, value.items(), True
        elif isinstance(value, list | tuple):
            size += ELEMENT_SIZE * len(value)
            packed, entries, is_dict = list(value), enumerate(value), False  # type: ignore[assignment]
        else:
            packed = scalar(value, self._integers)
            self.size = size + (max(0, len(packed) - ELEMENT_SIZE) if type(packed) is bytes else 0)
            if self.size > self._limit:
                raise too_big(self._limit)
            return packed
        limit = self._limit
        if size > limit:
            raise too_big(limit)
        if depth > MAX_DEPTH:
            raise too_deep()
        try:
            for key, item in entries:
                slot = key
                if is_dict:
                    slot = key.encode() if type(key) is str else table_key(key, self._integers)
                    if type(slot) is bytes and len(slot) > ELEMENT_SIZE:
                        size += len(slot) - ELEMENT_SIZE
                kind = type(item)
                if kind is str:
                    item = item.encode()
                    if len(item) > ELEMENT_SIZE:
                        size += len(item) - ELEMENT_SIZE
                        if size > limit:
                            raise too_big(limit)
                elif not ((kind is int and -EXACT <= item <= EXACT) or kind is float or kind is bool):
                    self.size = size - ELEMENT_SIZE
                    item = self._value(item, depth + 1)
                    size = self.size
                    if type(item) is list:
                        nested.append(slot)
                packed[slot] = item
        except (Refused, UnicodeEncodeError) as error:
            refusal = error if isinstance(error, Refused) else Refused("a str with a lone surrogate has no UTF-8 form")
            refusal.trail.append((value, key))
            raise refusal from None
        if size > limit:
            raise too_big(limit)
        if len(packed) != len(value):
            raise Refused("a str key and a bytes key would collide as one Lua string")
        self.size = size
        return packed if is_dict and not nested else [packed, nested]


def check(value: Any, depth: int = 1) -> None:
    """Raise ValueError unless `value` is something that converting a Lua value could have given."""
    kind = type(value)
    if kind is dict:
        if not _LEAVES.issuperset(map(type, value)):
            raise ValueError("a key is not a scalar")
        items, plain = value.values(), _LEAVES
    elif kind is list:
        items, plain = value, SCALARS
    elif kind in SCALARS:
        return
    else:
        raise ValueError(f"{kind.__name__} is not plain data")
    if depth > MAX_DEPTH:
        raise ValueError("a value is nested too deep")
    if not plain.issuperset(map(type, items)):
        for item in items:
            if type(item) not in plain:
                if item is None:
                    raise ValueError("a table holds nil")
                check(item, depth + 1)
