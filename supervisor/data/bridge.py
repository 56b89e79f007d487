"""Plain data on the Lua side: packed values become tables, and tables become Python data.

No metamethod runs in either direction. Lists from Python are remembered in the weak table `lists`, as their length,
negated if they end in None; that is how an empty list, or one with holes, goes back as a list.
"""

from collections.abc import Callable, Iterable
from typing import Any

from supervisor.data.values import ELEMENT_SIZE, MAX_DEPTH, UNLIMITED, Refused, too_big, too_deep


class Bridge:
    """Converts for one lupa runtime, which must hand strings over as bytes."""

    def __init__(self, lua: Any, lists: Any, rawequal: Callable[[Any, Any], bool]) -> None:
        self.table_from: Callable[..., Any] = lua.table_from
        self.table_type: type = type(lists)
        self.lists = lists
        self.binary = False
        self.limit = UNLIMITED
        self.check_room: Callable[[], None] = lambda: None  # may raise, to cut short a value that cannot fit
        self._rawequal = rawequal
        self._size = 0

    def to_lua(self, packed: Any) -> Any:
        """The Lua value for what `values.Packer` made. Uses `packed` up."""
        if type(packed) is dict:
            # lupa empties the second reference to a container, but a packed value has none.
            return self.table_from(packed, recursive=True)
        if type(packed) is not list:
            return packed
        container, nested = packed
        self.check_room()
        for key in nested:
            container[key] = self.to_lua(container[key])
        table = self.table_from(container, recursive=True)
        if type(container) is list:
            self.lists[table] = -len(container) if container and container[-1] is None else len(container)
        return table

    def several_to_lua(self, packed: list[Any]) -> Any:
        """An unmarked table of the values."""
        if list in map(type, packed):
            packed = list(map(self.to_lua, packed))
        return self.table_from(packed, recursive=True)

    def to_python(self, value: Any, root: str) -> Any:
        self._size = 0
        return self._root(value, root)

    def several_to_python(self, values: Iterable[Any], root: str) -> list[Any]:
        """Convert values that share one limit. `root` has a `{}` for the position."""
        self._size = 0
        return [self._root(value, root.format(index)) for index, value in enumerate(values, 1)]

    def entries(self, table: Any) -> Iterable[tuple[Any, Any]]:
        return table.items()  # type: ignore[no-any-return]

    def _root(self, value: Any, root: str) -> Any:
        try:
            self._size += ELEMENT_SIZE
            value = self._table(value, 1) if type(value) is self.table_type else self._scalar(value)
            if self._size > self.limit:
                raise too_big(self.limit)
        except Refused as refusal:
            raise refusal.explain(root, self._rawequal) from None
        return value

    def _scalar(self, value: Any) -> Any:
        kind = type(value)
        if kind is bytes:
            if len(value) > ELEMENT_SIZE:
                self._size += len(value) - ELEMENT_SIZE
            if not self.binary:
                try:
                    return value.decode()
                except UnicodeDecodeError:
                    pass
        elif not (kind is int or kind is float or kind is bool or value is None):
            raise Refused(f"a {lua_kind(value)} cannot be converted")
        return value

    def _table(self, table: Any, depth: int) -> Any:
        if depth > MAX_DEPTH:
            raise too_deep()
        result: dict[Any, Any] = {}
        count = indexes = last = 0
        limit, scalar, table_type = self.limit, self._scalar, self.table_type
        short_text = -1 if self.binary else ELEMENT_SIZE
        for key, value in self.entries(table):
            count += 1
            kind = type(key)
            if kind is int and key > 0:
                indexes += 1
                if key > last:
                    last = key
            elif kind is bytes and len(key) <= short_text and key.isascii():
                key = key.decode()
            elif kind is bytes or kind is int or kind is float or kind is bool:
                key = scalar(key)
            else:
                raise Refused(f"a {lua_kind(key)} cannot be a key")
            kind = type(value)
            if kind is bytes and len(value) <= short_text and value.isascii():
                value = value.decode()
            elif not (kind is int or kind is float or kind is bool):
                try:
                    if self._size + ELEMENT_SIZE * count > limit:
                        raise too_big(limit)
                    value = self._table(value, depth + 1) if kind is table_type else scalar(value)
                except Refused as refusal:
                    refusal.trail.append((table, key))
                    raise
            result[key] = value
        if len(result) != count:
            raise Refused("a boolean key and a number key would collide in a dict")
        length = None
        if indexes == count:
            length = self._list_length(table, count, last)
        self._size += ELEMENT_SIZE * (2 * count if length is None else length)
        if self._size > limit:
            raise too_big(limit)
        return result if length is None else list(map(result.get, range(1, length + 1)))

    def _list_length(self, table: Any, count: int, last: int) -> int | None:
        """The length of the list for a table of `count` positive integer keys up to `last`; None if it is a dict."""
        mark: int | None = self.lists[table]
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
