"""One plugin cannot fill the disk for all."""

import pytest
from rigs import stop
from support import wait_until, write

from supervisor import ConfigError
from supervisor.daemon.policy import Policy

PADDING = "function process_message(m) m.text = ('x'):rep(1000) inject_message(m) return 0 end"
FINAL = "function timer_event() inject_message({ n = 'final' }) end"


def test_a_plugin_pauses_at_its_quota_and_goes_on_when_room_is_made(rig, kind):
    policy = write(rig.home / "policy.toml", "[quotas]\noutput = '60kB'\nplugins = { trusted = 0, gredy = 0 }")
    rig.plugin("greedy", PADDING, "quotas = { output = 0 }")
    rig.plugin("trusted", PADDING)
    rig.feed({"n": n} for n in range(80))
    daemon = rig.start("--policy", policy)
    wait_until(lambda: "greedy" in rig.log() and len(rig.output("trusted")) == 80)
    first, status = rig.output("greedy"), wait_until(lambda: (s := rig.status("greedy"))["condition"] == "paused" and s)
    assert 40_000 < sum(map(len, rig.lines("greedy", "out"))) < 61_100
    assert (status["messages"], status["lag"] > 0, "quota" in status["last_error"]) == (len(first), True, True)
    if kind == "files":
        (rig.folder / "greedy.jsonl").rename(rig.home / "archive")
    else:
        rig.client.xtrim("{s0:0}:out:greedy", 0, approximate=False)
    wait_until(lambda: len(first + rig.output("greedy")) >= 80)
    assert (stop(daemon), [line["n"] for line in first + rig.output("greedy")]) == (0, list(range(80)))
    assert (rig.log().count("paused"), rig.log().count("goes on"), rig.log().count("quota for 'gredy'")) == (1, 1, 1)


def test_rejections_and_timers_count_and_once_does_not_wait_for_room(files):
    policy = write(files.home / "policy.toml", "[quotas]\noutput = 20000")
    files.plugin("p", f"function process_message() error(('x'):rep(500)) end {FINAL}")
    files.feed({"n": n} for n in range(50))
    path = files.folder / "rejected/p.jsonl"
    assert (files.once("--policy", policy), files.status("p")["condition"], files.output("p")) == (1, "paused", [])
    assert (20_000 <= path.stat().st_size < 20_700, "it is paused" in files.log().splitlines()[-1]) == (True, True)
    first = files.rejected("p")
    path.unlink()
    assert (files.once("--policy", policy), files.output("p")) == (0, [{"n": "final"}])
    assert [record["position"]["line"] for record in first + files.rejected("p")] == list(range(1, 51))


@pytest.mark.parametrize(
    ("text", "cause"),
    [("output = 'much'", "quotas.output must be"), ("plugins = { p = -1 }", "quotas.plugins.p"), ("size = 1", "size")],
)
def test_a_wrong_quota_is_named(tmp_path, text, cause):
    with pytest.raises(ConfigError, match=cause):
        Policy.from_file(write(tmp_path / "policy.toml", f"[quotas]\n{text}"))
