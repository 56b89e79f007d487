import dataclasses
import datetime
import enum
import re
import types
import uuid
from collections import ChainMap, deque
from decimal import Decimal
from pathlib import PurePosixPath

import attrs
import msgspec
import numpy
import pydantic
import pytest
from support import python

from supervisor import Config, ConfigError, ConversionError, LuaError, run, templates

DAY = datetime.date(2030, 1, 31)
Colour = enum.Enum("Colour", {"RED": "red", "BLUE": "blue"})
Holiday = enum.Enum("Holiday", {"FIRST": DAY})


@dataclasses.dataclass(slots=True)
class Line:
    item: object
    unset: int = dataclasses.field(init=False, repr=False)


@attrs.define
class Point:
    x: int


class Event(msgspec.Struct, tag="event", rename="camel"):
    user_id: int
    note: str | msgspec.UnsetType = msgspec.UNSET


class Account(pydantic.BaseModel, extra="allow"):
    since: datetime.date
    password: str = pydantic.Field(exclude=True)


EVERYDAY = [
    (types.MappingProxyType({"a": 1}), {"a": 1}),
    (ChainMap({"a": 1}, {"b": 2}), {"a": 1, "b": 2}),
    ({"b", "c", "a"}, ["a", "b", "c"]),
    (frozenset(Colour), ["blue", "red"]),
    (set(), []),
    ({"b": 1, "a": 2}.keys(), ["b", "a"]),
    ({"b": 1, "a": 2}.values(), [1, 2]),
    (deque([1, 2]), [1, 2]),
    (range(5, 0, -2), [5, 3, 1]),
    (Holiday.FIRST, "2030-01-31"),
    ({Colour.RED: 1, DAY: 2, numpy.int8(3): 3}, {"red": 1, "2030-01-31": 2, 3: 3}),
    (Line(Point(1)), {"item": {"x": 1}}),
    (Event(7), {"type": "event", "userId": 7}),
    (Account(since=DAY, password="secret", more=1), {"since": "2030-01-31", "more": 1}),
    (pydantic.RootModel[list[int]]([1]), [1]),
    (datetime.datetime(2030, 1, 31, 12, tzinfo=datetime.UTC), "2030-01-31T12:00:00+00:00"),
    (datetime.time(9, 30), "09:30:00"),
    (uuid.UUID(int=1), "00000000-0000-0000-0000-000000000001"),
    (PurePosixPath("/a/é"), "/a/é"),
    ([numpy.bool_(True), numpy.float32(0.5), numpy.array(2)], [True, 0.5, 2]),
    (numpy.arange(4).reshape(2, 2), [[0, 1], [2, 3]]),
    (numpy.array(["2030-01-31", "NaT"], "datetime64[ns]"), ["2030-01-31T00:00:00.000000000", None]),
    (numpy.array([(1, 0.5)], [("n", "i4"), ("share", "f8")]), [{"n": 1, "share": 0.5}]),
    (numpy.ma.array([1, 2], mask=[True, False]), [None, 2]),
]


def test_everyday_values_cross_as_arguments_items_and_host_results(face):
    values, expected = map(list, zip(*EVERYDAY, strict=True))
    sandbox = face.sandbox(source="function same(x) return x end", functions={"all": lambda: values})
    assert [sandbox.call("same", value) for value in values] == expected
    assert list(sandbox.map("same", values)) == expected
    assert sandbox.eval("all()") == expected
    assert sandbox.eval("type(...)", numpy.bool_(True)) == "boolean"


def test_the_missing_values_of_pandas_are_nil(start):
    pandas = pytest.importorskip("pandas")
    assert start().execute("return ...", pandas.NA, pandas.NaT) == (None, None)


def test_what_has_no_form_is_refused_by_its_full_name(face):
    sandbox, cycle = face.sandbox({"message_limit": "64KiB"}), Line(None)
    cycle.item = [cycle]
    for value, message in (
        (
            Line([Decimal(1)]),
            "args[0].item[0]: a value of type decimal.Decimal cannot be converted; it has no exact form",
        ),
        (datetime.timedelta(1), "datetime.timedelta cannot be converted; give it a form with convert="),
        (numpy.timedelta64(1, "ns"), "numpy.timedelta64"),
        (numpy.longdouble(1), "numpy.longdouble"),
        (numpy.uint64(2**64 - 1), "exactly"),
        (Line, "a value of type type"),
        (iter([1]), "list_iterator"),
        (cycle, "args[0].item[0]: a table that contains itself"),
        ({Colour.RED: 1, "red": 2}, "collide"),
        ({frozenset([1]): 1}, "cannot be a key"),
        (range(10**30), "message_limit"),
        (numpy.broadcast_to(0, (10**6, 10**6)), "message_limit"),
        (numpy.zeros((10**12, 0)), "message_limit"),
    ):
        with pytest.raises(ConversionError, match=re.escape(message)):
            sandbox.eval("...", value)
    assert sandbox.eval("1") == 1


def test_convert_is_asked_first_and_never_about_plain_data(face):
    asked = []

    def convert(value):
        asked.append(type(value))
        return (
            value.toordinal() if isinstance(value, datetime.date) else str(value) if type(value) is Decimal else value
        )

    value, expected = [1, "a", Line({Decimal("1.50"): DAY})], [1, "a", {"item": {"1.50": DAY.toordinal()}}]
    sandbox = face.sandbox(convert=convert, source="function same(x) return x end", functions={"get": lambda: value})
    assert (sandbox.call("same", value), asked) == (expected, [Line, Decimal, datetime.date])
    assert (sandbox.eval("get()"), *sandbox.map("same", [value])) == (expected, expected)


def test_convert_may_decline_in_each_usual_way():
    def refuse(value):
        raise NotImplementedError

    for convert in (lambda value: NotImplemented, float, refuse):
        assert run("return ...", templates.minimal, args=[Point(1)], convert=convert) == {"x": 1}


def test_a_convert_that_fails_costs_only_that_value(either):
    def convert(value):
        return Decimal(value) + 1 if type(value) is Decimal else 1 / 0

    sandbox = either.sandbox(convert=convert, functions={"get": lambda: DAY})
    with pytest.raises(ConversionError, match=r"args\[0\]\.a: a value of type datetime.date") as caught:
        sandbox.eval("...", {"a": DAY})
    assert type(caught.value.__cause__) is ZeroDivisionError
    with pytest.raises(ConversionError, match="gives no plain data"):
        sandbox.eval("...", Decimal(1))
    with pytest.raises(LuaError, match="host function 'get' failed"):
        sandbox.eval("get()")
    assert sandbox.alive
    with pytest.raises(ConfigError, match="convert must be callable"):
        either.sandbox(convert="float")


def test_pools_convert(either):
    pool = either.pool(convert=float, source="function same(x) return x end")
    assert (pool.run("return ...", Decimal("0.5")), *pool.map("same", [Point(Decimal(2))])) == (0.5, {"x": 2})


def test_settings_stay_plain_data():
    with pytest.raises(ConfigError, match=r"own: a value of type datetime\.date cannot be converted$"):
        Config(own=DAY)


def test_no_package_is_imported_for_a_rule():
    code = """
        import sys
        from supervisor import ConversionError, run, templates
        try:
            run("", templates.minimal, args=[{1}, object()])
        except ConversionError:
            print("refused", *{"attr", "attrs", "numpy", "pandas", "pydantic"} & set(sys.modules))
    """
    assert python(code) == "refused"
