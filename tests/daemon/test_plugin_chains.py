"""Plugins that read each other's output."""

import json
import random
import time
from contextlib import suppress

import psutil
import pytest
from rigs import CHAIN, sandboxes_of, stop
from support import wait_until, write

ECHO = "function process_message(message) inject_message(message) return 0 end"
# Each of its lines depends on all the messages so far.
FOLD = """
    digest = 0
    function process_message(m)
        for i = 1, read_config("work") or 0 do end
        digest = (digest * 31 + m.n) % 1000003
        inject_message({ n = digest })
        return 0
    end
    function timer_event() inject_message({ n = -1 }) end
"""


def numbered(count, first=0):
    return [{"n": n} for n in range(first, first + count)]


def reading(source):
    return f'supervisor.input = "{source}"\n'


def test_once_drains_in_order_with_final_timers_and_parses_only_once(rig):
    parser = "function process_message(m) inject_message({ n = #m.Payload }) return 0 end"
    final = "function timer_event() inject_message({ final = read_config('Logger') }) end"
    rig.plugin("z", f"{parser} {final}")
    rig.plugin("b", f"{ECHO} {final}", reading("z"))
    rig.plugin("picky", "function process_message() error('no') end", reading("z") + "message_matcher = 'n == 2'")
    write(rig.plugins / "a.cfg", 'filename = "b.lua" supervisor = { input = "b" }')
    rig.feed([b"x", b"xx"])
    assert (rig.once("--format", "lines"), rig.once("--format", "lines")) == (0, 0)
    assert rig.output("a") == [*numbered(2, 1), *({"final": f"analysis.{name}"} for name in "zba")]
    [record] = rig.rejected("picky")
    assert (record["message"], record["position"].get("line", 2)) == ('{"n":2}', 2)
    assert {(status["condition"], status["lag"], status["gaps"]) for status in rig.statuses()} == {("finished", 0, 0)}


def test_a_cycle_or_an_unknown_name_fails_only_those_that_it_concerns(files):
    for name, source in {"a": "b", "b": "a", "self": "self", "lost": "nobody", "bad": "../x", "after": "a"}.items():
        files.plugin(name, ECHO, reading(source))
    files.plugin("good", ECHO)
    files.feed(numbered(1))
    assert (files.once(), files.output("good")) == (1, numbered(1))
    errors = {status["plugin"]: status["last_error"] for status in files.statuses() if status["condition"] == "failed"}
    assert "must be the name of one plugin" in errors.pop("bad")
    assert errors == {
        "a": "supervisor.input makes a cycle: a reads b reads a",
        "b": "supervisor.input makes a cycle: b reads a reads b",
        "self": "supervisor.input makes a cycle: self reads self",
        "lost": "supervisor.input: there is no plugin named 'nobody'",
    }


def test_what_was_read_under_a_grant_goes_only_where_the_policy_says(rig):
    grants = f"[grants]\nallow_read = ['{rig.plugins}']\n"
    policy = write(rig.home / "policy.toml", grants + "outputs = { lookup = ['trusted'] }")
    rig.plugin("lookup", ECHO, f"allow_read = ['{rig.plugins}']")
    for name, source in {"trusted": "lookup", "nosy": "lookup", "second": "trusted"}.items():
        rig.plugin(name, ECHO, reading(source))
    rig.feed(numbered(1))
    for _ in range(2):
        assert rig.once("--policy", policy) == 1
        assert [rig.output(name) for name in ("trusted", "nosy", "second")] == [numbered(1), [], []]
        assert 'put outputs = { "trusted" = ["second"] } under [grants]' in rig.status("second")["last_error"]
        rig.plugin("lookup", ECHO)  # giving up the grant does not free what was written under it
    write(policy, "[grants.outputs]\nlookup = ['trusted', 'nosy']\ntrusted = ['second']")
    assert (rig.once("--policy", policy), rig.output("nosy"), rig.output("second")) == (0, numbered(1), numbered(1))


def test_a_reader_may_come_late_and_change_its_input_and_misses_nothing(rig):
    rig.plugin("a", "function process_message(m) inject_message({ n = m.n + 100 }) return 0 end")
    rig.feed(numbered(2))
    daemon = rig.start()
    wait_until(lambda: len(rig.output("a")) == 2)
    expected = [100, 101, 102, 0, 1, 2, 3, 103, 104]
    for config, count, n in ((reading("a"), 2, 2), ("", 6, 3), (reading("a"), 8, 4)):
        rig.plugin("b", ECHO, config)
        wait_until(lambda count=count: len(rig.output("b")) == count)
        rig.feed(numbered(1, n))
        wait_until(lambda count=count, n=n: len(rig.output("b")) > count and len(rig.output("a")) > n)
    assert (stop(daemon), [line["n"] for line in rig.output("b")]) == (0, expected)
    assert (rig.status("b")["gaps"], rig.status("b")["restarts"]) == (0, 0)


@pytest.mark.long
def test_a_chain_of_three_gives_an_unbroken_runs_output_through_random_kills(new_rig, kind):
    """On files, the first two plugins' output is rotated away meanwhile."""
    rng, unbroken, rig = random.Random(kind), new_rig(kind), new_rig(kind)
    for each, work in ((unbroken, ""), (rig, "work = 5000")):
        each.plugin("a", FOLD, work)
        each.plugin("b", FOLD, reading("a") + work)
        each.plugin("c", CHAIN, reading("b") + work)
        each.feed(numbered(10))
        assert each.once() == 0
        each.feed(numbered(20_000))
    assert unbroken.once() == 0
    kills, daemon = 0, rig.start("--once")
    while daemon.poll() is None and kills < 6:
        time.sleep(rng.uniform(0.2, 1.2))
        for name in "ab" if kind == "files" else "":
            (rig.folder / f"{name}.jsonl").unlink(missing_ok=True)
        with suppress(psutil.NoSuchProcess):
            rng.choice([daemon, daemon, *sandboxes_of(daemon)[:2]]).kill()
        kills += 1
        time.sleep(0.05)
        if daemon.poll():
            daemon = rig.start("--once")
    assert (daemon.wait(120), kills > 1, rig.once()) == (0, True, 0)
    assert rig.lines("c", "out") == unbroken.lines("c", "out")
    assert [json.loads(line)["message"] for line in rig.lines("c", "rejected")] == [
        record["message"] for record in unbroken.rejected("c")
    ]
    assert rig.output("c")[-1]["count"] + len(rig.rejected("c")) == 20_010 + 2 * 2


def test_an_idle_plugin_is_woken_and_does_not_poll(rig):
    """The wait for the bell is longer than the test's."""
    rig.plugin("p", ECHO)
    rig.plugin("q", ECHO, reading("p"))
    daemon = rig.start()
    for count in (1, 2, 3):
        rig.feed(numbered(1))
        wait_until(lambda count=count: len(rig.output("q")) == count, 30 if count == 1 else 8)
    time.sleep(0.5)

    def switches():
        threads = sorted(thread.id for thread in psutil.Process(daemon.pid).threads())
        return {thread: psutil.Process(thread).num_ctx_switches().voluntary for thread in threads}

    before = switches()
    time.sleep(1)
    assert sum(before.get(thread) == count for thread, count in switches().items()) >= 2
