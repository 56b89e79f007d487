import asyncio
import datetime
import enum
import re
import threading
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, TypedDict

import msgspec
import pydantic
import pytest

from supervisor import AsyncPool, AsyncSandbox, ConversionError, Results, run, templates

Level = enum.IntEnum("Level", "LOW HIGH")


@dataclass
class Quote:
    total: Annotated[float, msgspec.Meta(ge=0)]
    note: str | None
    tags: list[str] = field(default_factory=list)

    def __post_init__(self):
        assert self.note != "forbidden"


@dataclass
class Tree:
    children: "list[Tree]"


class Move(msgspec.Struct, tag=True):
    steps: int


class Say(msgspec.Struct, tag=True, forbid_unknown_fields=True):
    words: list[str]


class Pair(NamedTuple):
    count: int
    items: set[int]


class Options(TypedDict):
    sizes: list[int]


class Model(pydantic.BaseModel):
    sizes: list[int]
    note: str | None


class Aliased(pydantic.BaseModel):
    unit_price: int = pydantic.Field(alias="unitPrice")


FITTING = [
    ("{ total = 3, note = 'n', tags = { 'a' }, other = 1 }", Quote, Quote(3.0, "n", ["a"])),
    ("{ total = 3, tags = {} }", Quote, Quote(3.0, None, [])),
    ("{ children = { { children = {} } } }", Tree, Tree([Tree([])])),
    ("{ { type = 'Move', steps = 4 / 2 }, { type = 'Say', words = {} } }", list[Move | Say], [Move(2), Say([])]),
    ("{ 2 ^ 3, {} }", Pair, Pair(8, set())),
    ("{ sizes = {} }", Options, {"sizes": []}),
    ("{ { sizes = {} } }", list[Model], [Model(sizes=[], note=None)]),
    ("{}", list[int], []),
    ("{}", list[int] | None, []),
    ("{}", dict[str, int] | list[int], {}),
    ("...", dict[str, int], {}),
    ("{ 'a', 'b' }", dict[int, str], {1: "a", 2: "b"}),
    ("10 / 2", int, 5),
    ("4 / 2", Level, Level.HIGH),
    ("'abcd'", bytes, b"abcd"),
    ("'2030-01-31'", datetime.date, datetime.date(2030, 1, 31)),
    ("nil", None, None),
    ("nil, 'why'", tuple[int | None, str | None], (None, "why")),
    ("7", tuple[int | None, str | None], (7, None)),
    ("{ 'a', 'b' }", tuple[list[str] | None, str | None], (["a", "b"], None)),
    ("...", tuple[list[str] | None, str | None], ([], None)),
    ("{ {}, 'why' }", tuple[list[str] | None, str | None], ([], "why")),
    ("{ { unit_price = 1 }, { unitPrice = 2 } }", list[Aliased], [Aliased(unitPrice=1), Aliased(unitPrice=2)]),
]


def test_a_result_is_built_as_its_type(face):
    sandbox = face.sandbox()
    for code, kind, expected in FITTING:
        assert repr(sandbox.eval(code, [], returns=kind)) == repr(expected), code


def test_a_result_that_does_not_fit_names_its_place(face):
    sandbox = face.sandbox()
    for code, kind, message in (
        ("'1'", int, "result: expected `int`, got `str`"),
        ("('a'):gsub('a', 'b')", str, "result: expected `str`, got 2 results"),
        ("1.5", int, "result: expected `int`, got `float`"),
        ("true", int, "got `bool`"),
        ("nil", Quote, "result: expected `object`, got `null`"),
        ("{ tags = {} }", Quote, "result: object missing required field `total`"),
        ("{ total = 0 / 0 }", Quote, "result.total: expected `float` >= 0"),
        ("{ { total = 1 }, { total = 1, tags = { 'a', 2 } } }", list[Quote], "result[2].tags[2]: expected `str`"),
        ("{ a = { 1 }, b = {}, ['c d'] = { 1, 'x' }, e = { 2 } }", dict[str, list[int]], 'result["c d"][2]: expected'),
        ("{ 1, x = 2 }", dict[str, int], "result: expected `str`, got `int` as a key"),
        ("{ 1, nil, 3 }", list[int], "expected `array`, got `object`"),
        ("{ 1 }", dict[str, int], "expected `object`, got `array`"),
        ("'\\255'", str, "expected `str`, got `bytes`"),
        ("{ total = 1, note = 'forbidden' }", Quote, "result: building it raised AssertionError"),
        ("{ sizes = { 1, 'x' } }", Model, "result: Model.sizes[2]: Input should be a valid integer"),
        ("{}", Model, "result: Model.sizes: Field required"),
    ):
        with pytest.raises(ConversionError, match=re.escape(message)):
            sandbox.eval(code, returns=kind)


def test_a_scripts_text_in_the_error_is_short_and_printable(start):
    sandbox = start()
    for code, kind in (
        ("{ type = 'Say', words = {}, [('\\27[2J'):rep(9999)] = 1 }", Say),
        ("('\\27` - at `$.x'):rep(9999)", Literal["a"]),
        ("{ type = 'Say', words = {}, ['a` - at `$[' .. ('9'):rep(9999) .. ']'] = 1 }", Say),
        ("{ type = 'Say', words = {}, ['a` - at `$.x'] = 1 }", Say),
    ):
        with pytest.raises(ConversionError) as caught:
            sandbox.eval(code, returns=kind)
        text = str(caught.value)
        assert (text.isprintable(), len(text) < 1500, text.partition(":")[0]) == (True, True, "result")


def test_the_deepest_result_is_built(start):
    code = "local tree = { children = {} } for i = 1, 99 do tree = { children = { tree } } end return tree"
    assert type(start().execute(code, returns=Tree)) is Tree


def test_binary_strings_fit_str(start):
    result = start(binary=True).eval("{ type = 'Say', words = { 'é' } }", returns=Move | Say)
    assert result == Say(["é"])


def test_a_type_that_cannot_be_built_is_refused_before_anything_runs(either):
    sandbox = either.sandbox()
    for kind in ("int", [int], list[int] | set[int]):
        with pytest.raises(TypeError, match="returns must be a type"):
            sandbox.execute("ran = true", returns=kind)
    assert sandbox.eval("ran") is None


@pytest.mark.parametrize("kind", ["sandbox", "pool"])
def test_map_builds_each_result(either, kind):
    mapper = getattr(either, kind)(source="function f(n) return { total = n } end")
    first, second, third = mapper.map("f", [1, -1, 2], returns=Quote, return_exceptions=True)
    assert (first, type(second), second.index, third) == (Quote(1, None), ConversionError, 1, Quote(2, None))
    results = mapper.map("f", [1, -1], returns=Quote)
    assert next(results) == Quote(1, None)
    with pytest.raises(ConversionError, match=r"result\.total"):
        next(results)


def test_every_way_to_run_takes_returns(either):
    sandbox = either.sandbox(source="function f() return {} end")
    results = [
        sandbox.call("f", returns=set[int]),
        sandbox.execute("return {}", returns=set[int]),
        either.pool().run("return {}", returns=set[int]),
        run("return {}", templates.minimal, returns=set[int]),
    ]
    assert results == [set()] * 4


def test_nulls_reach_the_fields_of_objects_and_not_a_host_functions_own_results(face):
    config = {"supervisor.nulls": True, "supervisor.preload": ["json"], "supervisor.handles": True}
    sandbox, quote = face.sandbox(config, functions={"find": lambda: Results(None, [None])}), Quote(1, None)
    code = """local quote, found, list = ..., find()
        return quote, quote.note == json.null, found == nil, list[1] == json.null"""
    assert sandbox.execute(code, quote, returns=tuple[Quote, bool, bool, bool]) == (quote, True, True, True)
    record = sandbox.eval("{ f = print, none = json.null }")
    assert (callable(record["f"]), record["none"]) == (True, None)


def test_a_path_comes_back_as_it_went(start):
    sandbox = start()
    assert sandbox.execute("return { ... }", Path("/a/b"), returns=list[Path]) == [Path("/a/b")]
    with pytest.raises(ConversionError, match="expected `Path`"):
        sandbox.eval("1", returns=Path)


@dataclass
class Witness:
    def __post_init__(self):
        self.thread = threading.current_thread()


@pytest.mark.parametrize(("count", "is_on_the_loop"), [(2, True), (20_000, False)])
def test_a_large_result_is_not_built_on_the_event_loop(count, is_on_the_loop):
    source = "function many(n) local t = {} for i = 1, n do t[i] = {} end return t end"
    config, typed = {"supervisor.handles": True}, {"returns": list[Witness]}

    async def main():
        async with (
            AsyncSandbox(templates.minimal, config, source=source) as sandbox,
            AsyncPool(templates.minimal, source=source, size=1) as pool,
        ):
            return [
                await sandbox.call("many", count, **typed),
                await sandbox.eval("many(...)", count, **typed),
                await (await sandbox.eval("many"))(count, **typed),
                await pool.run("return many(...)", count, **typed),
                *[result async for result in sandbox.map("many", [count, count], **typed)],
                *[result async for result in pool.map("many", [count], **typed)],
            ]

    found = [(len(result), result[0].thread is threading.current_thread()) for result in asyncio.run(main())]
    assert found == [(count, is_on_the_loop)] * 7
