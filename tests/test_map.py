"""`map` and pools, blocking and asyncio."""

import asyncio
import io
import itertools
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from support import BACKTRACK, SPIN, wait_until, write

from supervisor import (
    AsyncPool,
    AsyncSandbox,
    ConfigError,
    ConversionError,
    LimitExceeded,
    LuaError,
    Pool,
    Sandbox,
    SandboxCrashed,
    SandboxError,
    SandboxTerminated,
    templates,
)

SOURCE = f"""
function f(x)
    if x == "error" then error("bad item") elseif x == "function" then return f end
    if x == "spin" then {SPIN} elseif x == "stall" then {BACKTRACK} elseif x == "exit" then os.exit(9) end
    return x
end
function noted(x) note(x) return f(x) end
"""


def drain(results):
    """The results, and the exception that ended them."""
    got = []
    try:
        for result in results:
            got.append(result)
    except Exception as error:
        return got, error
    return got, None


@pytest.fixture(params=[Sandbox, Pool, AsyncSandbox, AsyncPool])
def mapper(request):
    """Runs a map through each of the four classes, and gives what `drain` does."""

    async def run_async(holder, *args, **options):
        got = []
        async with holder:
            try:
                async for result in holder.map(*args, **options):
                    got.append(result)
            except Exception as error:
                return got, error
        return got, None

    def mapper(name, items, functions=None, config=None, **options):
        holder = request.param(templates.unprotected, config, source=SOURCE, functions=functions)
        if request.param in (AsyncSandbox, AsyncPool):
            return asyncio.run(run_async(holder, name, items, **options))
        with holder:
            return drain(holder.map(name, items, **options))

    mapper.is_pool = request.param in (Pool, AsyncPool)
    return mapper


@pytest.mark.parametrize("kind", [list, iter])
def test_results_come_in_order(mapper, kind):
    items = [*range(-3000, 3000), None, 1.5, "é", {"a": [None]}, [], 2**62] * 2
    assert mapper("f", kind(items)) == (items, None)
    assert mapper("f", kind([])) == ([], None)


def test_every_engine_streams_every_kind_of_result(start, lua):
    items = [0, 1, -1, 2**32 - 1, 2**32, 65536, 0.5, True, None, "x", [1]]
    assert list(start(lua=lua, source=SOURCE).map("f", items)) == items


def test_large_items_never_deadlock(mapper):
    items = ["x" * 300_000] * 20
    assert mapper("f", items) == (items, None)


def test_a_generator_may_reuse_its_object_and_may_fail(mapper):
    def rows():
        row = {}
        for row["n"] in range(50):
            yield row
        raise KeyError("the source")

    got, error = mapper("f", rows())
    assert (got, type(error)) == ([{"n": n} for n in range(50)], KeyError)


@pytest.mark.parametrize(("item", "kind"), [("error", LuaError), ("function", ConversionError), (1j, ConversionError)])
def test_a_failing_item_is_raised_or_returned_with_its_index(mapper, item, kind):
    items = [*range(700), item, 701]
    got, error = mapper("f", items)
    assert (got, type(error), error.index) == (items[:700], kind, 700)
    got, error = mapper("f", items, return_exceptions=True)
    assert (len(got), type(got[700]), got[700].index, got[701], error) == (702, kind, 700, 701, None)


@pytest.mark.parametrize(
    ("item", "kind"), [("spin", LimitExceeded), ("stall", LimitExceeded), ("exit", SandboxCrashed)]
)
def test_the_results_before_a_death_are_delivered(mapper, item, kind):
    got, error = mapper("f", [*range(3000), item, 1], config={"time_limit": 0.5})
    assert (got, type(error), error.index) == (list(range(3000)), kind, 3000)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGSEGV])
def test_a_child_that_is_killed_loses_no_earlier_outcome(start, number):
    functions = {"die": lambda: os.kill(sandbox.pid, number)}
    source = "function g(n) if n == 900 then die() elseif n % 100 == 0 then error('x') end return n, 'two' end"
    sandbox = start(source=source, functions=functions)
    got, error = drain(sandbox.map("g", range(1000), return_exceptions=True))
    assert [getattr(result, "message", result) for result in got] == [
        (n, "two") if n % 100 else "script:1: x" for n in range(900)
    ]
    assert (error.index, error.signal) == (900, number)


def test_a_batch_makes_no_write_for_each_item(start):
    sandbox = start(source=SOURCE)
    before = psutil.Process().io_counters().read_chars
    assert sum(sandbox.map("f", range(20_000))) == sum(range(20_000))
    assert psutil.Process().io_counters().read_chars - before < 5000  # the results came by the shared page


def test_each_items_error_has_its_own_cause(start):
    sandbox = start(functions={"find": {}.__getitem__})
    errors = list(sandbox.map("find", "abc", return_exceptions=True)) + list(
        sandbox.map("find", ["d", "e"], return_exceptions=True)
    )
    assert [error.__cause__.args[0] for error in errors] == list("abcde")


def test_a_pool_goes_on_after_a_death_and_runs_no_item_twice(mapper):
    items, ran = [*range(300), "spin", "exit", *range(300, 600), "spin"], []
    got, error = mapper("noted", items, functions={"note": ran.append}, return_exceptions=True)
    if mapper.is_pool:
        assert [getattr(result, "index", "") for result in got if isinstance(result, SandboxError)] == [300, 301, 602]
        assert [result for result in got if isinstance(result, int)] == list(range(600))
        assert (sorted(map(str, ran)), error) == (sorted(map(str, items)), None)
    else:
        assert (got, error.index, ran) == (items[:300], 300, items[:301])


@pytest.mark.parametrize("before", [2, 100])
def test_a_large_item_is_charged_its_own_memory(mapper, before):
    got, error = mapper("type", [*["a"] * before, "x" * (8 << 20), "b"], config={"memory_limit": "1MiB"})
    assert (got, error.limit, error.index) == (["string"] * before, "memory_limit", before)


def test_a_pool_reads_its_script_once(tmp_path):
    with Pool(templates.minimal, size=1, script=write(tmp_path / "s.lua", "n = 1")) as pool:
        (tmp_path / "s.lua").unlink()
        assert [pool.run("return n") for _ in range(3)] == [1, 1, 1]


@pytest.mark.parametrize("kind", [Pool, AsyncPool])
def test_a_pool_does_not_see_later_changes_to_its_template(kind):
    parent, data, note, numbers = templates.new(templates.restricted), {"list": [1]}, ["old"], itertools.count()
    data["self"] = data
    parent.sets.update(data=data, value=templates.Lua("1"), number=templates.per_env(numbers.__next__))
    template, functions = templates.new(parent), {"f": lambda: 1}
    template.special = lambda env: env.update(note=note[0])
    code = "return number, { #data.self.list, value, f(), note, type(string), added or false }"

    def change():
        data["list"].append(2)
        parent.sets["value"].source = "2"
        parent.keeps.discard("string")
        template.sets["added"], functions["f"], note[0] = True, lambda: 2, "new"

    async def use(pool):
        async with pool:
            change()
            return [await pool.run(code) for _ in range(3)]

    pool = kind(template, size=1, functions=functions)
    if kind is Pool:
        with pool:
            change()
            results = [pool.run(code) for _ in range(3)]
    else:
        results = asyncio.run(use(pool))
    assert [seen for _, seen in results] == [[1, 1, 1, "old", "table", False]] * 3
    assert len({number for number, _ in results}) == 3


def test_each_item_has_its_own_time(start):
    sandbox = start(
        time_limit=0.3,
        instruction_limit=0,
        source="function f() local t = os.clock() repeat until os.clock() > t + 0.05 return 1 end",
    )
    assert sum(sandbox.map("f", [0] * 12)) == 12


def test_map_is_lazy_and_leaves_the_sandbox_free(start):
    sandbox, source = start(source=SOURCE), itertools.count()
    results = sandbox.map("f", source)
    assert next(source) == 0
    assert [sandbox.call("f", result) for result in itertools.islice(results, 5000)] == list(range(1, 5001))
    assert next(source) < 5000 + 2100


def test_large_results_do_not_pile_up(start):
    sandbox = start(source="n = 0 function f() n = n + 1 return ('x'):rep(500000) end")
    next(sandbox.map("f", [0] * 1000))
    assert sandbox.eval("n") <= 3


def test_map_from_inside_a_host_function(start, lua):
    sandbox = start(lua=lua, source=SOURCE, functions={"inner": lambda n: list(sandbox.map("f", range(n)))})
    sandbox.execute("function outer(n) return coroutine.wrap(function() return inner(n) end)() end")
    assert list(sandbox.map("outer", [1, 3])) == [[0], [0, 1, 2]]


def test_each_use_of_a_pool_gets_a_child_of_its_own():
    output = io.BytesIO()
    with Pool(templates.restricted, size=2, source="n = 10") as pool:
        assert [pool.run("n = n + ... output(n) return n", 1, output=output) for _ in range(5)] == [11] * 5
        with pytest.raises(LimitExceeded):
            pool.run(SPIN)
        with pool.sandbox() as first, pool.sandbox() as second, pool.sandbox() as third:
            assert len({first.pid, second.pid, third.pid}) == 3
        assert (first.alive, output.getvalue()) == (False, b"11" * 5)
    with pytest.raises(SandboxTerminated, match="pool is closed"):
        pool.run("")


def test_a_pool_keeps_children_started_and_replaces_dead_ones():
    started = []
    with Pool(templates.minimal, size=3, source="hello()", functions={"hello": lambda: started.append(1)}) as pool:
        assert len(started) == 3
        for sandbox in [session.child for session in pool._stock._ready]:
            os.kill(sandbox.pid, signal.SIGKILL)
            wait_until(lambda: not psutil.pid_exists(sandbox.pid))  # noqa: B023
        assert pool.run("return 1") == 1
        wait_until(lambda: len(pool._stock._ready) == 3)


def test_a_pool_uses_its_children_at_once():
    barrier = threading.Barrier(3)
    with Pool(templates.minimal, size=3, functions={"meet": lambda _: barrier.wait(10)}) as pool:
        assert sorted(pool.map("meet", [0, 0, 0])) == [0, 1, 2]


def test_threads_can_share_a_pool():
    with Pool(templates.minimal, size=2, source=SOURCE) as pool, ThreadPoolExecutor(6) as threads:
        results = threads.map(lambda n: pool.run("return ...", n) + sum(pool.map("f", range(n))), range(30))
        assert list(results) == [n * (n + 1) // 2 for n in range(30)]


def test_a_pool_that_cannot_start_says_so():
    with pytest.raises(LuaError, match="broken"):
        Pool(templates.minimal, source="error('broken')")
    with pytest.raises(ConfigError, match="size"):
        Pool(templates.minimal, size=0)


@pytest.mark.parametrize("filler", [1, 0.5])
@pytest.mark.parametrize(("lua", "odd"), [("5.4", 2**63), ("5.4", 2**64), ("5.1", 2**53 + 1), ("5.1", -(2**53) - 1)])
def test_an_integer_that_does_not_fit_is_found_in_a_column_of_numbers(start, lua, odd, filler):
    sandbox = start(lua=lua, source="function same(n) return n end")
    *results, error = sandbox.map("same", [*[filler] * 300, odd], return_exceptions=True)
    assert (results, type(error)) == ([filler] * 300, ConversionError)
