"""Plain data on the Lua side, in Python: for building envs, and for host functions in a user's own runtime.

A sandbox's calls go through the C core instead, and a test holds that against this. No metamethod runs in either
direction. Lists from Python are remembered in the weak table `lists`, as their length, negated if they end in None;
that is how an empty list, or one with holes, goes back as a list.
"""

from collections.abc import Callable, Iterable
from typing import Any

from supervisor.data.values import ELEMENT_SIZE, MAX_DEPTH, Budget, Refused, refusal


class Bridge:
    """Converts for one lupa runtime, which must hand strings over as bytes."""

    def __init__(self, lua: Any, lists: Any, rawequal: Callable[[Any, Any], bool]) -> None:
        self.table_type: type = type(lists)
        self.lists = lists
        self.binary = False
        self.null: Any = None  # json.null, in a runtime that has one; it goes to Python as None
        self.has_nulls = False  # whether None in a dict or a list becomes that
        self._table_from, self._rawequal = lua.table_from, rawequal

    def to_lua(self, packed: Any) -> Any:
        """The Lua value for what `values.Packer` made."""
        if type(packed) is dict:
            return self._table_from(dict(zip(packed, map(self._part, packed.values()), strict=True)))
        if type(packed) is not list:
            return packed
        table = self._table_from(list(map(self._part, packed)))
        self.lists[table] = -len(packed) if packed and packed[-1] is None and not self.has_nulls else len(packed)
        return table

    def _part(self, packed: Any) -> Any:
        return self.null if packed is None and self.has_nulls else self.to_lua(packed)

    def to_python(self, value: Any, root: str, budget: Budget | None = None) -> Any:
        budget = budget or Budget(0)
        try:
            budget.charge(ELEMENT_SIZE)
            return self._value(value, 1, budget)
        except Refused as refused:
            raise refused.explain(root, self._rawequal) from None

    def entries(self, table: Any) -> Iterable[tuple[Any, Any]]:
        return table.items()  # type: ignore[no-any-return]

    def _scalar(self, value: Any, budget: Budget, fault: str) -> Any:
        if type(value) is bytes:
            budget.charge_text(value)
            try:
                return value if self.binary else value.decode()
            except UnicodeDecodeError:
                return value
        if value is None or type(value) in (bool, int, float):
            return value
        if fault == "value" and self.null is not None and self._rawequal(value, self.null):
            return None
        raise refusal(fault, lua_kind(value))

    def _value(self, value: Any, depth: int, budget: Budget) -> Any:
        if type(value) is not self.table_type:
            return self._scalar(value, budget, "value")
        if depth > MAX_DEPTH:
            raise refusal("depth")
        entries = list(self.entries(value))
        length = self._list_length(value, [key for key, _ in entries])
        if length is not None:
            budget.charge(ELEMENT_SIZE * length)
            indexes = range(1, length + 1)
            entries = list(zip(indexes, map(dict(entries).get, indexes), strict=True))
        result = {}
        for key, item in entries:
            if length is None:
                if type(key) is bool and any(type(other) is int and other == key for other, _ in entries):
                    raise refusal("collision")
                budget.charge(2 * ELEMENT_SIZE)
                key = self._scalar(key, budget, "key")
            try:
                result[key] = self._value(item, depth + 1, budget)
            except Refused as refused:
                refused.trail.append((value, key))
                raise
        return result if length is None else list(result.values())

    def _list_length(self, table: Any, keys: list[Any]) -> int | None:
        """None if the table is a dict."""
        if not all(type(key) is int and key > 0 for key in keys):
            return None
        mark: int | None = self.lists[table]
        count, last = len(keys), max(keys, default=0)
        if mark is None:
            return count if 0 < count == last else None
        return max(last, -mark) if last - count <= abs(mark) else None


def lua_kind(value: Any) -> str:
    """What a Lua programmer would call the value behind a lupa handle."""
    kinds = {
        "_LuaTable": "table",
        "_LuaFunction": "function",
        "_LuaThread": "coroutine",
        "_LuaCoroutineFunction": "coroutine",
    }
    return kinds.get(type(value).__name__, "userdata")
