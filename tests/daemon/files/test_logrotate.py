"""Debian's logrotate, with each of the options that decide where lines go."""

import shutil
import subprocess

import pytest
from followers import append
from rigs import stop
from support import need, wait_until, write

LOGROTATE = shutil.which("logrotate") or shutil.which("logrotate", path="/usr/sbin")
OPTIONS = [
    "create",
    "nocreate",
    "create, compress",
    "create, compress, delaycompress",
    "copytruncate",
    "copytruncate, compress",
    "copytruncate, compress, delaycompress, olddir old, createolddir",
    "copy",
    "copy, compress",
    "renamecopy, create, olddir kept, createolddir",
    "create, extension .log, compress",
    "create, addextension .log",
    "create, start 0",
    "copytruncate, start 5",
    "create, dateext, dateformat -%Y%m%d{turn:02}",
    "copytruncate, dateext, dateformat .%Y-%m-%d-{turn:02}, extension .log, compress, delaycompress",
    "create, dateext, dateformat _%s{turn:03}, olddir kept, createolddir, compress",
]


class Logrotate:
    def __init__(self, log, options):
        need(LOGROTATE, "logrotate")
        self._log, self._options, self._turn = log, options, 0

    def __call__(self):
        self._turn += 1
        home, options = self._log.parent.parent, self._options.format(turn=self._turn).replace(", ", "\n")
        config = write(home / "logrotate.conf", f"{self._log} {{\nrotate 20\n{options}\n}}\n")
        config.chmod(0o644)
        self._log.parent.chmod(0o755)
        subprocess.run([LOGROTATE, "--force", "--state", home / "logrotate.state", config], check=True)


@pytest.mark.parametrize("header", [[], ["#header"]], ids=["bare", "with a header"])
@pytest.mark.parametrize("options", OPTIONS)
def test_logrotate_loses_and_repeats_nothing(log, follower, options, header):
    logrotate, written = Logrotate(log, options), []

    def write_lines(*lines):
        lines = [*([] if log.exists() and log.stat().st_size else header), *lines]
        append(log, *lines)
        written.extend(lines)

    append(log, *header, "before the first start")
    logrotate()
    written += log.read_text().splitlines() if log.exists() else []
    for turn, is_running in enumerate([True, False, False, False, True, True, False]):
        write_lines()
        if not follower.backend and is_running:
            follower.start()
        if follower.backend:
            follower.poll()
        if not is_running:
            follower.kill()
        write_lines(f"{turn} a", f"{turn} b")
        logrotate()
    write_lines("last")
    assert follower.once() == written


@pytest.mark.parametrize("options", ["create, compress, delaycompress", "copytruncate, compress"])
def test_a_daemon_under_logrotate(files, options):
    files.input = files.where[1] = write(files.home / "logs/app.log", "")
    files.plugin("p", "function process_message(message) inject_message(message) return 0 end")
    logrotate, daemon = Logrotate(files.input, options), files.start()
    for n in range(6):
        files.feed([{"n": n}])
        if n == 0:
            wait_until(lambda: files.output("p"))
        if n == 3:
            assert stop(daemon) == 0
        logrotate()
    assert (files.once(), files.output("p"), files.rejected("p")) == (0, [{"n": n} for n in range(6)], [])
