"""Plain data on the Python side: what may cross, what it costs, and how a refusal names its place.

These are the rules in their plainest form, a walk in Python. A sandbox's values usually take quicker ways, and are
walked only when those cannot vouch for them.
"""

from collections.abc import Callable, Sequence
from typing import Any

from supervisor.data import everyday
from supervisor.data.text import printable
from supervisor.errors import ConversionError

MAX_DEPTH = 200
ELEMENT_SIZE = 16
MOST_HANDLES = 1 << 16
UNLIMITED = 1 << 62
EXACT = 1 << 53  # every engine holds the integers up to here

SCALARS = frozenset({type(None), bool, int, float, str, bytes})
_LEAVES = SCALARS - {type(None)}
_PLACE_PARTS = 12
_MOST_STEPS = 8

Convert = Callable[[Any], Any]

REASONS = {
    "value": "a {kind} cannot be converted",
    "key": "a {kind} cannot be a key",
    "collision": "a boolean key and a number key would collide in a dict",
    "cycle": "a table that contains itself (a cycle) cannot be converted",
    "depth": f"the value is nested more than {MAX_DEPTH} deep",
    "handles": f"the host already holds {MOST_HANDLES} functions of this sandbox, and may hold no more",
    "stack": "there are too many values for Lua's stack; put them in a table",
    "size": f"the value is larger than message_limit ({{limit}} bytes, each element counting {ELEMENT_SIZE})",
}


class Handle:
    """The base of `LuaFunction`. Only the decoders of a sandbox with `supervisor.handles` make one."""

    __slots__ = ()


_HAS_A_FORM = (str, int, float, dict, list, tuple, type(None), bytes, bytearray, Handle)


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
                steps, reason = steps[:end], REASONS["cycle"]
                break
        error = ConversionError(f"{place(root, [key for _, key in steps])}: {reason}")
        error.__cause__ = self.__cause__
        return error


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


def refusal(reason: str, kind: str = "", limit: int = 0) -> Refused:
    return Refused(REASONS[reason].format(kind=kind, limit=limit))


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
    raise Refused(_no_form(value))


def _no_form(value: Any) -> str:
    return f"a value of type {everyday.type_name(type(value))} cannot be converted"


def table_key(key: Any, integers: bool) -> Any:
    if key is None or key != key or isinstance(key, tuple | list | dict):
        raise Refused(f"{key!r:.40} cannot be a key")
    return scalar(key, integers)


class Budget:
    """What is left of one message's limit."""

    def __init__(self, limit: int) -> None:
        self._limit = self._room = limit or UNLIMITED

    def charge(self, size: int) -> None:
        self._room -= size
        if self._room < 0:
            raise refusal("size", limit=self._limit)

    def check(self, size: int) -> None:
        if size > self._room:
            raise refusal("size", limit=self._limit)

    def charge_text(self, value: Any) -> Any:
        """For a scalar whose element is paid for. Returns it."""
        if type(value) is bytes and len(value) > ELEMENT_SIZE:
            self.charge(len(value) - ELEMENT_SIZE)
        return value


class Packer:
    """Copies values for Lua into dicts, lists and scalars of exactly those types, with strings as bytes.

    A value of any other type goes to `convert`, and then to the rules of `everyday`.
    """

    def __init__(self, limit: int, integers: bool, convert: Convert | None = None) -> None:
        self._budget, self._integers, self._convert = Budget(limit), integers, convert

    def pack(self, value: Any, root: str) -> Any:
        try:
            self._budget.charge(ELEMENT_SIZE)
            return self._value(value, 1)
        except Refused as refused:
            error = refused.explain(root)
            raise error from error.__cause__

    def _value(self, given: Any, depth: int) -> Any:
        value: Any = given if isinstance(given, _HAS_A_FORM) else self._give_form(given)
        budget, is_dict = self._budget, isinstance(value, dict)
        if not is_dict and not isinstance(value, list | tuple):
            return budget.charge_text(self._leaf(value))
        budget.charge((2 if is_dict else 1) * ELEMENT_SIZE * len(value))
        if depth > MAX_DEPTH:
            raise refusal("depth")
        packed = {}
        for key, item in value.items() if is_dict else enumerate(value):
            try:
                if not isinstance(key, _HAS_A_FORM):
                    key = self._give_form(key)
                slot = budget.charge_text(table_key(key, self._integers)) if is_dict else key
                packed[slot] = self._value(item, depth + 1)
            except Refused as refused:
                refused.trail.append((given, key))
                raise
        if len(packed) != len(value):
            raise Refused("two keys, such as a str and a bytes, would collide as one in Lua")
        return packed if is_dict else list(packed.values())

    def _leaf(self, value: Any) -> Any:
        return scalar(value, self._integers)

    def _give_form(self, value: Any) -> Any:
        """One step may give a value that needs another, as an Enum of dates does."""
        given = value
        for _ in range(_MOST_STEPS):
            try:
                value = self._step(value)
            except Refused:
                raise
            except Exception as error:
                raise Refused(f"{_no_form(value)}: {error!r:.200}") from error
            if isinstance(value, _HAS_A_FORM):
                return value
        raise Refused(f"{_no_form(given)}: converting it gives no plain data in {_MOST_STEPS} steps")

    def _step(self, value: Any) -> Any:
        declined = None
        if self._convert is not None:
            try:
                if (converted := self._convert(value)) is not value and converted is not NotImplemented:
                    return converted
            except (TypeError, NotImplementedError) as error:  # how the hooks of json and msgspec decline
                declined = error
        kind: type = type(value)
        if rule := everyday.rule_for(kind):
            self._budget.check(ELEMENT_SIZE * everyday.least_elements(value))
            if (converted := rule(value)) is not value:
                return converted
        is_inexact = everyday.is_of(kind, "decimal", "Decimal")
        advice = "it has no exact form in Lua, so choose one with" if is_inexact else "give it a form with"
        raise Refused(f"{_no_form(value)}; {advice} convert=") from declined


class PlainPacker(Packer):
    """For where only plain data will do."""

    def _step(self, value: Any) -> Any:
        raise Refused(_no_form(value))


def check(value: Any, depth: int = 1) -> None:
    """Raise ValueError unless `value` is something that converting a Lua value could have given."""
    kind = type(value)
    if kind is dict:
        if not _LEAVES.issuperset(map(type, value)):
            raise ValueError("a key is not a scalar")
        items = value.values()
    elif kind is list:
        items = value
    elif kind in SCALARS or issubclass(kind, Handle):
        return
    else:
        raise ValueError(f"{kind.__name__} is not plain data")
    if depth > MAX_DEPTH:
        raise ValueError("a value is nested too deep")
    if not SCALARS.issuperset(map(type, items)):
        for item in items:
            if type(item) not in SCALARS:
                check(item, depth + 1)
