"""Back-off, commit spacing and the log's rate, by a clock that the test moves."""

import logging
import os
import signal
import threading
from contextlib import closing
from itertools import pairwise

import pytest
from support import SPIN, wait_until

from supervisor.daemon import life, logs, pacing, tally, worker
from supervisor.daemon.catalog import Catalog
from supervisor.daemon.files.backend import FileBackend
from supervisor.daemon.files.lane import FileLane
from supervisor.daemon.policy import Policy
from supervisor.daemon.tally import FAILURE, REJECTION, Tally, TallyLog
from supervisor.daemon.worker import Worker


@pytest.fixture
def clock(monkeypatch):
    now = [1000.0]
    for module in (life, logs, pacing, tally):
        monkeypatch.setattr(module, "monotonic", lambda: now[0])
    return now


def work(rig, policy):
    """Runs the plugin `p` to its end, in this thread."""
    with closing(FileBackend(str(rig.input), rig.folder, once=True)) as backend:
        worker = Worker(Catalog(rig.plugins, policy, []).scan()["p"], 0, "", backend, policy, True, Tally())
        worker.run()
    assert worker.fatal is None
    return worker.status


def test_the_wait_after_a_death_doubles_up_to_the_longest(files, monkeypatch):
    waits, wait, thread = [], threading.Event.wait, threading.current_thread()

    def note(event, timeout=None):
        if threading.current_thread() is not thread or timeout is None or timeout < 100:
            return wait(event, timeout)
        return waits.append(timeout)

    monkeypatch.setattr(threading.Event, "wait", note)
    files.plugin("p", f"function process_message() return 0 end function timer_event() {SPIN} end")
    status = work(files, Policy(restarts={"most_deaths": 7, "first_delay": 100, "longest_delay": 1000}))
    assert (waits, status.condition, status.restarts) == ([100, 200, 400, 800, 1000, 1000], "failed", 6)


def test_a_tick_is_not_spent_on_a_sandbox_that_has_died(files, clock, monkeypatch):
    process = life.Life.process

    def process_and_die(self, *args):
        monkeypatch.setattr(life.Life, "process", process)
        reached = process(self, *args)
        clock[0] += 60
        os.kill(self.plugin.sandbox.pid, signal.SIGTERM)
        wait_until(self.plugin.has_exited)
        return reached

    monkeypatch.setattr(life.Life, "process", process_and_die)
    source = "function process_message() return 0 end function timer_event(_, last) inject_message({ last = last }) end"
    files.plugin("p", source, "ticker_interval = 60")
    files.feed([{}])
    assert (work(files, Policy()).restarts, files.output("p")) == (1, [{"last": False}, {"last": True}])


@pytest.mark.parametrize(("cost", "spacing"), [(0, 1), (0.0625, 1), (0.5, 5)])
def test_commits_are_a_second_apart_or_ten_times_their_own_length(files, clock, monkeypatch, cost, spacing):
    commits, read, commit = [], FileLane.read, FileLane.commit

    def read_one_more(lane, limit):
        clock[0] += 0.25
        files.feed([{}] * (len(commits) < 5))
        return read(lane, limit)

    def commit_slowly(lane, what):
        commits.append(clock[0])
        clock[0] += cost
        commit(lane, what)

    monkeypatch.setattr(FileLane, "read", read_one_more)
    monkeypatch.setattr(FileLane, "commit", commit_slowly)
    files.plugin("p", "function process_message() return 0 end")
    assert work(files, Policy()).condition == "finished"
    assert [later - earlier - cost for earlier, later in pairwise(commits[:4])] == [spacing] * 3
    assert commits[0] == 1000.5  # the first progress is committed as soon as the next lines are on their way


def test_a_pause_brings_a_commit_if_commits_are_cheap_for_this_plugin_and_for_all(clock, monkeypatch):
    monkeypatch.setattr(pacing, "_ALLOWANCES", {False: pacing.Allowance(), True: pacing.Allowance()})
    paces = [pacing.CommitPace() for _ in range(100)]

    def commit(pace, cost):
        clock[0] += cost
        pace.note_commit(clock[0] - cost, has_lines=True)

    for cost, wait in ((0.002, 0.02), (0.5, 5)):
        commit(paces[0], cost)
        assert [paces[0].seconds_left(is_idle, True) for is_idle in (True, False)] == pytest.approx(
            [wait, max(1, wait)]
        )
    clock[0] += 10
    spent = 0
    for step in range(10_000):
        clock[0] += 0.001
        if paces[step % 100].seconds_left(True, True) <= 0:
            commit(paces[step % 100], 0.001)
            spent += 0.001
    assert 0.2 < spent / (10 + spent) < 0.35
    clock[0] += 0.05
    pacing._ALLOWANCES[False].spend(clock[0] - 1, clock[0])
    commit(paces[0], 0)
    assert paces[0].seconds_left(True, True) < 0.1 < paces[0].seconds_left(True, False)


def test_a_plugin_without_a_time_limit_cannot_hold_up_the_end(files, monkeypatch):
    monkeypatch.setattr(worker, "_GRACE_SECONDS", 0.1)
    policy = Policy(ceilings={}, defaults={"time_limit": 0, "instruction_limit": 0})
    files.plugin("p", f"function process_message() {SPIN} end")
    files.feed([{}])
    with closing(FileBackend(str(files.input), files.folder, once=False)) as backend:
        stuck = Worker(Catalog(files.plugins, policy, []).scan()["p"], 0, "", backend, policy, True, Tally())
        stuck.start()
        wait_until(lambda: stuck.status.condition == "running" and stuck._life.plugin.sandbox.usage.cpu_time > 0.1)
        wait_until(lambda: stuck.leave("down", fire_timer=True) or stuck.is_over)
    assert (stuck.status.condition, "did not finish in time" in stuck.status.last_error) == ("down", True)


def test_a_plugin_logs_a_hundred_lines_a_second_and_crowds_out_no_warning(clock, log):
    logger = logs.plugin_logger("p", 3)
    for _ in range(2):
        log.clear()
        for _ in range(500):
            logger.debug("%s", "x" * 5000)
        logger.warning("died")
        notice = "p[3]: too many log lines; the rest of this second's are dropped"
        assert log.messages == [*["p[3]: " + "x" * 2000] * 100, notice, "p[3]: died"]
        clock[0] += 1


def test_rejections_are_told_at_once_and_then_summed_up_every_ten_seconds(clock, log):
    told = TallyLog(logging.getLogger("supervisor.daemon"))
    for second in range(25):
        committed = Tally()
        for reason in (f"in {second}\x1b", "later"):
            committed.note(REJECTION, reason)
        if second == 3:
            committed.note(FAILURE, "soft")
        told.add(committed)
        clock[0] += 1
    told.flush(now=True)
    assert log.messages == [
        r"2 rejections, the first: in 0\x1b",
        "1 failure: soft",
        r"20 rejections, the first: in 1\x1b",
        r"20 rejections, the first: in 11\x1b",
        r"8 rejections, the first: in 21\x1b",
    ]
