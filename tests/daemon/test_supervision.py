"""What holds on both backends."""

import random
import signal
import time
import urllib.request
from contextlib import suppress

import psutil
import pytest
from rigs import CHAIN, free_port, sandboxes_of, stop
from support import SPIN, luasup, wait_until, write

ECHO = "function process_message(message) inject_message(message) return 0 end"
COUNTER = "n = 0 function process_message() n = n + 1 inject_message({ n = n, by = VERSION }) return 0 end"


def numbered(count, first=0):
    return [{"n": n} for n in range(first, first + count)]


def test_the_plugin_api(rig):
    source = r"""
        local reused = {}
        function process_message(message)
            reused.type = read_message("Type")
            reused.x, reused.none = read_message("Fields[x]"), read_message("Fields[y]")
            reused.time = message.Timestamp > 1e18
            inject_message(reused)
            reused.type = "changed"
            add_to_payload("a", 1)
            inject_payload()
            inject_payload("csv", "name", "b\255", 2)
            return 0
        end
        function timer_event(ns, shutdown)
            inject_message({ recent = ns > 1.7e18, shutdown = shutdown, message = read_message("Type") })
        end
    """
    rig.plugin("new", source)
    rig.plugin("old", source, 'lua = "5.1"')
    rig.feed([{"Type": "t", "Timestamp": 1700000000123456789, "Fields": {"x": [1, "é"]}}])
    assert rig.once() == 0
    assert (
        rig.output("new")
        == rig.output("old")
        == [
            {"type": "t", "x": [1, "é"], "time": True},
            {"Type": "inject_payload", "Payload": "a1", "Fields": {"payload_type": "txt", "payload_name": ""}},
            {"Type": "inject_payload", "Payload": r"b\xff2", "Fields": {"payload_type": "csv", "payload_name": "name"}},
            {"recent": True, "shutdown": True},
        ]
    )


def test_statuses_errors_and_injection_limits(rig):
    source = r"""
        seen = 0
        function process_message(message)
            seen = seen + 1
            inject_message({ seen = seen })
            if message.n < 2 then add_to_payload(message.n) end
            if message.n == 1 then return -1, "soft\27[2J" end
            if message.n == 2 then add_to_payload("half") error("hard") end
            if message.n == 3 then inject_message({}) inject_message({}) end
            if message.n == 4 then inject_message({ text = ("x"):rep(200) }) end
            if message.n == 5 then return "0" end
            if message.n == 6 then inject_payload() return 1, "done\27[2J" end
            return 0
        end
    """
    rig.plugin("p", source, "inject_limit = 2\noutput_limit = 100")
    rig.feed(numbered(9))
    assert (rig.once(), rig.once()) == (0, 0)
    assert [line.get("seen", line.get("Payload")) for line in rig.output("p")] == [1, 2, 7, "01"]
    for record, n, reason in zip(
        rig.rejected("p"), (2, 3, 4, 5), ("p.lua:8: hard", "inject_limit", "output_limit", "numeric"), strict=True
    ):
        assert (record["message"], reason in record["reason"]) == (f'{{"n": {n}}}', True)
    status = rig.status("p")
    assert [status[key] for key in ("condition", "messages", "failures", "rejected", "restarts")] == [
        "stopped",
        7,
        1,
        4,
        0,
    ]
    assert min(status["lag"], status["peak_memory"], status["peak_instructions"]) > 0
    assert "\x1b" not in luasup("status", *rig.status_where).text + rig.log()


def test_bad_lines_are_rejected_with_their_position(rig):
    rig.plugin("p", ECHO, "input_limit = 100")
    long, edge = {"x": "y" * 3_000_000}, b'{"x":"%s"}\r' % (b"y" * 92)
    rig.feed(
        [
            b'\xef\xbb\xbf{"n": 1}\r',
            b"",
            b"  \r",
            b"{oops",
            b"[1]",
            b'{"a": \xff}',
            long,
            b'{"n": %s}' % (b"[" * 40),
            edge,
        ]
    )
    assert rig.once() == 0
    assert rig.output("p") == [{"n": 1}, {"x": "y" * 92}]
    records = rig.rejected("p")
    assert [record["position"].get("line", 4 + index) for index, record in enumerate(records)] == [4, 5, 6, 7, 8]
    assert ("input_limit" in records[3]["reason"], len(records[3]["message_start"])) == (True, 100)


def test_lines_format_and_the_matcher(rig):
    rig.plugin("p", ECHO, 'message_matcher = \'Payload =~ "^b" || Payload == "{"\'')
    rig.feed([b"a", b"b c\r", b"{", b"b\xe9"])
    assert rig.once("--format", "lines") == 0
    assert rig.output("p") == [{"Payload": "b c"}, {"Payload": "{"}, {"Payload": r"b\xe9"}]


def test_a_message_that_kills_twice_is_skipped_and_nothing_else_is_lost(rig):
    rig.plugin(
        "p",
        f"n = 0 function process_message(m) n = n + 1 inject_message({{ n = n }}) "
        f"if m.n % 400 == 7 then {SPIN} end return 0 end",
    )
    rig.feed(numbered(1000))
    assert rig.once() == 0
    assert rig.output("p") == numbered(997, first=1)
    assert [record["message"] for record in rig.rejected("p")] == ['{"n": 7}', '{"n": 407}', '{"n": 807}']
    assert rig.status("p")["restarts"] == 6


def test_a_plugin_that_keeps_dying_fails_alone_and_keeps_its_position(rig):
    policy = write(rig.home / "policy.toml", "[restarts]\nmost_deaths = 4")
    rig.plugin("good", ECHO)
    rig.plugin("bad", f"function process_message() {SPIN} end")
    rig.plugin("timer", f"function process_message() return 0 end function timer_event() {SPIN} end")
    rig.plugin("broken", "x = = 1")
    rig.plugin("greedy", ECHO, "memory_limit = 0")
    rig.feed(numbered(10))
    assert rig.once("--policy", policy) == 1
    conditions = {status["plugin"]: status["condition"] for status in rig.statuses()}
    assert conditions == {"good": "finished"} | dict.fromkeys(("bad", "timer", "broken", "greedy"), "failed")
    assert (rig.output("good"), rig.status("timer")["messages"], "ceiling" in rig.status("greedy")["last_error"]) == (
        numbered(10),
        10,
        True,
    )
    rig.plugin("bad", ECHO)
    rig.once("--policy", policy)
    assert (len(rig.rejected("bad")), rig.output("bad")) == (1, numbered(9, first=1))


def test_a_slow_plugin_holds_up_nobody_and_stops_in_time(rig):
    slow = "require 'os' function process_message(m) local t = os.clock() "
    slow += "repeat until os.clock() > t + 0.05 inject_message(m) return 0 end"
    rig.plugin("slow", slow, "instruction_limit = 100000000")
    rig.plugin("fast", ECHO)
    rig.feed(numbered(3000))
    daemon = rig.start()
    wait_until(lambda: len(rig.output("fast")) == 3000 and rig.output("slow"))
    assert stop(daemon, signal.SIGINT) == 0
    done = rig.output("slow")
    assert (done, len(done) < 1000, rig.status("slow")["condition"]) == (numbered(len(done)), True, "down")


def test_heavy_injection_is_committed_in_parts(rig):
    rig.plugin("p", "function process_message(m) m.text = ('x'):rep(50000) inject_message(m) return 0 end")
    rig.feed(numbered(300))
    assert rig.once() == 0
    assert [line["n"] for line in rig.output("p")] == list(range(300))


def test_state_and_position_outlast_a_stop_and_timers_tick(rig):
    rig.plugin("kept", COUNTER)
    rig.plugin("fresh", COUNTER, "preserve_data = false")
    rig.plugin(
        "clock",
        "function process_message() return 0 end function timer_event(_, last) inject_message({ last = last }) end",
        "ticker_interval = 0.05",
    )
    for total in (2, 4):
        daemon, ticks = rig.start(), len(rig.output("clock"))
        rig.feed(numbered(2))
        wait_until(lambda n=total: len(rig.output("kept")) == len(rig.output("fresh")) == n)
        wait_until(lambda n=ticks: len(rig.output("clock")) > n + 2)
        assert stop(daemon) == 0
        assert rig.output("clock")[-2:] == [{"last": False}, {"last": True}]
    assert (rig.output("kept"), rig.output("fresh")) == (numbered(4, first=1), numbered(2, first=1) * 2)


def test_outside_signals_cost_no_message_and_no_tick(files):
    slow = "require 'os' function process_message(m) repeat until os.clock() > 0.5 inject_message(m) return 0 end"
    files.plugin("p", slow, "instruction_limit = 100000000")
    ticking = "function timer_event(_, last) inject_message({ last = last }) end"
    files.plugin("clock", f"function process_message() return 0 end {ticking}", "ticker_interval = 1")
    files.feed(numbered(1))
    daemon = files.start()
    while not files.output("clock"):
        time.sleep(0.4)
        for child in sandboxes_of(daemon):
            with suppress(psutil.NoSuchProcess):
                child.terminate()
    wait_until(lambda: files.output("p"))
    assert (files.output("p"), files.rejected("p"), files.status("p")["restarts"] > 1) == (numbered(1), [], True)


def test_hot_reload(rig):
    def after_one_more(name):
        count = len(rig.output(name))
        rig.feed(numbered(1))
        return wait_until(lambda: rig.output(name)[count:])[0]

    def change(action, sign):
        count = rig.log().count(sign)
        action()
        wait_until(lambda: rig.log().count(sign) > count)

    rig.plugin("p", f"local VERSION = 1 {COUNTER}")
    daemon = rig.start()
    assert after_one_more("p") == {"n": 1, "by": 1}
    change(
        lambda: rig.plugin("p", f"local VERSION = require 'm' {COUNTER}", 'path = "?.lua"'),
        "keeps running its former version: p.lua:1: module 'm'",
    )
    assert after_one_more("p") == {"n": 2, "by": 1}
    change(lambda: write(rig.plugins / "m.lua", "return 2"), "reloaded")
    assert after_one_more("p") == {"n": 3, "by": 2}
    change(lambda: write(rig.plugins / "p.toml", "x = "), "keeps running its former version")
    assert after_one_more("p") == {"n": 4, "by": 2}
    change(lambda: rig.plugin("p", f"_PRESERVATION_VERSION = 1 local VERSION = 3 {COUNTER}"), "_PRESERVATION_VERSION")
    assert after_one_more("p") == {"n": 1, "by": 3}

    rig.plugin("added", ECHO)
    wait_until(lambda: len(rig.output("added")) == 5)
    (rig.plugins / "p.toml").unlink()
    (rig.plugins / "added.lua").unlink()
    wait_until(lambda: {status["condition"] for status in rig.statuses()} == {"removed"} and not sandboxes_of(daemon))
    write(rig.plugins / "p.toml", "")
    assert after_one_more("p") == {"n": 2, "by": 3}
    assert stop(daemon) == 0


@pytest.mark.parametrize("victim", ["the daemon", "its children"])
@pytest.mark.long
def test_random_kills_give_the_output_of_an_unbroken_run(new_rig, kind, victim):
    rng, unbroken, rig = random.Random(victim), new_rig(kind), new_rig(kind)
    for each, work in ((unbroken, 0), (rig, 20_000)):
        each.plugin("p", CHAIN, f"work = {work}")
        each.feed(numbered(20_000))
    assert unbroken.once() == 0
    kills, seen, daemon = 0, [], rig.start("--once")
    while daemon.poll() is None:
        time.sleep(rng.uniform(0.05, 0.3) if victim == "its children" else rng.uniform(0.3, 2.2))
        before, seen = seen, rig.lines("p", "out")
        assert seen[: len(before)] == before  # no line is taken back
        for process in [] if kills == 10 else sandboxes_of(daemon) if victim == "its children" else [daemon]:
            try:
                process.kill()
                kills += 1
            except psutil.NoSuchProcess:
                continue
            if process is daemon and daemon.wait() != 0:
                daemon = rig.start("--once")
            if kills == 10:
                break
    assert (daemon.returncode, kills > 1, rig.once()) == (0, True, 0)
    assert rig.lines("p", "out") == unbroken.lines("p", "out")
    assert [record["message"] for record in rig.rejected("p")] == [
        record["message"] for record in unbroken.rejected("p")
    ]
    assert rig.output("p")[-1]["count"] == 20_000 - 21


def test_metrics_are_served_on_loopback_with_text_escaped(rig):
    rig.plugin("p", r"""function process_message() return -1, 'a"\n} 1\27' end""")
    rig.feed(numbered(3))
    daemon = rig.start("--metrics-port", port := free_port())
    wait_until(lambda: rig.status("p").get("failures") == 3)
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as reply:
        lines = reply.read().decode().splitlines()
    assert {
        'luasup_failures_total{partition="0",plugin="p"} 3.0',
        'luasup_condition{condition="running",partition="0",plugin="p"} 1.0',
        r'luasup_last_error{last_error="a\"\\n} 1\\x1b",partition="0",plugin="p"} 1.0',
    } <= set(lines)
    assert [c.laddr.ip for c in psutil.Process(daemon.pid).net_connections() if c.status == "LISTEN"] == ["127.0.0.1"]
