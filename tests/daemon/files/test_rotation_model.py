"""Random writers, rotations, stops and kills: each line comes exactly once, or in its place a true gap."""

import random
import signal
import time
from collections import Counter
from contextlib import closing

import pytest
from followers import Clock, Follower
from rigs import stop
from rotators import Log
from support import FUZZ_FACTOR, wait_until


def act(log, rng):
    return rng.choices([log.write, log.rotate, log.meddle], [5, 3, 1])[0]()


def at_risk(log, lines):
    """The generations that were destroyed before the reader was past them, or replaced before it knew a byte."""
    seen = set(lines)
    reached = max((index for index, each in enumerate(log.generations) if seen.intersection(each.lines)), default=0)
    return {
        index
        for index, each in enumerate(log.generations)
        if (each.is_destroyed and (index >= reached or not seen.issuperset(each.lines)))
        or (each.is_replaced and not seen.intersection(each.lines))
    }


def check(log, lines, gaps, risked):
    lines = [line for line in lines if line not in log.header]
    written = {line for generation in log.generations for line in generation.lines}
    assert [line for line, times in Counter(lines).items() if times > 1 or line not in written] == []
    for index, generation in enumerate(log.generations):
        own = set(generation.lines)
        read = [line for line in lines if line in own]
        assert read == generation.lines[: len(read)]
        lost = own.difference(read, generation.late if generation.is_destroyed else ())  # those leave no trace
        assert not lost or (index in risked and gaps), f"generation {index} was lost in silence"
    assert len(gaps) <= len(risked), gaps


@pytest.mark.parametrize("seed", range(40 * FUZZ_FACTOR))
def test_rotations_follow_the_model(tmp_path, monkeypatch, seed):
    rng, risked = random.Random(seed), set()
    log, follower = (
        Log(tmp_path / "logs", rng),
        Follower(tmp_path / "logs/app.log", tmp_path / "out", Clock(monkeypatch)),
    )
    attention = rng.choice([0.1, 0.5, 1])

    def look():
        if rng.random() > attention:
            return
        if follower.backend is None:
            if rng.random() < 0.3:
                follower.start()
            return
        for _ in range(rng.randrange(4)):
            follower.step(rng.choice([1, None, None]))
        rng.choices([follower.commit, follower.replay, follower.kill, lambda: None], [8, 1, 2, 4])[0]()

    with closing(log):
        if log.most_kept < 40:  # a file that goes before a byte of the input is known leaves no trace
            list(log.write())
        follower.start()
        for _ in range(40):
            for _ in act(log, rng):
                look()
            risked |= at_risk(log, follower.lines)
            follower.clock.sleep(2)
            look()
        follower.once()
    check(log, follower.lines, follower.gaps, risked)


@pytest.mark.parametrize("seed", range(2 * FUZZ_FACTOR))
@pytest.mark.long
def test_real_daemons_follow_the_model(files, seed):
    rng = random.Random(f"daemons {seed}")
    files.plugin("p", "function process_message(message) inject_message(message) return 0 end")
    with closing(Log(files.home / "logs", rng)) as log:
        log.most_kept, files.where[1] = 1000, log.path
        daemon = files.start("--format", "lines")
        wait_until(lambda: files.status("p"))
        for turn in range(1, 81):
            for _ in act(log, rng):
                pass
            time.sleep(rng.random() * 0.04)
            if turn % 20 == 0:
                stop(daemon, rng.choice([signal.SIGKILL, signal.SIGTERM]))
                daemon = files.start("--format", "lines")
        stop(daemon, signal.SIGKILL)
        assert files.once("--format", "lines") == 0
    check(log, [line["Payload"] for line in files.output("p")], files.rejected("p"), set())
