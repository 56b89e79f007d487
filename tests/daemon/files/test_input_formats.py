"""Input that is compressed, or is not what `--format` says."""

import gzip
import json
import os
import subprocess

import pytest
from followers import PACKERS, append
from rigs import stop
from support import as_people_save, luasup, wait_until, write

from supervisor import ConfigError
from supervisor.daemon.files.backend import FileBackend
from supervisor.daemon.files.pipe import Pipe

EVENTS = [{"n": n, "tags": [{}], "in": {"x": 1}} for n in range(3)]
LINES = "".join(f"{json.dumps(event)}\n" for event in EVENTS)
REFUSED = {
    "an array": (json.dumps(EVENTS), r"JSON array.*jq -c '\.\[\]'"),
    "an empty array": ("[]\n", "JSON array"),
    "a pretty array": (json.dumps(EVENTS, indent=2), "JSON array"),
    "an array with an object to a line": ("[\n" + ",\n".join(LINES.splitlines()) + "\n]\n", "JSON array"),
    "a huge array": (json.dumps(EVENTS * 12_000), "JSON array"),
    "a huge pretty array": (json.dumps(EVENTS * 9_000, indent=2), "JSON array"),
    "pretty objects": ("\n".join(json.dumps(event, indent=2) for event in EVENTS), r"pretty-printed.*jq -c \."),
    "many pretty objects": ("\n".join(json.dumps(event, indent=1) for event in EVENTS * 9_000), "pretty-printed"),
    "pretty with a mark and CRLF": ("\ufeff" + json.dumps(EVENTS[0], indent="\t").replace("\n", "\r\n"), "pretty"),
    "text": ("hello\nworld\n", "--format lines"),
    "a log with brackets": ("[2026-03-01 10:00] started {fast}\n[1] ready\n" * 300, "--format lines"),
    "UTF-16": (as_people_save(LINES)["utf-16-le"], "UTF-16.*iconv -f utf-16 "),
    "unmarked UTF-16": (LINES.encode("utf-16-be"), "iconv -f utf-16be"),
    "UTF-32": (LINES.encode("utf-32"), "iconv -f utf-32"),
    "a gzipped array": (gzip.compress(json.dumps(EVENTS).encode()), "JSON array"),
    "lz4": (PACKERS[".lz4"](LINES.encode()), "lz4.*unpack it first"),
}
ACCEPTED = {
    "nothing": "",
    "blank lines": "\n \n",
    "a banner": "starting up\n" * 500 + LINES,
    "the end of a line": LINES[20:],
    "an open bracket": "[\n" + LINES,
    "an open brace": "{\n" + LINES,
    "an array first": json.dumps(EVENTS) + "\n" + LINES,
    "a pretty object first": json.dumps(EVENTS[0], indent=2) + "\n" + LINES,
    "one broken object": '{"n": 1,}\n',
    "half an object": '{"n": ',
    "padding": "\0" * 9 + LINES,
}


def as_bytes(data):
    return data if isinstance(data, bytes) else data.encode()


def through_a_pipe(path):
    with path.open("rb") as file:
        return b"".join(Pipe(file.fileno(), "standard input").blocks(expects_json=True))


@pytest.mark.parametrize("name", REFUSED)
def test_another_format_is_refused_with_its_remedy(tmp_path, name):
    data, message = REFUSED[name]
    path = write(tmp_path / "input", as_bytes(data))
    with pytest.raises(ConfigError, match=message):
        FileBackend(str(path), tmp_path / "out", once=True)
    with pytest.raises(ConfigError, match=message):
        through_a_pipe(path)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", ACCEPTED)
def test_json_lines_may_begin_badly(tmp_path, name):
    path = write(tmp_path / "input", as_bytes(ACCEPTED[name]))
    FileBackend(str(path), tmp_path / "out", once=True).close()
    assert through_a_pipe(path) == path.read_bytes()


def test_a_few_lines_of_text_in_a_file_that_is_followed_may_be_a_banner(tmp_path):
    FileBackend(str(write(tmp_path / "input", "starting\n")), tmp_path / "out", once=False).close()
    with pytest.raises(ConfigError, match="--format lines"):
        FileBackend(str(write(tmp_path / "input", "text\n" * 10)), tmp_path / "out", once=False)


def test_a_file_with_only_cr_for_line_ends_is_warned_of(log, follower, caplog):
    append(log, b"a\rb\r")
    assert (follower.once(), caplog.text.count("a lone CR")) == (["a\rb\r"], 1)


@pytest.fixture
def rig(files):
    files.plugin("p", "function process_message(message) inject_message({ n = message.n }) return 0 end")
    return files


def serve(rig, *flags, stdin):
    return luasup("serve", rig.plugins, "--input", "-", "--output", rig.folder, *flags, stdin=stdin)


def test_a_daemon_that_resumes_rejects_lines_as_ever(rig):
    rig.feed([{"n": 1}])
    rig.once()
    rig.input.rename(rig.home / "input.log.1")
    rig.feed([b"only text"])
    rig.once()
    assert [each["message"] for each in rig.rejected("p")] == ["only text"]


def test_standard_input_is_refused_before_any_of_it_is_spooled(rig):
    for data, cause in ((json.dumps(EVENTS).encode(), "JSON array"), (LINES.encode("utf-16"), "UTF-16")):
        done = serve(rig, stdin=data)
        assert (done.returncode, cause in done.errors, done.errors.count("\n")) == (2, True, 1)
    done = serve(rig, stdin=gzip.compress(LINES.encode()))
    assert (done.returncode, rig.output("p"), rig.rejected("p")) == (0, [{"n": 0}, {"n": 1}, {"n": 2}], [])


def test_compressed_standard_input_that_is_cut_short_is_an_error_after_its_lines(rig):
    done = serve(rig, stdin=gzip.compress(LINES.encode())[:-4])
    assert (done.returncode, "cut short" in done.errors, len(rig.output("p"))) == (2, True, 3)


def test_a_pipe_that_stays_open_is_not_held_back(rig):
    rig.where[1] = "-"
    daemon = rig.start(stdin=subprocess.PIPE)
    os.write(daemon.stdin.fileno(), b"a banner\n")
    wait_until(lambda: rig.rejected("p"))
    os.write(daemon.stdin.fileno(), b'{"n":1}\n')
    wait_until(lambda: rig.output("p"))
    assert stop(daemon) == 0
    daemon.stdin.close()


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz"])
def test_a_compressed_input_is_read_and_followed(log, follower, suffix):
    append(log, PACKERS[suffix](b"a\nb\n"))
    assert follower.once() == ["a", "b"]
    follower.start()
    more = PACKERS[suffix](b"c\n")
    for part in (more[:12], more[12:]):
        append(log, part)
        follower.poll(seconds=1)
    assert follower.seen == follower.once() == ["a", "b", "c"]


def test_a_compressed_input_that_is_cut_short_is_one_gap(log, follower):
    append(log, gzip.compress(b"a\n")[:-4])
    assert (
        follower.once() == follower.once() == ["a", ("app.log cannot be read past line 1: its gzip data is cut short",)]
    )


def test_a_long_line_in_a_compressed_file_is_cut_down(log, follower):
    append(log, gzip.compress(b"x" * 5_000_000 + b"\nnext\n"))
    assert [len(line) for line in follower.once()] == [(1 << 20) + 8, 4]
