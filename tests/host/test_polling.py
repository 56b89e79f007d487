from supervisor.host import polling


def test_rests_double_while_spins_fail_and_are_bounded():
    poller, rests = polling.Poller(), []
    for _ in range(12):
        poller.failed()
        rests.append(poller.resting)
    assert rests == [0, 1, 3, 7, 15, 31, 63, 127, 255, *[polling.LONGEST_REST] * 3]
