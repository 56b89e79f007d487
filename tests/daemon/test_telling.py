"""Whatever is dropped, ignored or held up is said."""

import signal
import threading
from contextlib import closing

import pytest
from rigs import stop
from support import SPIN, luasup, wait_until, write

from supervisor.daemon.backend import Unreadable
from supervisor.daemon.catalog import Catalog, Pending, Spec
from supervisor.daemon.files.backend import FileBackend, FileLane
from supervisor.daemon.notices import warnings_routed
from supervisor.daemon.policy import Policy
from supervisor.daemon.tally import Tally
from supervisor.daemon.worker import Worker

ECHO = "function process_message(message) inject_message(message) return 0 end"
SLOW_CONFIG = "x = ('a'):rep(40):find(('a*'):rep(40) .. 'b')"


def test_once_ends_with_a_line_for_each_plugin_that_had_trouble(files):
    fussy = f"""function process_message(m)
        if m.n == 0 then {SPIN} elseif m.n % 2 == 0 then return -1, "even " .. m.n end
        inject_message({{ m.n }})
    end"""
    files.plugin("fussy", fussy)
    files.plugin("calm", "function process_message() return 0 end")
    files.feed({"n": n} for n in (1, 2, 3, 4, 0, *range(5, 2000)))
    assert files.once() == 0
    lines = files.log().splitlines()
    assert (len(lines) < 10, "calm" in files.log(), "Lua(" in files.log()) == (True, False, False)
    assert "fussy: 2 failures, the first: at line 2, offset 9: even 2" in files.log()
    assert "fussy: in this run, 999 failures, the first: at line 2, offset 9: even 2; 1001 rejections" in lines[-1]
    assert "the first: at line 1, offset 0: fussy.lua:3: bad argument #1 to 'inject_message'" in lines[-1]


def test_once_fails_if_no_line_was_a_message(new_rig):
    rig = new_rig("redis", partitions=2)
    rig.plugin("p", ECHO, "message_matcher = 'FALSE'\ndisabled_modules = ['oss']")
    rig.feed([b"hello", b"world", b"again"])
    assert (rig.once(), "p: in this run, 3 rejections" in rig.log()) == (1, True)
    assert "--format lines" in rig.log().splitlines()[-1]
    assert rig.log().count("'oss'") == rig.log().count("p: disabled_modules: 'oss'") == 1  # from either sandbox
    rig.feed([b"hello", {}])
    assert rig.once() == 0


def test_an_option_is_never_ignored_in_silence(files):
    done = luasup("serve", files.plugins, *files.where, f"--input={files.input}2")
    assert (done.returncode, done.errors) == (2, "luasup: --input is given 2 times, and takes only one value\n")
    for command, option in (
        (["feed", "-", "--key", "a", "--key", "b"], "--key"),
        (["status", "--stream", "a", "--stream", "b"], "--stream"),
    ):
        assert f"warning: {option} is given 2 times, and only the last counts" in luasup(*command).errors
    assert (files.once("--once", "--lease", 3, "--metrics-host", "::1"), files.log().count("has no effect")) == (0, 2)


def test_each_slip_is_told_once_for_each_version_and_names_its_plugin(files, log):
    policy = write(files.home / "policy.toml", "[defaults]\ntime_limt = 1\ntickerinterval = 1")
    files.plugin("a", ECHO, "message_macher = 'FALSE'\nmemory_limt = 1\nthreshold = 1\npath = 'lib/?.lua'")
    files.plugin("shares", ECHO, "filename = 'shared.lua'\noutput_quota = 0")
    write(files.plugins / "b.cfg", "memory_limt = 1 function f() end filename = 'shares.lua'")
    for name in ("shared.lua", "stray.lua", "lib/module.lua"):
        write(files.plugins / name, ECHO)
    with warnings_routed():
        policy = Policy.from_file(policy)
        catalog = Catalog(files.plugins, policy, [])
        assert [type(entry) for _ in range(2) for entry in catalog.scan().values()] == [Spec] * 6
        assert sorted(" ".join(text.split()[:2]) for text in log.messages) == [
            *("a: 'memory_limt'", "a: 'message_macher'", "b: 'memory_limt'", "b: b.cfg:"),
            *("shares: 'output_quota'", "stray.lua is"),
        ]
        assert [text.split()[-1] for text in policy.warnings] == ["'time_limit'?", "'ticker_interval'?"]
        log.clear()
        write(files.plugins / "b.cfg", "memory_limt = 2 filename = 'shares.lua'")
        catalog.scan()
    assert [(text.split()[0], text.split()[-1]) for text in log.messages] == [("b:", "'memory_limit'?")]


def test_a_slow_config_holds_up_no_other(files):
    for name in "abc":
        write(files.plugins / f"{name}.lua", ECHO)
        write(files.plugins / f"{name}.cfg", SLOW_CONFIG if name == "a" else "x = = 1" if name == "b" else "")
    changed = threading.Semaphore(0)
    catalog = Catalog(files.plugins, Policy(), [], changed.release)
    assert catalog.scan(wait=False)["a"] == Pending("a")
    assert (changed.acquire(timeout=30), changed.acquire(timeout=30)) == (True, True)
    a, b, c = catalog.scan(wait=False).values()
    assert (a, b.reason.startswith(f"{files.plugins}/b.cfg:1: "), type(c)) == (Pending("a"), True, Spec)


def test_reloading_through_a_swapped_link_a_flood_and_sighup(files):
    def release(number):
        folder = files.home / f"release{number}"
        write(folder / "p.lua", "function process_message() inject_message({ by = require 'm' }) return 0 end")
        write(folder / "p.cfg", "path = 'lib/?.lua' preserve_date = true")
        write(folder / "lib/m.lua", f"return {number}")
        (files.home / "next").symlink_to(folder)
        (files.home / "next").rename(files.plugins)

    def is_reloaded(times):
        write(files.plugins / "busy.log", "x")
        return files.log().count("reloaded") == times

    files.plugins = files.home / "current"
    release(1)
    files.feed([{}])
    daemon = files.start()
    wait_until(lambda: files.output("p"))
    release(2)
    wait_until(lambda: is_reloaded(1))
    files.feed([{}])
    wait_until(lambda: len(files.output("p")) == 2)
    write(files.plugins / "lib/m.lua", "return 33")
    daemon.send_signal(signal.SIGHUP)
    wait_until(lambda: is_reloaded(2))
    files.feed([{}])
    wait_until(lambda: len(files.output("p")) == 3 and "looking at" in files.log())
    assert (stop(daemon), [line["by"] for line in files.output("p")]) == (0, [1, 2, 33])
    assert files.log().count("p: 'preserve_date' is not a setting") == 1


def test_a_plugin_removed_while_the_daemon_was_down_shows_as_removed(rig):
    rig.plugin("gone", ECHO)
    rig.feed([{}])
    rig.once()
    for path in list(rig.plugins.iterdir()):
        path.rename(path.with_stem("new"))
    assert rig.once() == 0
    shown = [(status["plugin"], status["condition"], status["messages"]) for status in rig.statuses()]
    assert shown == [("gone", "removed", 1), ("new", "finished", 1)]


@pytest.mark.parametrize("once", [False, True])
def test_input_that_cannot_be_read_is_told_once_and_waited_for_unless_once(files, log, monkeypatch, once):
    tries, read, is_mended = [], FileLane.read, threading.Event()

    def read_if_mended(lane, limit):
        tries.append(limit)
        if not is_mended.is_set():
            raise Unreadable("no permission")
        return read(lane, limit)

    monkeypatch.setattr(FileLane, "read", read_if_mended)
    files.plugin("p", ECHO)
    files.feed([{"n": 1}])
    with closing(FileBackend(str(files.input), files.folder, once)) as backend:
        worker = Worker(Catalog(files.plugins, Policy(), []).scan()["p"], 0, "", backend, Policy(), True, Tally())
        worker.start()
        wait_until(lambda: len(tries) > 2)
        assert (worker.status.condition, worker.status.last_error) == ("waiting", "no permission")
        if not once:
            is_mended.set()
            wait_until(lambda: files.output("p"))
            assert worker.status.condition == "running"
            worker.leave("down", fire_timer=False)
        worker.join(30)
    assert worker.status.condition == ("failed" if once else "down")
    assert log.messages == ["p: cannot read the input: no permission", "p: the input can be read again"][: 2 - once]
