"""`returns=T`: msgspec checks a result and builds it as T.

Lua has one kind of table and of string, and cannot tell a nil field from a missing one. So a result that msgspec
refuses is read once more, wherever it could mean two things, as what T expects there.
"""

import copy
import functools
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from inspect import signature
from operator import getitem
from time import monotonic
from typing import TYPE_CHECKING, Any, TypeVar

import msgspec
from msgspec import inspect

from supervisor.data import everyday
from supervisor.data.text import printable
from supervisor.data.values import place
from supervisor.errors import ConversionError

if TYPE_CHECKING:
    import typing_extensions
    from typing_extensions import TypeForm as TypeForm

    R = typing_extensions.TypeVar("R", default=Any)
else:
    TypeForm, R = type, TypeVar("R")

ANYTHING: Any = Any  # the default of `returns`

Shape = Callable[[Any], Any]

_RECORDS = (inspect.DataclassType, inspect.StructType, inspect.TypedDictType)
_SEQUENCES = (inspect.CollectionType, inspect.TupleType, inspect.NamedTupleType)
_WHOLE = {inspect.IntType, inspect.EnumType, inspect.LiteralType}
_TAG = inspect.LiteralType(())
_FAULT = re.compile(r"(.*) - at (`key` in )?`\$((?:\.[^.[`]+|\[\d{1,9}]|\[\.\.\.])*)`", re.DOTALL)
_STEP = re.compile(r"\.([^.[]+)|\[(\d{1,9})]|\[\.\.\.]")
_SEARCH_SECONDS = 0.25  # for finding the key of a dict that msgspec does not name


def as_it_is(value: Any) -> Any:
    return value


def shape_of(kind: TypeForm[R]) -> Callable[[Any], R]:
    """What builds a result as `kind`. A type that msgspec does not know is a TypeError."""
    if kind is ANYTHING:
        return as_it_is
    build: Any = _shape_of
    try:
        hash(kind)
    except TypeError:
        build = build.__wrapped__
    shape: Shape = build(kind)
    return shape


@functools.lru_cache(maxsize=256, typed=True)
def _shape_of(kind: Any) -> Shape:
    try:
        expected = inspect.type_info(kind)
    except (TypeError, NameError) as error:
        raise TypeError(f"returns must be a type that msgspec can build: {error}") from None
    reader = _Reader(expected, {})

    def convert(value: Any) -> Any:
        return msgspec.convert(value, kind, builtin_types=(bytes, bytearray, memoryview), dec_hook=_build_other)

    def build(result: Any) -> Any:
        value = result
        try:
            try:
                return convert(value)
            except msgspec.ValidationError:
                if isinstance(expected, inspect.TupleType) and type(value) is not tuple:
                    if type(value) is not list:
                        value = [value]
                    elif reader.may_be_one_list():
                        with suppress(msgspec.ValidationError):
                            return convert(reader.read([value]))
                value = reader.read(value)
            return convert(value)
        except msgspec.ValidationError as error:
            complaint = str(error)
            if type(result) is tuple and complaint.endswith(", got `array`"):
                complaint = complaint.removesuffix("`array`") + f"{len(result)} results"
            raise ConversionError(_explain(complaint, value, convert)) from None
        except Exception as error:  # the type's own checks, on a script's data
            raise ConversionError(f"result: building it raised {printable(repr(error)[:300])}") from error

    return build


def _build_other(kind: Any, value: Any) -> Any:
    """Paths and pydantic models. msgspec then refuses whatever is not an instance."""
    pathlib = sys.modules.get("pathlib")  # slow to import, and loaded already if `kind` is a path
    if pathlib and isinstance(kind, type) and issubclass(kind, pathlib.PurePath) and isinstance(value, str):
        return kind(value)
    if not (isinstance(kind, type) and everyday.is_model(kind) and hasattr(kind, "model_validate")):
        return value
    refusal, validate = sys.modules["pydantic_core"].ValidationError, kind.model_validate
    if _takes_by_name(kind):  # a model reaches Lua under the names of its fields, not their aliases
        validate = functools.partial(validate, by_name=True)
    try:
        return validate(value)
    except refusal as error:
        faults = error.errors()
    left = faults[0]
    if mendable := list(filter(_is_mendable, faults)):
        value = copy.deepcopy(value)
        for fault in mendable:
            with suppress(LookupError, TypeError):  # a step of the path may be the name of a type
                holder = functools.reduce(getitem, fault["loc"][:-1], value)
                holder[fault["loc"][-1]] = None if fault["type"] == "missing" else []
        try:
            return validate(value)
        except refusal as error:
            left = error.errors()[0]
    fault = next((fault for fault in faults if fault["loc"] == left["loc"]), left)  # as it was before the mending
    keys = [key + 1 if type(key) is int else key for key in fault["loc"]]
    raise ValueError(f"{place(kind.__name__, keys)}: {fault['msg']}")


@functools.lru_cache(maxsize=256)
def _takes_by_name(model: Any) -> bool:
    return "by_name" in signature(model.model_validate).parameters  # from pydantic 2.11 on


def _is_mendable(fault: dict[str, Any]) -> bool:
    wants_list = fault["type"] in ("list_type", "tuple_type", "set_type", "frozen_set_type")
    return bool(fault["type"] == "missing" or (wants_list and fault["input"] == {}))


def _choices(expected: inspect.Type) -> list[Any]:
    if isinstance(expected, inspect.Metadata):
        return _choices(expected.type)
    if isinstance(expected, inspect.UnionType):
        return [choice for member in expected.types for choice in _choices(member)]
    return [expected]


class _Reader:
    """Reads values as one type expects them. It is asked about every part of a result, so it studies the type once."""

    def __init__(self, expected: inspect.Type, known: dict[int, "_Reader"]) -> None:
        choices = _choices(expected)
        wanted = set(map(type, choices))
        self._expected, self._known = expected, known  # by the id of the type, which may contain itself
        self._takes_none = bool(wanted & {inspect.NoneType, inspect.AnyType})
        self._takes_any = bool(wanted & {inspect.AnyType, inspect.CustomType})
        self._takes_bytes = bool(wanted & {inspect.BytesType, inspect.ByteArrayType, inspect.MemoryViewType})
        self._wants_int = inspect.FloatType not in wanted and bool(wanted & _WHOLE)
        self._wants_text = wanted == {inspect.StrType}
        self._sequences = [
            each for each in choices if isinstance(each, _SEQUENCES) or getattr(each, "array_like", False)
        ]
        mappings = [each for each in choices if isinstance(each, _RECORDS) or hasattr(each, "key_type")]
        self._mappings = [each for each in mappings if not getattr(each, "array_like", False)]

    def read(self, value: Any) -> Any:
        kind = type(value)
        if kind is dict or kind is list or kind is tuple:
            return self._table(value)
        if self._takes_any:
            return value
        if kind is float and self._wants_int and value.is_integer() and abs(value) < 2**63:
            return int(value)
        if kind is str and self._takes_bytes:
            return value.encode()
        return _as_text(value) if kind is bytes and not self._takes_bytes else value

    def may_be_one_list(self) -> bool:
        """Of a tuple type: whether a list may be its first result, with the others left out."""
        parts = [self._part(each) for each in self._sequences[0].item_types]
        return bool(parts and parts[0]._sequences + parts[0]._mappings) and all(part._takes_none for part in parts[1:])

    def _part(self, expected: inspect.Type) -> "_Reader":
        reader = self._known.get(id(expected))
        if reader is None:
            reader = self._known[id(expected)] = _Reader(expected, self._known)
        return reader

    def _table(self, table: Any) -> Any:
        if self._sequences and (type(table) is not dict or not (table or self._mappings)):
            return self._list(list(table), self._sequences[0])
        if not self._mappings or type(table) is tuple:
            return table
        expected = self._mappings[0]
        if not hasattr(expected, "key_type"):
            return (table or self._record({})) if type(table) is list else self._record(table)
        keys, items = self._part(expected.key_type), self._part(expected.value_type)
        if type(table) is list:
            if table and keys._wants_text:
                return table
            table = {key: item for key, item in enumerate(table, 1) if item is not None}
        return {keys.read(key): items.read(item) for key, item in table.items()}

    def _list(self, items: list[Any], expected: Any) -> list[Any]:
        if isinstance(expected, inspect.CollectionType):
            return list(map(self._part(expected.item_type).read, items))
        if getattr(expected, "tag_field", None):
            return items
        is_tuple = isinstance(expected, inspect.TupleType)
        parts = [self._part(each) for each in (expected.item_types if is_tuple else (f.type for f in expected.fields))]
        while is_tuple and len(items) < len(parts) and parts[len(items)]._takes_none:
            items.append(None)
        return [*map(_Reader.read, parts, items), *items[len(parts) :]]

    def _record(self, table: dict[Any, Any]) -> dict[Any, Any]:
        record = {_as_text(key) if type(key) is bytes else key: item for key, item in table.items()}
        expected = self._mappings[0]
        if (tag_field := getattr(expected, "tag_field", None)) in record:
            tag = record[tag_field] = self._part(_TAG).read(record[tag_field])
            expected = next((choice for choice in self._mappings if choice.tag == tag), expected)
        for field in expected.fields:
            if field.encode_name in record:
                record[field.encode_name] = self._part(field.type).read(record[field.encode_name])
            elif field.required and self._part(field.type)._takes_none:
                record[field.encode_name] = None
        return record


def _as_text(string: bytes) -> str | bytes:
    """Under `binary` all strings arrive as bytes."""
    try:
        return string.decode()
    except UnicodeDecodeError:
        return string


def _explain(complaint: str, value: Any, convert: Shape) -> str:
    """msgspec's complaint, with its place as ours are written: lists count from 1, and keys are named."""
    reason, keys = complaint, []
    if fault := _FAULT.fullmatch(complaint):
        with suppress(LookupError, TypeError):  # then what looks like a path is a script's text
            keys = _follow(fault[3], value, lambda: _complaint(convert, value) == complaint)
            reason = fault[1] + (" as a key" if fault[2] else "")
    if reason.startswith(("Expected", "Invalid", "Object")):
        reason = reason[0].lower() + reason[1:]
    return f"{place('result', keys)}: {printable(reason[:300])}"


def _complaint(convert: Shape, value: Any) -> str | None:
    try:
        convert(value)
    except Exception as error:
        return str(error)
    return None


def _follow(path: str, part: Any, still_fails: Callable[[], bool]) -> list[Any]:
    """msgspec names no key of a dict. So the dict is halved until only the entry at fault is left."""
    keys: list[Any] = []
    give_up = monotonic() + _SEARCH_SECONDS
    for name, index in _STEP.findall(path):
        if name or index:
            keys.append(name or int(index) + 1)
            part = part[name or int(index)]
            continue
        while len(entries := list(dict.items(part))) > 1:
            if monotonic() > give_up:
                return keys
            for half in (entries[: len(entries) // 2], entries[len(entries) // 2 :]):
                part.clear()
                part.update(half)
                if still_fails():
                    break
        key, part = entries[0]
        keys.append(key)
    return keys
