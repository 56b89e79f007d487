"""What only the Redis backend has."""

import json
import signal
import threading
import time

import msgspec
import pytest
import redis
from redis.crc import key_slot
from rigs import CHAIN, stop
from support import ROOT, as_people_save, luasup, wait_until, write

from supervisor.daemon.backend import Commit, LaneLost, StoreError
from supervisor.daemon.redis.connection import Connection, Keys
from supervisor.daemon.redis.feed import partition_of
from supervisor.daemon.redis.streams import RedisLane

ECHO = "function process_message(message) inject_message(message) return 0 end"


@pytest.mark.long
def test_three_daemons_through_a_kill_a_pause_and_a_restart_of_redis(new_rig, server):
    unbroken, rig = new_rig("redis", partitions=8), new_rig("redis", partitions=8)
    parts = [[{"n": n} for n in range(first, first + 4000)] for first in range(0, 20_000, 4000)]
    for each in (unbroken, rig):
        each.plugin("p", CHAIN.replace("function timer_event", "local function _"), "work = 5000")
    for part in parts:
        unbroken.feed(part)
    assert unbroken.once() == 0

    killed, paused, steady = rig.start(), rig.start(), rig.start()
    wait_until(lambda: rig.owners() == [2, 3, 3])
    rig.feed(parts[0])
    killed.kill()
    wait_until(lambda: rig.owners() == [4, 4])
    rig.feed(parts[1])
    time.sleep(0.25)  # for it to be paused with work that is not committed
    paused.send_signal(signal.SIGSTOP)
    rig.feed(parts[2])
    wait_until(lambda: rig.owners() == [8])
    paused.send_signal(signal.SIGCONT)
    wait_until(lambda: rig.owners() == [4, 4])
    rig.feed(parts[3])
    server.kill()
    wait_until(lambda: "is away" in rig.log())
    server.start()
    rig.feed(parts[4])
    wait_until(lambda: sum(status["messages"] for status in rig.statuses()) == 20_000, 90)
    assert [stop(paused), stop(steady), rig.owners()] == [0, 0, []]
    assert rig.lines("p", "out") == unbroken.lines("p", "out") != []
    assert [record["message"] for record in rig.rejected("p")] == [
        record["message"] for record in unbroken.rejected("p")
    ]
    assert ("lost partition" in rig.log(), server.PASSWORD in rig.log()) == (True, False)
    assert {key_slot(key) for key in server.client.keys("*s1:3*")} == {key_slot(b"s1:3")}


def test_two_daemons_with_once_fire_each_final_timer_once(new_rig):
    rig = new_rig("redis", partitions=4)
    rig.plugin("p", CHAIN)
    rig.feed({"n": n} for n in range(10, 410))
    assert [daemon.wait(60) for daemon in (rig.start("--once"), rig.start("--once"))] == [0, 0]
    assert [line["count"] for line in rig.output("p")] == [100] * 4


@pytest.fixture
def lane(server):
    server.client.set(Keys("s", 0).lease, "token")
    return lambda: RedisLane(Connection(server.url), Keys("s", 0), "p", "token", threading.Event())


def test_a_commit_whose_reply_was_lost_is_applied_once(server, lane, monkeypatch):
    working, run_script, losses = lane(), redis.Redis.evalsha, [redis.ConnectionError("the reply was lost")] * 2
    progress, _ = working.load()

    def lossy(*args):
        reply = run_script(*args)
        if losses:
            raise losses.pop()
        return reply

    monkeypatch.setattr(redis.Redis, "evalsha", lossy)
    working.commit(Commit(progress, b"state", [b"line"], [b"bad"]))
    assert (losses, server.client.xlen("{s:0}:out:p"), server.client.xlen("{s:0}:rejected:p")) == ([], 1, 1)


def test_a_stale_or_impossible_commit_changes_nothing(server, lane):
    stale, current = lane(), lane()
    commit = Commit(stale.load()[0], b"stale", [b"line"], [b"bad"])
    current.load()
    current.commit(Commit(commit.progress, b"current", [], []))
    with pytest.raises(LaneLost):
        stale.commit(commit)
    server.client.set("{s:0}:rejected:p", "no stream")
    with pytest.raises(StoreError, match="is not a stream"):
        current.commit(commit)
    server.client.set("{s:0}:lease", "another")
    with pytest.raises(LaneLost):
        current.commit(commit)
    assert (current.load()[1], server.client.exists("{s:0}:out:p")) == (b"current", 0)


def test_trimmed_entries_are_reported_only_if_unread(new_rig, server):
    rig = new_rig("redis")
    rig.plugin("p", ECHO)
    for first, kept in ((0, 5), (10, 10), (20, 3)):
        rig.feed({"n": n} for n in range(first, first + 10))
        server.client.xtrim("s0:0", kept, approximate=False)
        rig.once()
    server.client.delete("s0:0")
    rig.feed([{"n": 99}])
    server.client.xadd("s0:0", {"other": 1})
    rig.once()
    assert [line["n"] for line in rig.output("p")] == [*range(5, 20), 27, 28, 29, 99]
    reasons = [record["reason"] for record in rig.rejected("p")]
    assert (len(reasons), "7 entries" in reasons[0], "deleted" in reasons[1], "JSON" in reasons[2]) == (
        3,
        True,
        True,
        True,
    )


def test_a_stream_made_anew_and_a_deleted_entry_are_gaps_and_nothing_repeats(new_rig, server):
    rig = new_rig("redis")
    rig.plugin("p", ECHO)
    rig.feed([{"n": 0}, {"n": 1}])
    rig.once()
    server.client.delete("s0:0")
    rig.feed({"n": n} for n in range(2, 6))
    rig.once()
    rig.feed({"n": n} for n in range(6, 9))
    server.client.xdel("s0:0", server.client.xrevrange("s0:0")[1][0])
    assert (rig.once(), rig.once(), [line["n"] for line in rig.output("p")]) == (0, 0, [0, 1, 2, 3, 4, 5, 6, 8])
    assert ["made anew" in record["reason"] for record in rig.rejected("p")] == [True, False]


def test_once_beside_a_running_daemon_ends_when_all_is_drained(new_rig, server):
    rig = new_rig("redis", partitions=2)
    rig.plugin("p", ECHO)
    server.client.xadd("s0:2", {"data": "{}"})
    rig.start()
    wait_until(lambda: rig.owners() == [2])
    rig.feed({"n": n} for n in range(100))
    assert (rig.once(), len(rig.output("p")), "--partitions too low" in rig.log()) == (0, 100, True)


def test_the_version_1_keys_open_and_later_ones_are_refused(new_rig, server):
    rig = new_rig("redis")
    rig.plugin("p", CHAIN)
    for n in range(400):
        server.client.xadd("s0:0", {"data": json.dumps({"n": n})}, id=f"1-{n + 1}")
    for key, fields in msgspec.msgpack.decode((ROOT / "tests/fixtures/redis-v1.msgpack").read_bytes()).items():
        server.client.hset(key, mapping=fields)  # of the first 300 messages
    assert (rig.once(), [line["count"] for line in rig.output("p")], rig.status("p")["messages"]) == (0, [399], 400)
    server.client.hset("{s0:0}:state:p", "format", 2)
    assert (rig.once(), "has format 2" in rig.log()) == (6, True)


@pytest.mark.parametrize("form", as_people_save(""))
def test_feed_keeps_a_key_in_one_partition(server, tmp_path, form):
    lines = [json.dumps({"n": n, "Fields": {"user": f"é{n % 5}"}}, ensure_ascii=False) for n in range(20)]
    path = write(tmp_path / "in", as_people_save("\n".join([*lines, "", "{oops", "{}"]))[form])
    done = luasup("feed", path, "--redis", server.url, "--stream", "s", "--partitions", "3", "--key", "Fields[user]")
    assert (done.returncode, done.text) == (1, "20 entries added, 2 lines left out\n")
    assert [line.split(":")[2] for line in done.errors.splitlines()] == ["22", "23"]
    for partition in range(3):
        expected = [line for n, line in enumerate(lines) if partition_of(f"é{n % 5}", 3) == partition]
        assert [entry[b"data"].decode() for _, entry in server.client.xrange(f"s:{partition}")] == expected


def test_the_hash_of_a_key_never_changes():
    assert [partition_of(key, 1000) for key in ("123456789", 123456789)] == [0xCBF43926 % 1000] * 2


def test_a_password_is_never_shown_and_reaches_no_plugin(new_rig, server):
    rig = new_rig("redis")
    for url in (
        server.url.replace("horse", "horse2"),
        server.url.replace("horse", "ho/rse"),
        server.url.replace("redis:", "x:"),
        f"{server.url}?a=b",
    ):
        done = luasup("serve", rig.plugins, "--redis", url, "--stream", "s")
        assert (done.returncode in (2, 6), "correct" in done.errors + done.text) == (True, False)
    rig.plugin("p", "function process_message() inject_message({ url = os.getenv('LUASUP_REDIS') }) return 0 end")
    rig.feed([{}])
    rig.where = rig.where[2:]
    policy = write(rig.home / "policy.toml", "[defaults]\ntemplate = 'unprotected'")
    assert rig.start("--once", "--policy", policy, env={"LUASUP_REDIS": server.url}).wait() == 0
    assert rig.output("p") == [{}]
