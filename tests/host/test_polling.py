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
            if clock["now"] >= began + seconds:
                poller.caught()
        return clock["now"] - began

    wait.moves = []
    return wait


def test_quick_replies_earn_a_spin_that_outlasts_a_hiccup(wait):
    for _ in range(100):
        wait(0)
    assert 1.5e-3 <= wait(1.5e-3) < 1.51e-3


@pytest.mark.parametrize("yield_takes", [1e-6, 4e-3], ids=["a slow child", "busy cores"])
def test_spinning_that_does_not_pay_is_rare_and_resumes_once_it_does(wait, yield_takes):
    assert sum(wait(1, yield_takes) for _ in range(5000)) / 5000 < 12e-6
    for _ in range(1200):
        wait(0)
    assert wait(100e-6) >= 100e-6


def test_ends_that_share_a_core_are_parted_but_not_for_ever(wait):
    for _ in range(4):
        wait(5e-6, 10e-6)
    assert len(wait.moves) == 1
    for _ in range(2000):
        wait(5e-6, 10e-6)
    assert len(wait.moves) < 15


def test_parting_leaves_the_affinity_as_it_was(start):
    pid, cores = start().pid, os.sched_getaffinity(0)
    for allowed in (cores, {min(cores)}):
        os.sched_setaffinity(pid, allowed)
        polling.move_away(pid)
        assert os.sched_getaffinity(pid) == allowed
