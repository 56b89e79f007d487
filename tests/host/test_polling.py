import pytest

from supervisor import polling


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when the test moves it, or by `yield_takes` at each yield."""
    state = {"now": 0.0, "yield_takes": 1e-6}
    monkeypatch.setattr(polling, "monotonic", lambda: state["now"])
    monkeypatch.setattr(polling, "sched_yield", lambda: state.update(now=state["now"] + state["yield_takes"]))
    return state


def test_polling_is_brief_and_resumes_after_a_quick_wait(clock):
    poller = polling.Poller()
    assert 190 < sum(iter(lambda: poller.pause(0.0), False)) < 210
    for waited, polls in ((1.0, False), (1e-4, True)):
        began = clock["now"]
        clock["now"] += waited
        poller.woke(began)
        assert poller.pause(clock["now"]) is polls


def test_polling_rests_while_other_programs_take_the_core(clock):
    poller, clock["yield_takes"] = polling.Poller(), 0.004
    assert [poller.pause(clock["now"]) for _ in range(27)] == [True] * 25 + [False] * 2
    clock["now"] += 1
    assert poller.pause(clock["now"])
