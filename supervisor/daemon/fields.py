"""How a name such as `user.id` or `Fields["user agent"]` finds a value in a message. The child has the same rules."""

import re
from typing import Any

QUOTED = r""""(?:[^"\\]|\\.)*+"|'(?:[^'\\]|\\.)*+'"""

_QUOTED_PART = re.compile(rf"(?:^|(?<=\.))(?:{QUOTED})(?=\.|\Z)", re.DOTALL)


def unquote(quoted: str) -> str:
    return re.sub(r"""\\(["'\\])""", r"\1", quoted[1:-1])


def plain_key(key: str) -> str:
    """`key` without the quotes around it, or around any of its parts."""
    return _QUOTED_PART.sub(lambda found: unquote(found[0]), key)


class Field:
    def __init__(self, name: str) -> None:
        self._in_fields = name.startswith("Fields[") and name.endswith("]")
        self._as_written = name[7:-1] if self._in_fields else name
        self._key = plain_key(self._as_written)

    def find(self, message: dict[str, Any]) -> Any:
        """None if it is absent."""
        table = message.get("Fields") if self._in_fields else message
        if not isinstance(table, dict):
            return None
        value = table.get(self._as_written)
        return _reach(table, self._key) if value is None else value


def _reach(table: dict[str, Any], key: str) -> Any:
    """The key itself wins, and then the longest start of it that leads to a value."""
    value, dot = table.get(key), len(key)
    while value is None and (dot := key.rfind(".", 0, dot)) >= 0:
        if isinstance(inner := table.get(key[:dot]), dict):
            value = _reach(inner, key[dot + 1 :])
    return value
