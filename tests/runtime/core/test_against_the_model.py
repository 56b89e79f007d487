"""The core's conversions, and the host's quick ways, against the plain Python of data/."""

import collections
import datetime
import decimal
import enum
import math
import random
from importlib import import_module

import msgspec
import pytest
from support import FUZZ_FACTOR, INTEGER_ENGINES

from supervisor import ConversionError, LuaError, SandboxCrashed, ipc, templates
from supervisor.data.bridge import Bridge
from supervisor.data.values import Budget, Packer
from supervisor.host.encoding import Encoder

LIMIT = 1500
TEXTS = [b"", b"a", b"key", b"\0", "é€😀".encode(), b"x" * 17, "é".encode() * 100, b"\xff" * 200, b"12345678\x80"]
TEXTS += [b"\xc0\x80", b"\xe0\x9f\xbf", b"\xed\xa0\x80", b"\xed\x9f\xbf", b"\xf0\x8f\xbf\xbf", b"\xf4\x90\x80\x80"]
NUMBERS = [0, 1, 2, 3, -1, -32, -33, 127, 128, 2**31, -(2**31) - 1, 2**53, 0.5, -0.0, 2.0, 1e300, 2.0**63, -(2.0**63)]

# Changes the value that it is given, and returns what is to be converted. Each step is { table, key, value }: tables
# are numbered as they are met or made, and a value is a scalar or { kind, number }.
CHANGE = b"""
function change(value, steps)
  local tables = { type(value) == "table" and value or {}, {}, {}, {} }
  for index = 1, 3 do
    if type(tables[1][index]) == "table" then tables[index + 1] = tables[1][index] end
  end
  local others = { ["function"] = change, coroutine = coroutine.create(function() end) }
  local function real(item)
    if type(item) ~= "table" then return item end
    return item[1] == "table" and tables[item[2]] or others[item[1]]
  end
  for _, step in ipairs(steps) do tables[step[1]][real(step[2])] = real(step[3]) end
  return #steps > 0 and tables[1] or value
end
"""


def scalar(rng):
    return rng.choice([rng.choice(TEXTS), rng.choice(NUMBERS), rng.randbytes(rng.randrange(5)), rng.random() < 0.5])


def plain(rng, depth=0):
    kind = rng.randrange(4) if depth < 5 else 0
    if kind == 2:
        return [plain(rng, depth + 1) if rng.random() < 0.8 else None for _ in range(rng.randrange(5))]
    if kind == 3:
        keys = [rng.choice([*TEXTS, 1, 2, 3, 0.5]) for _ in range(rng.randrange(5))]
        return {key: plain(rng, depth + 1) if rng.random() < 0.9 else None for key in keys}
    return scalar(rng)


def step(rng):
    def odd(chance):
        if rng.random() < chance:
            return rng.choice([[b"table", rng.randint(1, 4)]] * 4 + [[b"function"], [b"coroutine"], [b"nil"]])
        return rng.choice([scalar(rng), rng.randint(1, 6)])

    key = odd(0.03)
    return [rng.randint(1, 4), key if key != [b"nil"] else 1, odd(0.4)]


def outcome(action, *args):
    """In a form that tells True from 1 and 1 from 1.0, and ignores the order of keys."""

    def canonical(value):
        if isinstance(value, dict):
            return "dict", sorted((repr(key), canonical(item)) for key, item in value.items())
        return ("list", list(map(canonical, value))) if isinstance(value, list) else ("scalar", repr(value))

    try:
        return canonical(action(*args))
    except ConversionError as error:
        return "refused", str(error)


def faults(bridge, value):
    """The model's refusals of `value`, in several orders of its entries; the core meets them in its own state's."""
    rng, refusals, entries = random.Random(0), set(), bridge.entries
    for _ in range(5000):  # the caller stops at the first that fits
        orders = {}

        def shuffled(table, orders=orders):
            found = list(entries(table))
            return [found[at] for at in orders.setdefault(repr(table), rng.sample(range(len(found)), len(found)))]

        bridge.entries = shuffled
        refusals.add(outcome(bridge.to_python, value, "result", Budget(LIMIT)))
        yield refusals
    del bridge.entries


@pytest.mark.parametrize(("binary", "nulls"), [(False, False), (True, True)])
def test_the_core_and_its_conversions_follow_the_model(start, lua, binary, nulls):
    rng, runtime = random.Random(f"{lua}{binary}"), import_module(f"lupa.{ipc.ENGINES[lua]}").LuaRuntime(encoding=None)
    runtime.execute(CHANGE)
    bridge = Bridge(runtime, runtime.eval("setmetatable({}, { __mode = 'k' })"), runtime.eval("rawequal"))
    bridge.binary, change, seen = binary, runtime.globals()[b"change"], collections.Counter()
    bridge.has_nulls, bridge.null = nulls, runtime.eval("io.stdout")  # any userdata will do
    settings = {"binary": binary, "message_limit": LIMIT, "supervisor": {"nulls": nulls}}
    sandbox = start(lua=lua, source=CHANGE, functions={"given": lambda n: case[n]}, **settings)
    for _ in range(400 * FUZZ_FACTOR):
        case = plain(rng), [step(rng) for _ in range(rng.choice([0, 1, 2, 6]))]
        try:
            packed = [Packer(LIMIT, lua in INTEGER_ENGINES).pack(part, "result") for part in case]
        except ConversionError:
            continue
        ours, value = outcome(sandbox.eval, "change(given(0), given(1))"), change(*map(bridge.to_lua, packed))
        models = outcome(bridge.to_python, value, "result", Budget(LIMIT))
        assert ours == models or (models[0] == "refused" and any(ours in known for known in faults(bridge, value))), (
            case
        )
        vars(bridge).pop("entries", None)
        seen[ours[1].rpartition(": ")[2][:12] if ours[0] == "refused" else ours[0]] += 1
    assert {"list", "dict", "scalar", "a function c", "a table that"} <= set(seen)


class Text(str):
    pass


ODD = [None, math.nan, 2**53 + 1, -(2**53) - 1, 2**63, 2**64, -(2**63), "é", "\ud800", "key", Text("t"), (1,), {1}]
ODD += [bytearray(b"b"), memoryview(b"m"), decimal.Decimal(1), datetime.date.min, enum.IntEnum("E", "A").A, "y" * 700]
ODD += [collections.OrderedDict(a=1), msgspec.Raw(b"\1"), enum.Enum("F", "A").A, list(range(40)), ["z" * 20] * 40]


@pytest.mark.parametrize("integers", [False, True])
@pytest.mark.parametrize("limit", [LIMIT, 0])
def test_the_hosts_survey_and_msgspec_follow_the_model(integers, limit):
    rng, encoder, surveyed = random.Random(limit), Encoder(limit, integers), 0

    def anything(depth):
        kind = rng.randrange(5) if depth < 4 else 0
        if kind == 3:
            return rng.choice([list, tuple])(anything(depth + 1) for _ in range(rng.randrange(5)))
        if kind == 4:
            keys = ["a", "b", "é" * 20, "key", 1, *([b"key", None, math.nan, (1,), 2**63, True] * (rng.random() < 0.2))]
            return {rng.choice(keys): anything(depth + 1) for _ in range(rng.randrange(5))}
        return rng.choice(ODD) if rng.random() < 0.15 else scalar(rng)

    def as_lua_sees(value):
        return Packer(0, True).pack(msgspec.msgpack.decode(encoder.value(value, "v")), "v")

    for _ in range(5000 * FUZZ_FACTOR):
        value = anything(0)
        assert outcome(as_lua_sees, value) == outcome(Packer(limit, integers).pack, value, "v"), value
        surveyed += encoder.if_plain([value], encoder.limit) is not None
    assert surveyed > 2500


@pytest.mark.parametrize(
    "value",
    [["x" * 10**6] * 10**5, [{"k" * 10**6: 1}] * 10**5, [[0] * 10**5] * 10**5],
    ids=["a string", "a key", "a list"],
)
def test_a_part_that_is_shared_many_times_is_refused_before_it_is_encoded(value):
    with pytest.raises(ConversionError, match="message_limit"):
        Encoder(16 << 20, True).value(value, "v")


def mangled(rng):
    data = bytearray(msgspec.msgpack.encode(plain(rng)))
    for _ in range(rng.randrange(4)):
        at = rng.randrange(len(data) + 1)
        data[at : at + rng.randrange(3)] = rng.choice(
            [rng.randbytes(1), bytes([rng.randrange(0xC0, 0xE0)]), b"\xff" * 4]
        )
    return bytes(data[: rng.choice([len(data), rng.randrange(len(data) + 1)])])


def test_fuzzed_messagepack_is_decoded_or_refused(start, lua):
    source = """
        local _, core = debug.getupvalue(host, 1)
        function decodes(text) return (pcall(core.decode, text)) end
    """
    rng, sandbox = random.Random(lua), start(templates.unprotected, lua=lua, source=source, functions={"host": id})
    texts = [b"\x91" * 100_000, b"\xdd\x7f\xff\xff\xff", b"\x81\xc0\1", b"\x81\xcb" + b"\xff" * 8 + b"\1", b""]
    assert list(sandbox.map("decodes", texts)) == [False] * len(texts)
    assert set(sandbox.map("decodes", (mangled(rng) for _ in range(3000 * FUZZ_FACTOR)))) == {False, True}


def test_fuzzed_requests_are_served_or_end_the_child_cleanly(start, lua):
    rng, session, endings = random.Random(lua), None, set()
    for _ in range(40 * FUZZ_FACTOR):
        if session is None or session.is_over:
            session = start(lua=lua)._session
        args = msgspec.Raw(rng.choice([b"", b"\x91", b"\x92\1"]) + mangled(rng))
        try:
            session.exchange(rng.choice([ipc.Call("type", args), ipc.Execute(False, b"", b"=", args)]))
        except (LuaError, SandboxCrashed) as error:
            endings.add(str(error).rpartition(": ")[2])
    assert "a malformed message" in endings
    assert all("malformed" in ending or "bad argument" in ending for ending in endings), endings
