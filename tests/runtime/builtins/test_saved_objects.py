"""Circular buffers, sketches and `json.null` in saved state."""

import pytest
from support import ROOT, luasup

from supervisor import StateError, templates
from supervisor.data import stateformat

FIXTURE = ROOT / "tests/fixtures/state-objects-v1"
REQUIRES = "require 'circular_buffer' require 'hyperloglog' json = require 'json' "
FILL = """
    cb, data = circular_buffer.new(3, 2, 60), { seen = hyperloglog.new(), list = { json.null, 1 }, [json.null] = 2 }
    data.again = cb
    cb:set_header(2, "Peak", "B", "max")
    cb:add(1700000040e9, 1, 1 / 3) cb:set(1700000100e9, 2, 7) cb:annotate(1700000100e9, 2, "alert", "high")
    cb:format("cbufd")
    for n = 1, 100 do data.seen:add("key " .. n) end
"""
LOOK = """
    output(cb) output(cb:format "cbuf")
    return cb:get(1700000040e9, 1), cb:set(1700000100e9, 2, 6), data.again == cb, data.seen:count(),
        data.list[1] == require "json".null, data[require "json".null]
"""
FACTS = (1 / 3, 7, True, 100, True, 2)


def look(sandbox):
    return sandbox.execute(LOOK), sandbox.read_output()


@pytest.fixture
def saved(start):
    sandbox = start(templates.plugin, source=REQUIRES + FILL)
    return sandbox.snapshot(), look(sandbox)


@pytest.mark.parametrize("source", ["", REQUIRES, REQUIRES + "cb, data = circular_buffer.new(9, 9, 9), { seen = {} }"])
def test_objects_come_back_on_any_engine(start, lua, saved, source, log):
    state, (facts, shown) = saved
    sandbox = start(templates.plugin, lua=lua, source=source)
    sandbox.restore(state)
    sandbox.restore(sandbox.snapshot())
    assert (facts, look(sandbox), log.messages) == (FACTS, (facts, shown), [])
    assert b'"text":"high"}]}\n1700000040\t0.33333333\tnan\n1700000100\tnan\t7\n' in shown


def test_the_fixture_opens(start, saved):
    sandbox = start(templates.plugin)
    sandbox.restore(FIXTURE.read_bytes())
    assert look(sandbox) == saved[1]
    assert {"cb = <circular_buffer>", "data.again = <circular_buffer>", "data.list[1] = <json.null>"} <= set(
        luasup("state", FIXTURE).text.splitlines()
    )


def test_an_object_of_the_same_shape_is_filled_in_place(start, saved):
    source = """
        local buffer, sketch = circular_buffer.new(3, 2, 60), hyperloglog.new()
        cb, data = buffer, { seen = sketch, gone = json.null, also_gone = hyperloglog.new() }
        buffer:set_header(1, "Fresh", "count", "min") buffer:add(1800000000e9, 1, 5) sketch:add("fresh")
        function aliases() return buffer == cb, sketch == data.seen, data.gone, data.also_gone end
    """
    sandbox = start(templates.plugin, source=REQUIRES + source)
    sandbox.restore(saved[0])
    assert (look(sandbox), sandbox.call("aliases")) == (saved[1], (True, True, None, None))
    assert sandbox.eval("cb:set(1700000040e9, 1, 9)") == 9


def test_a_preloaded_module_is_not_saved(start):
    first, second = (start(templates.minimal, supervisor={"preload": ["json", "bit"]}) for _ in range(2))
    first.execute("alias, null = json, json.null")
    second.restore(first.snapshot())
    assert second.eval("alias == json, null == json.null, bit.bor(1, 2)") == (True, True, 3)


def test_the_object_of_a_disabled_module_is_left_out_with_a_notice(start, saved, log):
    sandbox = start(templates.plugin, disabled_modules=["hyperloglog"])
    sandbox.restore(saved[0])
    assert sandbox.eval("data.seen, type(cb)") == (None, "userdata")
    assert any("a hyperloglog, and that module is disabled" in message for message in log.messages)


def test_the_state_of_lua_sandbox_is_imported(start):
    text = b"""if _PRESERVATION_VERSION and _PRESERVATION_VERSION ~= 0 then return end
        if _G["cb"] == nil then _G["cb"] = circular_buffer.new(2, 1, 60) end
        _G["cb"]:set_header(1, "Errors", "count", "sum")
        _G["cb"]:fromstring("120 0 4 nan 120 1")
        _G["cb"]:annotate(1.2e+11, 1, "info", "note", true)
        if _G["seen"] == nil then _G["seen"] = hyperloglog.new() end
        _G["seen"]:fromstring("HYLL%s\\1%s")
    """ % (b"\\000" * 12, b"\\000" * 12287)
    for source in (REQUIRES, REQUIRES + "cb = circular_buffer.new(2, 1, 60)"):
        sandbox = start(templates.plugin, lua="5.1", source=source)
        sandbox.restore(text)
        facts = sandbox.eval("cb:get(120e9, 1), cb:get_delta(120e9, 1), seen:count(), (cb:get_header(1))")
        assert facts == (4, 1, 1, "Errors")


def rewritten(state, change):
    """`change` gets the notes, and each record and stand-in by its kind."""
    root, notes = stateformat.read_tables(stateformat.unseal(state)[0])
    change(
        notes, {record.get(b"kind").decode(): (record, stand_in) for stand_in, record in notes.get(b"objects").entries}
    )
    tokens, numbers = [], {}
    for queue in ([root], [notes]):
        tokens.append((b"t", 0))
        numbers[queue[0]] = len(numbers) + 1
        for table in queue:
            for value in (value for entry in table.entries for value in entry):
                if not isinstance(value, bytes | stateformat.Table):
                    tokens.append((b"v", value))
                elif value in numbers:
                    tokens.append((b"r", numbers[value]))
                else:
                    numbers[value] = len(numbers) + 1
                    tokens.append((b"s", value) if isinstance(value, bytes) else (b"t", 0))
                    queue += [] if isinstance(value, bytes) else [value]
            tokens.append((b"e", 0))
    return stateformat.seal(b"".join(stateformat.encode_chunk(kind, [value]) for kind, value in tokens))


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
def test_a_damaged_record_is_refused_and_changes_nothing(start, lua, saved):
    sandbox = start(templates.plugin, lua=lua, source=REQUIRES + "cb = circular_buffer.new(3, 2, 60)")
    for kind, key, value, text in [
        ("circular_buffer", b"version", 2, "a version that this release does not read"),
        ("json.null", b"kind", b"io", "a kind or"),
        ("circular_buffer", b"rows", 2**31 - 1, "a bad circular_buffer"),
        ("circular_buffer", b"columns", -1, "a bad circular_buffer"),
        ("circular_buffer", b"text", b"1e300 0 1 2 3 4 5 6", "a bad circular_buffer"),
        ("circular_buffer", b"headers", 5, "a bad circular_buffer"),
        ("circular_buffer", b"annotations", b"x", "a bad circular_buffer"),
        ("hyperloglog", b"text", b"HYLL", "a bad hyperloglog"),
    ]:
        damaged = rewritten(saved[0], lambda _, found: found[kind][0].entries.append((key, value)))  # noqa: B023
        with pytest.raises(StateError, match=text):
            sandbox.restore(damaged)
    assert sandbox.eval("data, cb:current_time()") == (None, 120e9)


def test_a_state_cannot_give_an_object_a_metatable_or_make_it_one(start, saved):
    def change(notes, found):
        other = stateformat.Table()
        pairs = [(stand_in, other) for _, stand_in in found.values()]
        notes.get(b"metatables").entries += [*pairs, (other, found["hyperloglog"][1])]

    sandbox = start(templates.plugin)
    sandbox.restore(rewritten(saved[0], change))
    assert (look(sandbox), sandbox.eval("getmetatable(require 'json'.null)")) == (saved[1], None)


def test_a_buffer_that_fills_the_memory_limit_comes_back(start):
    source = "cb = require 'circular_buffer'.new(600, 100, 1)"
    first, second = (start(source=source, memory_limit="1MiB") for _ in range(2))
    first.execute("for t = 0, 599 do for column = 1, 100 do cb:add(t * 1e9, column, -1 / (t + 3e200)) end end")
    second.restore(first.snapshot())
    assert second.eval("cb:get(599e9, 100), cb:get_delta(0, 1)") == (-1 / 3e200, -1 / 3e200)
