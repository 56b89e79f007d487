"""Chains that are rearranged while they run, or whose first plugin gets no message."""

from rigs import stop
from support import wait_until

ECHO = "function process_message(message) inject_message(message) return 0 end"


def test_a_former_version_that_goes_on_running_cannot_close_a_cycle(files):
    files.plugin("a", ECHO)
    files.plugin("b", ECHO, 'supervisor.input = "a"')
    files.feed([{"n": 1}])
    daemon = files.start()
    wait_until(lambda: files.lines("b", "out"))
    files.plugin("b", "a slip")
    files.plugin("a", ECHO, 'supervisor.input = "b"')
    wait_until(lambda: "a reads b reads a" in files.log() or len(files.lines("a", "out")) > 1)
    assert files.output("a") == [{"n": 1}]
    assert "a: keeps running its former version: supervisor.input makes a cycle while" in files.log()
    files.plugin("b", ECHO)
    wait_until(lambda: len(files.lines("a", "out")) == 3)
    assert (stop(daemon), files.output("b")) == (0, [{"n": 1}] * 2)


def test_a_readers_messages_do_not_hide_that_the_input_had_none(files):
    files.plugin("a", ECHO + " function timer_event() inject_message({}) end")
    files.plugin("b", ECHO, 'supervisor.input = "a"')
    files.feed([{"n": 1}])
    assert files.once() == 0
    files.feed([b"plain text"])
    assert (files.once(), "no line of the input was a message" in files.log()) == (1, True)
