"""Python values into MessagePack, for a child.

msgspec does the encoding. But it also takes types that we refuse, and has no bound on the work that a cycle or a much
shared part makes. So first the value is surveyed, a level of nesting at a time, by built-ins that run at C's speed.
Whatever the survey cannot vouch for goes to `values.Packer`, which makes it plain or says what is wrong with it.
"""

from collections.abc import Callable, Iterable, Sequence
from gc import get_referents
from itertools import chain
from operator import length_hint
from typing import Any

from msgspec import Raw

from supervisor.data.values import ELEMENT_SIZE, EXACT, MAX_DEPTH, SCALARS, UNLIMITED, Convert, Handle, Packer, Refused
from supervisor.ipc import encode

_CONTAINERS = frozenset({dict, list, tuple})
_PLAIN, _PLAIN_KEYS = SCALARS | _CONTAINERS, frozenset({str, int})
_NUMBERS = frozenset({int, float})
_FEW = 128  # so many elements cannot repeat a string often enough for its length to matter before it is encoded
_UINT64, _INT64 = 0xCF, 0xD3  # one of these bytes is in the MessagePack of any integer that an engine may not hold
_is_int = int.__instancecheck__


Refer = Callable[[Any], Any]  # gives what stands for a LuaFunction in a message, or raises Refused


def refuse_function(_: Handle) -> Any:
    raise Refused("this Lua function belongs to another sandbox, or is from before a restart")


class _Packer(Packer):
    refer: Refer

    def _leaf(self, value: Any) -> Any:
        return self.refer(value) if isinstance(value, Handle) else super()._leaf(value)


class Encoder:
    def __init__(self, limit: int, integers: bool, convert: Convert | None = None) -> None:
        self.limit, self._integers, self._convert = limit or UNLIMITED, integers, convert
        self.refer: Refer = refuse_function

    def arguments(self, args: Sequence[Any], root: str = "args") -> Raw:
        if (data := self.if_plain(args, self.limit)) is None:
            packer = self._packer()
            data = encode([packer.pack(value, f"{root}[{index}]") for index, value in enumerate(args)])
        return Raw(data)

    def value(self, value: Any, root: str) -> Raw:
        if (data := self.if_plain((value,), self.limit)) is None:
            return Raw(encode(self._packer().pack(value, root)))
        return Raw(data[1:])

    def _packer(self) -> Packer:
        packer = _Packer(self.limit, self._integers, self._convert)
        packer.refer = self.refer
        return packer

    def if_plain(self, values: Sequence[Any], limit: int) -> bytes | None:
        """An array of the values, if they surely keep to every rule and together to `limit`."""
        level, count = values, len(values)
        levels = [level]
        dicts: list[Sequence[Any]] = []
        if count == 1 and type(record := values[0]) is dict and len(inner := get_referents(record)) == len(record):
            level, count = inner, 1 + 2 * len(inner)  # one record whose keys are str: the loop's first turn, sooner
            levels, dicts = [values, inner], [[record]]
            if count * ELEMENT_SIZE > limit:
                return None
        elif count > _FEW and (kinds := {*map(type, values)}) <= _NUMBERS:  # a column, which has no lengths to add up
            return self._encode(values, count, limit, values if kinds == {int} else filter(_is_int, values))
        while not SCALARS.issuperset(map(type, level)):
            kinds = {*map(type, level)}
            if len(levels) > MAX_DEPTH or not kinds <= _PLAIN:
                return None
            containers = level if kinds <= _CONTAINERS else [item for item in level if type(item) in _CONTAINERS]
            size = sum(map(len, containers))
            count += 2 * size if dict in kinds else size
            if count * ELEMENT_SIZE > limit:
                return None
            if dict in kinds:
                dicts.append(containers if len(kinds) == 1 else [item for item in containers if type(item) is dict])
            # The items of a list and the values of a dict; the keys too, unless all of them are str.
            levels.append(level := get_referents(*containers))
            if len(level) != size and not (dict in kinds and _PLAIN_KEYS.issuperset(map(type, chain(*dicts[-1])))):
                return None
        if count > _FEW and sum(map(length_hint, chain(*levels, chain.from_iterable(chain(*dicts))))) > limit:
            return None
        return self._encode(values, count, limit, filter(_is_int, chain(*levels)))

    def _encode(self, values: Sequence[Any], count: int, limit: int, integers: Iterable[int]) -> bytes | None:
        """`values` have `count` elements in all, and `integers` are among them."""
        try:
            data = encode(values)
        except (OverflowError, UnicodeEncodeError):
            return None
        if count * ELEMENT_SIZE + len(data) > limit:
            return None
        if _UINT64 in data or (not self._integers and _INT64 in data):
            numbers = [0, *integers]
            if max(numbers) >= 1 << 63 if self._integers else max(max(numbers), -min(numbers)) > EXACT:
                return None
        return data
