"""A block of lines in a child: each message on its own budget, and what a call that fails leaves behind."""

import random

import pytest
from plugins import Bench
from support import SPIN

from supervisor import LimitExceeded
from supervisor.daemon.chunks import Block

ECHO = "function process_message(m) inject_message(m) return 0 end"


def test_each_message_has_its_own_instructions_and_the_one_that_dies_is_known(lua):
    source = f"function process_message(m) for i = 1, 2000 do end if m.spin then {SPIN} end return 0 end"
    with Bench(source, lua, instruction_limit=10_000) as plugin:
        assert (plugin.values(*[{}] * 100), plugin.matched) == ([], 100)
        with pytest.raises(LimitExceeded) as caught:
            plugin.process(Block.of([b"{}", b"", b"oops", b'{"spin": true}', b"{}"]))
    assert (caught.value.limit, caught.value.index) == ("instruction_limit", 3)


def test_a_matcher_that_takes_too_long_is_blamed_on_its_message():
    with Bench(ECHO, wanted="a =~ '.-.-.-.-.-x'", time_limit=0.3) as plugin, pytest.raises(LimitExceeded) as caught:
        plugin.process(Block.of([b'{"a": "y"}', b'{"a": "%s"}' % (b"y" * 5000)]))
    assert (caught.value.limit, caught.value.index) == ("time_limit", 1)


def test_a_line_may_hold_line_ends_or_be_larger_than_the_page():
    large = {"a": "x" * 1_500_000}
    with Bench(ECHO, input_limit=0, output_limit=0) as plugin:
        assert plugin.values(b'{\n"a": "\n"}\n', b"\n", large, b"{}") == [{"a": "\n"}, large, {}]


def test_without_a_page_a_block_goes_a_line_at_a_time():
    with Bench(ECHO) as plugin:
        plugin._session.child._page, page = None, plugin._session.child.page
        assert (plugin.values({"n": 1}, {"n": 2}), page is None) == ([{"n": 1}, {"n": 2}], False)


def test_a_call_that_raises_leaves_no_line_though_some_had_reached_the_host():
    source = """function process_message(m)
        for i = 1, m.count do inject_message({ text = ("x"):rep(60000), n = m.n }) end
        assert(m.n ~= 2)
        return 0
    end"""
    with Bench(source) as plugin:
        lines = plugin.run(*({"n": n, "count": count} for n, count in enumerate([1, 20, 40, 1])))
    assert ([line[5:6] for line in lines], list(plugin.reasons)) == ([b"0", *[b"1"] * 20, b"3"], [2])


def test_one_call_may_inject_only_so_much_and_needs_no_room_for_it():
    source = "local m = { ('x'):rep(500000), n = 1 } function process_message() while true do inject_message(m) end end"
    with Bench(source, inject_limit=0, memory_limit="1MiB", output_limit="1MiB", message_limit="1MiB") as plugin:
        assert (plugin.run({}), plugin.reasons) == ([], {0: "p.lua:1: one call may inject at most 67108864 bytes"})


@pytest.mark.parametrize("harm", ["output('b')", "inject_payload() output('b')", "print() output('bcd')", ""])
def test_a_call_that_raises_leaves_the_payload_as_it_found_it(harm):
    source = f"""function process_message(m)
        if m.n == 1 then add_to_payload("aa") elseif m.n == 2 then {harm} error("x") else inject_payload() end
        return 0
    end"""
    with Bench(source) as plugin:
        assert [b'"Payload":"aa"' in line for line in plugin.run({"n": 1}, {"n": 2}, {"n": 3})] == [True]


def test_only_the_callbacks_may_inject_and_a_payloads_labels_are_bounded():
    source = """early = select(2, pcall(inject_message, {}))
        function process_message(m) inject_payload(m.kind) return 0 end"""
    with Bench(source) as plugin:
        assert len(plugin.run({"kind": "é" * 255}, {"kind": "é" * 256})) == 1
        assert plugin.reasons == {1: "p.lua:2: a payload's type and name must be strings of at most 255 characters"}
        assert plugin.sandbox.eval("early") == "messages can be injected only from process_message and timer_event"


def test_a_bad_argument_of_inject_payload_has_its_own_number():
    with Bench("function process_message() inject_payload('txt', '', 'a', {}) end") as plugin:
        assert plugin.run({}) == []
    assert plugin.reasons == {0: "p.lua:1: bad argument #4 to 'inject_payload' (unsupported type)"}


def test_the_operator_can_take_a_part_of_the_api_away():
    with Bench(ECHO, remove_entries={"": ["inject_message"]}) as plugin:
        assert (plugin.run({}), "inject_message" in plugin.reasons[0]) == ([], True)


def test_each_message_has_its_own_call_cpu_limit():
    source = (
        "require 'os' function process_message(m) local t = os.clock() repeat until os.clock() > t + m.s return 0 end"
    )
    with Bench(source, instruction_limit=0, supervisor={"call_cpu_limit": 0.1}) as plugin:
        assert plugin.values(*[{"s": 0.02}] * 10) == []
        with pytest.raises(LimitExceeded) as caught:
            plugin.process(Block.of([b'{"s": 0}', b'{"s": 3}']))
    assert (caught.value.limit, caught.value.index) == ("call_cpu_limit", 1)


def test_keys_are_right_whatever_the_message_before_had(lua):
    rng = random.Random(0)
    keys = ["", "a", "b", "ab", "ba", "a\0", "k" * 28, "k" * 27 + "j", "k" * 29, *map(str, range(100, 140))]

    def message(depth):
        chosen = rng.sample(keys, rng.choice([1, 2, 3, 45]))
        return {key: message(depth - 1) if depth and rng.random() < 0.1 else rng.randrange(9) for key in chosen}

    messages = [each for _ in range(150) for each in [message(2)] * rng.randrange(1, 3)]
    with Bench(ECHO, lua=lua) as plugin:
        assert plugin.values(*messages) == messages


@pytest.mark.parametrize("messages", [1, 5000], ids=["at once", "bit by bit"])
def test_garbage_does_not_count_once_a_plugin_has_grown(messages):
    source = """require "string" live = {}
    function process_message(m)
        for i = 1, m.keep do live[#live + 1] = ("y"):rep(1000) .. i end
        local held = {}  -- long enough to count as old
        for i = 1, m.waste do held[i % 3] = ("x"):rep(300000) .. i end
        return 0
    end"""
    with Bench(source, instruction_limit=10**8) as plugin:
        plugin.values(
            *[{"keep": 5000 // messages, "waste": 0}] * (messages - 1), {"keep": 5000 // messages, "waste": 99}
        )
        assert plugin.sandbox.eval("#live, collectgarbage('incremental')") == (5000, "incremental")


def test_a_small_plugin_has_the_generational_collector():
    with Bench(ECHO) as plugin:
        plugin.values(*[{"a": [n]} for n in range(5000)])
        assert plugin.sandbox.eval("collectgarbage('incremental')") == "generational"
