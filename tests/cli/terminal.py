"""Runs `luasup` on a real pty."""

import os
import pty
import subprocess

from support import LUASUP


def on_a_terminal(args, typed=(), env=None):
    ours, theirs = pty.openpty()
    shown = b""
    with subprocess.Popen(
        [*LUASUP, *map(str, args)],
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        env={**os.environ, "TERM": "xterm", **(env or {})},
    ):
        os.close(theirs)
        try:
            for keys in typed:
                seen = len(shown)
                while not shown[seen:].endswith(b"> "):
                    shown += os.read(ours, 4096)
                os.write(ours, keys)
            while True:
                shown += os.read(ours, 4096)
        except OSError:
            os.close(ours)
    return shown
