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

    def convert(value: Any) -> Any:
        return msgspec.convert(value, kind, builtin_types=(bytes, bytearray, memoryview), dec_hook=_build_other)

    def build(value: Any) -> Any:
        try:
            try:
                return convert(value)
            except msgspec.ValidationError:
                is_first_of_several = isinstance(expected, inspect.TupleType) and type(value) not in (list, tuple)
                value = _as_expected([value] if is_first_of_several else value, expected)
            return convert(value)
        except msgspec.ValidationError as error:
            raise ConversionError(_explain(str(error), value, convert)) from None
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
    refusal = sys.modules["pydantic_core"].ValidationError
    try:
        return kind.model_validate(value)
    except refusal as error:
        faults, value = error.errors(), copy.deepcopy(value)
    for fault in faults:
        _mend_for_pydantic(value, fault)
    try:
        return kind.model_validate(value)
    except refusal as error:
        left = error.errors()[0]
    fault = next((fault for fault in faults if fault["loc"] == left["loc"]), left)  # as it was before the mending
    keys = [key + 1 if type(key) is int else key for key in fault["loc"]]
    raise ValueError(f"{place(kind.__name__, keys)}: {fault['msg']}")


def _mend_for_pydantic(value: Any, fault: dict[str, Any]) -> None:
    is_missing = fault["type"] == "missing"
    if is_missing or (
        fault["type"] in ("list_type", "tuple_type", "set_type", "frozen_set_type") and fault["input"] == {}
    ):
        with suppress(LookupError, TypeError):  # a step of the path may be the name of a type
            functools.reduce(getitem, fault["loc"][:-1], value)[fault["loc"][-1]] = None if is_missing else []


def _choices(expected: inspect.Type) -> list[Any]:
    if isinstance(expected, inspect.Metadata):
        return _choices(expected.type)
    if isinstance(expected, inspect.UnionType):
        return [choice for member in expected.types for choice in _choices(member)]
    return [expected]


def _as_expected(value: Any, expected: inspect.Type) -> Any:
    kind, choices = type(value), _choices(expected)
    if kind in (dict, list, tuple):
        return _table_as_expected(value, choices)
    wanted = set(map(type, choices))
    if inspect.AnyType in wanted or inspect.CustomType in wanted:
        return value
    if kind is float and value.is_integer() and abs(value) < 2**63 and inspect.FloatType not in wanted:
        return int(value) if wanted & {inspect.IntType, inspect.EnumType, inspect.LiteralType} else value
    takes_bytes = wanted & {inspect.BytesType, inspect.ByteArrayType, inspect.MemoryViewType}
    if kind is str and takes_bytes:
        return value.encode()
    if kind is bytes and not takes_bytes:  # as all strings are under `binary`
        try:
            return value.decode()
        except UnicodeDecodeError:
            pass
    return value


def _table_as_expected(table: Any, choices: list[Any]) -> Any:
    sequences = [choice for choice in choices if isinstance(choice, _SEQUENCES) or getattr(choice, "array_like", False)]
    mappings = [choice for choice in choices if isinstance(choice, _RECORDS) or hasattr(choice, "key_type")]
    mappings = [choice for choice in mappings if not getattr(choice, "array_like", False)]
    if sequences and (type(table) is not dict or not (table or mappings)):
        return _list_as_expected(list(table), sequences[0])
    if not mappings or type(table) is tuple:
        return table
    expected = mappings[0]
    if hasattr(expected, "key_type"):
        if type(table) is list:
            if table and {type(choice) for choice in _choices(expected.key_type)} == {inspect.StrType}:
                return table
            table = {key: item for key, item in enumerate(table, 1) if item is not None}
        return {
            _as_expected(key, expected.key_type): _as_expected(item, expected.value_type) for key, item in table.items()
        }
    if type(table) is list:
        return table or _record_as_expected({}, mappings)
    return _record_as_expected(table, mappings)


def _list_as_expected(items: list[Any], expected: Any) -> list[Any]:
    if isinstance(expected, inspect.CollectionType):
        return [_as_expected(item, expected.item_type) for item in items]
    types = expected.item_types if isinstance(expected, inspect.TupleType) else [f.type for f in expected.fields]
    if getattr(expected, "tag_field", None):
        return items
    for missing in types[len(items) :] if isinstance(expected, inspect.TupleType) else ():
        if not _takes_none(missing):
            break
        items.append(None)
    return [*map(_as_expected, items, types), *items[len(types) :]]


def _record_as_expected(table: dict[Any, Any], records: list[Any]) -> dict[Any, Any]:
    record = {_as_expected(key, inspect.StrType()) if type(key) is bytes else key: item for key, item in table.items()}
    expected = records[0]
    if (tag_field := getattr(expected, "tag_field", None)) in record:
        tag = record[tag_field] = _as_expected(record[tag_field], inspect.LiteralType(()))
        expected = next((choice for choice in records if choice.tag == tag), expected)
    for field in expected.fields:
        if field.encode_name in record:
            record[field.encode_name] = _as_expected(record[field.encode_name], field.type)
        elif field.required and _takes_none(field.type):
            record[field.encode_name] = None
    return record


def _takes_none(expected: inspect.Type) -> bool:
    return any(isinstance(choice, inspect.NoneType | inspect.AnyType) for choice in _choices(expected))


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
