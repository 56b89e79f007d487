import random
import shutil

import pytest
from support import FUZZ_FACTOR, INTEGER_ENGINES, ROOT, SPIN, write

from supervisor import LimitExceeded, Sandbox, StateError, templates
from supervisor.data import stateformat


@pytest.fixture
def restart(start, tmp_path, lua):
    """Runs `source` and then `later`, closes, and starts again from the state file."""

    def restart(source, later="", new_source=None, template=templates.protected, **settings):
        first = start(template, lua=lua, source=source, state_file=tmp_path / "state", **settings)
        first.execute(later)
        first.close()
        return start(
            template,
            lua=lua,
            source=source if new_source is None else new_source,
            state_file=tmp_path / "state",
            **settings,
        )

    return restart


def test_scalars_come_back_exactly(restart, lua):
    sandbox = restart(
        "",
        r"t = { 1, 1.0, 0.1, 0/0, 1/0, -1/0, -1/math.huge, '\0\255', false, math.mininteger, [true] = 2, [0.5] = 3 }",
    )
    assert sandbox.eval("t[3], t[4] ~= t[4], t[5], t[6], 1 / t[7], t[8], t[9], t[true], t[0.5]") == (
        *(0.1, True, float("inf"), float("-inf"), float("-inf"), b"\0\xff", False, 2, 3),
    )
    if lua in INTEGER_ENGINES:
        assert sandbox.eval("math.type(t[1]), math.type(t[2]), t[10]") == ("integer", "float", -(2**63))


GRAPH = """
function build(size, edges)
    local nodes = {}
    for i = 1, size do nodes[i] = {} end
    local function value(v) return type(v) == "table" and nodes[v[1]] or v end
    for _, edge in ipairs(edges) do nodes[edge[1]][value(edge[2])] = value(edge[3]) end
    return nodes
end
function equal(a, b)
    local twin = {}
    for i in ipairs(a) do twin[a[i]] = b[i] end
    local function other(v) return twin[v] or v end
    for i in ipairs(a) do
        local count = 0
        for key, value in pairs(a[i]) do
            count = count + 1
            if b[i][other(key)] ~= other(value) then return false end
        end
        for _ in pairs(b[i]) do count = count - 1 end
        if count ~= 0 then return false end
    end
    return #a == #b
end
"""


@pytest.mark.parametrize("seed", range(8))
def test_random_graphs_round_trip(start, tmp_path, lua, seed):
    rng = random.Random(seed)

    def graph():
        size = rng.randint(1, 40)
        pick = [
            lambda: [rng.randint(1, size)],
            lambda: rng.randint(-2, 9),
            rng.random,
            lambda: rng.randbytes(rng.randrange(3)),
            lambda: rng.random() < 0.5,
        ]
        return size, [[rng.randint(1, size), rng.choice(pick)(), rng.choice(pick)()] for _ in range(rng.randrange(300))]

    saved = graph()
    first = start(lua=lua, source=GRAPH, state_file=tmp_path / "state")
    first.execute("nodes = build(...)", *saved)
    first.close()
    second, third = start(lua=lua, source=GRAPH, state_file=tmp_path / "state"), start(lua=lua, source=GRAPH)
    third.execute("nodes = build(...)", *graph())  # another graph in its place, to be replaced in place
    third.restore(second.snapshot())
    assert [sandbox.eval("equal(nodes, build(...))", *saved) for sandbox in (second, third)] == [True, True]


def test_globals_are_replaced_removed_or_left(restart):
    sandbox = restart("kept, gone = 1, 1", "kept, gone, late = 2, nil, 3", "kept, gone, new = 1, 1, 4")
    assert sandbox.eval("kept, gone, late, new") == (2, None, 3, 4)
    sandbox.close()
    assert restart("kept, gone = 1, 1").eval("gone") is None


def test_tables_are_replaced_in_place(restart):
    source = """
        stats = setmetatable({ inner = { n = 0, stale = true }, fresh = 1 }, { __call = function() return "call" end })
        local alias, inner = stats, stats.inner
        function stats.read() return alias.added, inner.n, inner.stale, alias.fresh, alias() end
    """
    sandbox = restart(source, "stats.added, stats.inner.n, stats.inner.stale, stats.fresh = 5, 6, nil, nil")
    assert sandbox.call("stats.read") == (5, 6, None, None, "call")


def test_a_variable_that_moved_on_does_not_swap_two_tables(restart):
    source = """
        local function mode(name) return { name = name, run = function() return name end } end
        a, b, M = mode("a"), mode("b"), { x = mode("x"), y = mode("y") }
        current, previous, M.now = a, b, M.x
    """
    sandbox = restart(source, "current, previous, M.now = b, a, M.y")
    assert sandbox.eval("a.run(), b.run(), current == b, previous == a, M.now == M.y, M.y.run()") == (
        "a",
        "b",
        True,
        True,
        True,
        "y",
    )


def test_nor_does_one_that_is_nested_or_points_into_a_module(restart, tmp_path):
    modes = "{ idle = { name = 'idle' }, busy = { name = 'busy', run = function() return 'ran' end } }"
    write(tmp_path / "modes.lua", f"return {modes}")
    source = f"M = {{ states = {modes} }} M.now = M.states.idle a, b = require('modes').idle, require('modes').idle"
    later = "M.now, a, b = M.states.busy, require('modes').busy, { name = 'own' }"
    sandbox = restart(source, later, path=f"{tmp_path}/?.lua")
    assert sandbox.eval("M.now.run(), M.states.idle, a.run(), b.name, require('modes').idle") == (
        *("ran", {"name": "idle"}, "ran", "own", {"name": "idle"}),
    )


def test_metatables_are_attached_again_by_their_path(restart, tmp_path):
    write(
        tmp_path / "shapes.lua",
        "local M = { Box = {} } M.Box.__index = M.Box function M.Box:kind() return 'box' end return M",
    )
    source = "classes = { Dog = {} } classes.Dog.__index = classes.Dog function classes.Dog:say() return self.name end"
    later = "dog = setmetatable({ name = 'rex' }, classes.Dog) box = setmetatable({}, require('shapes').Box)"
    assert restart(source, later, path=f"{tmp_path}/?.lua").eval("dog:say(), box:kind()") == ("rex", "box")


def test_libraries_and_the_hosts_api_are_not_saved(restart):
    counter = iter(range(9))
    template = templates.new(templates.plugin)
    template.sets.update(id=templates.per_env(lambda: {"n": next(counter)}), counts={}, api={"f": lambda: 1})
    sandbox = restart(
        "", "require 'string' string.mine = 1 holder = { string, api, require 'math' } counts.n = 5", template=template
    )
    assert sandbox.eval("id.n, counts.n, string.mine, holder[1] == string, holder[2].f(), holder[3].pi > 3") == (
        1,
        5,
        None,
        True,
        1,
        True,
    )


def test_what_cannot_be_kept_is_logged_by_path(restart, log):
    later = "t = { f = print, jobs = { coroutine.create(function() end) }, odd = setmetatable({ n = 1 }, {}) }"
    assert restart("", later).eval("t") == {"jobs": {}, "odd": {"n": 1}}
    assert sorted(log.messages) == [
        "saving state: t.jobs[1]: a coroutine is not saved",
        "saving state: t.odd: its metatable has no name, and is not saved",
    ]


def test_a_function_as_a_key_is_an_error_and_the_old_file_stays(restart, tmp_path):
    sandbox = restart("n = 1")
    before = (tmp_path / "state").read_bytes()
    sandbox.execute("t = { inner = { [print] = 1 } }")
    for end in (sandbox.save, sandbox.close):
        with pytest.raises(StateError, match=r"^t\.inner: a function as a key"):
            end()
    assert (sandbox.alive, (tmp_path / "state").read_bytes()) == (False, before)


def test_another_version_restores_nothing_and_keeps_the_old_file(restart, start, tmp_path, log):
    sandbox = restart("n = 0", "n = 5", "_PRESERVATION_VERSION = 1 n = 0")
    assert sandbox.eval("n") == 0
    assert "_PRESERVATION_VERSION" in log.text
    old = (tmp_path / "state.previous").read_bytes()
    assert sandbox.restore(old) is False
    sandbox.close()
    assert start(state_file=tmp_path / "state.previous").eval("n") == 5


def test_lists_are_remembered_and_strings_stored_once(start, lua):
    first, second = start(lua=lua), start(lua=lua)
    first.execute("lists = ... many = {} for i = 1, 1000 do many[i] = ('x'):rep(1000) end", [[], [None, 1, None], {}])
    data = first.snapshot()
    assert (len(data) < 12_000, second.restore(data), second.eval("lists, #many")) == (
        True,
        True,
        ([[], [None, 1, None], {}], 1000),
    )


def test_saving_disturbs_nothing_and_runs_no_code(start, lua):
    source = """
        local function trap() touched = true end
        Class = { __index = trap, __pairs = trap, __len = trap, __eq = trap, __tostring = trap, __newindex = trap }
        object = setmetatable({}, Class)
        output("pending")
        setmetatable({}, { __gc = trap })
    """
    sandbox = start(lua=lua, source=source)
    assert sandbox.restore(sandbox.snapshot())
    assert (sandbox.read_output(), sandbox.eval("touched")) == (b"pending", None)


def test_saving_from_a_host_function_earns_the_script_no_time(start):
    sandbox = start(instruction_limit=0, time_limit=0.2, functions={"checkpoint": lambda: sandbox.snapshot() and None})
    with pytest.raises(LimitExceeded, match="time_limit"):
        sandbox.execute("local t = os.clock() checkpoint() repeat until os.clock() > t + 3")


def test_a_host_function_can_take_a_snapshot(start, lua):
    taken = []
    sandbox, other = start(lua=lua, functions={"checkpoint": lambda: taken.append(sandbox.snapshot())}), start(lua=lua)
    with pytest.raises(LimitExceeded, match="instruction_limit"):
        sandbox.execute(f"n = 1 coroutine.wrap(checkpoint)() {SPIN}")
    assert (other.restore(taken[0]), other.eval("n")) == (True, 1)


@pytest.mark.parametrize(
    "filler",
    [
        "{ i, i, i }",
        "{ 1, 2, 3, x = 1 }",
        "{ [1] = 1, [2] = 1, [4] = 1, [8] = 1, [16] = 1, [32] = 1 }",
        "{ name = 'n' .. i }",
        "('x'):rep(200) .. i",
    ],
)
def test_a_heap_at_99_percent_of_the_limit(restart, filler):
    limit = 2 << 20
    source = f"""
        require "string"
        collectgarbage()
        local base = collectgarbage("count")
        function fill(target)
            for i = 1, 1e9 do
                chain = {{ chain, {filler} }}
                if collectgarbage("count") - base > target then collectgarbage() end
                if collectgarbage("count") - base > target then
                    size, full = i, collectgarbage("count") - base
                    return
                end
            end
        end
    """
    sandbox = restart(
        source, f"fill({limit * 0.991 / 1024})", template=templates.plugin, memory_limit=limit, instruction_limit=0
    )
    assert sandbox.eval("full") * 1024 > 0.99 * limit
    assert sandbox.execute("local n, link = 0, chain while link do n, link = n + 1, link[1] end return n == size")


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
def test_a_million_values_and_a_list_100000_deep(restart):
    later = "big = {} for i = 1, 1e6 do big[i] = i end for i = 1, 1e5 do chain = { next = chain } end"
    sandbox = restart("", later, memory_limit="64MiB", instruction_limit=0)
    assert sandbox.execute("local n = 0 while chain do n, chain = n + 1, chain.next end return n, #big, big[1e6]") == (
        10**5,
        10**6,
        10**6,
    )


def test_a_state_that_does_not_fit_is_left_as_it_is(start, tmp_path):
    start(source="big = ('x'):rep(3e6)", state_file=tmp_path / "state").close()
    with pytest.raises(LimitExceeded, match="memory_limit"):
        start(memory_limit="1MiB", state_file=tmp_path / "state")
    assert start(state_file=tmp_path / "state").eval("#big") == 3_000_000


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
def test_fuzzed_state_is_restored_or_refused(start, lua):
    rng, outcomes = random.Random(1), set()
    source = "C = {} t = { 1, 'a', { string, -0.5 }, setmetatable({}, C), read_config('list') } t.t = t"
    sandbox = start(lua=lua, source=source, list=[1])
    ((kinds, values),) = stateformat.chunks(sandbox.snapshot()[stateformat.HEADER_SIZE :])
    for _ in range(400 * FUZZ_FACTOR):
        tokens = list(zip(kinds, values, strict=True))
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(tokens))
            odd = (
                rng.choice(b"erstvz?"),
                rng.choice([0, 1, 5, -1, 2**62, 2**64 - 1, True, float("nan"), b"", b"string"]),
            )
            tokens[at : at + rng.randrange(2)] = [rng.choice([odd, rng.choice(tokens), (tokens[at][0], odd[1])])]
        payload = bytearray(stateformat.encode_chunk(bytes(kind for kind, _ in tokens), [value for _, value in tokens]))
        if rng.random() < 0.2:
            payload[rng.randrange(len(payload))] = rng.randrange(256)
        try:
            outcomes.add(sandbox.restore(stateformat.seal(bytes(payload))))
            stateformat.read_tables(bytes(payload))
        except StateError:
            outcomes.add("refused")
    assert (outcomes >= {True, "refused"}, sandbox.alive) == (True, True)


def test_a_file_of_lua_sandbox_is_imported(start, lua, tmp_path):
    text = "if _PRESERVATION_VERSION and _PRESERVATION_VERSION ~= 2 then return end\n"
    text += '_G["t"] = {}\n_G["t"]["n"] = 7\n_G["u"] = _G["t"]\n_G["x"] = 1/0\n'
    path = write(tmp_path / "state", text)
    source = "t = { n = 0 } local alias = t function read() return alias.n end"
    assert start(templates.plugin, lua=lua, source=source).restore(text.encode()) is False
    for _ in range(2):
        with Sandbox(
            templates.plugin, {"lua": lua}, source=f"_PRESERVATION_VERSION = 2 {source}", state_file=path
        ) as sandbox:
            assert sandbox.eval("read(), u == t, x") == (7, True, float("inf"))
    assert path.read_bytes().startswith(stateformat.MAGIC)


def test_the_version_1_fixture_opens(start, lua, tmp_path):
    path = shutil.copy(ROOT / "tests/fixtures/state-v1", tmp_path)
    sandbox = start(lua=lua, script=ROOT / "tests/fixtures/state-v1.lua", state_file=path)
    assert sandbox.eval(
        "count, gone, text, list, account:balance(), graph.self == graph, graph[graph], graph.library == math"
    ) == (*(42, None, b"\0\xff", [None, 1.5, None], 10, True, "key", True),)
