import os

import pytest

from supervisor.host import polling


@pytest.fixture
def wait(monkeypatch):
    """Plays one wait for a reply that takes so long, on a clock that only yields move. Returns the time spun."""
    clock = {"now": 0.0}
    poller = polling.Poller(0)
    monkeypatch.setattr(polling, "monotonic", lambda: clock["now"])
    monkeypatch.setattr(polling, "move_away", lambda _: wait.moves.append(clock["now"]))

    def wait(seconds, yield_takes=1e-6):
        monkeypatch.setattr(polling, "sched_yield", lambda: clock.update(now=clock["now"] + yield_takes))
        began = clock["now"]
        poller.waits += 1
        if seconds or poller.is_resting:
            poller.begin()
            while clock["now"] < began + seconds and poller.pause():
                pass
            if clock["now"] < began + seconds:
                spun, clock["now"] = clock["now"] - began, began + seconds
                poller.woke()
                return spun
            poller.caught()
        return clock["now"] - began

    wait.moves = []
    return wait


@pytest.fixture
def in_a_burst(wait):
    for seconds in [50e-6] * 50 + [0] * 200:
        wait(seconds)
    return wait


def test_a_new_child_is_not_spun_for(wait):
    assert [wait(500e-6) for _ in range(3)] == [0] * 3


def test_quick_replies_earn_a_spin_that_outlasts_a_hiccup_and_a_pause(in_a_burst):
    assert [round(in_a_burst(seconds), 4) for seconds in (1.5e-3, 60, 100e-6)] == [1.5e-3, 2e-3, 100e-6]


@pytest.mark.parametrize(
    ("seconds", "yield_takes", "share"), [(0.01, 1e-6, 0.001), (500e-6, 5e-6, 0.6), (20e-6, 4e-3, 0.55)], ids=str
)
def test_spinning_that_does_not_pay_is_bounded(in_a_burst, seconds, yield_takes, share):
    spins = [in_a_burst(seconds, yield_takes) for _ in range(5000)]
    assert 0 < sum(spins) / sum(max(spin, seconds) for spin in spins) < share


def test_ends_that_share_a_core_are_parted_but_not_for_ever(in_a_burst):
    in_a_burst.moves.clear()
    for _ in range(4):
        in_a_burst(5e-6, 10e-6)
    assert len(in_a_burst.moves) == 1
    for _ in range(2000):
        in_a_burst(5e-6, 10e-6)
    assert len(in_a_burst.moves) < 15


def test_parting_leaves_the_affinity_as_it_was(start):
    pid, cores = start().pid, os.sched_getaffinity(0)
    for allowed in (cores, {min(cores)}):
        os.sched_setaffinity(pid, allowed)
        polling.move_away(pid)
        assert os.sched_getaffinity(pid) == allowed
