"""Helpers that several test files share."""

import os
import re
import subprocess
import sys
import sysconfig
import textwrap
import time
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).parent.parent
ENGINES = ("5.1", "5.2", "5.3", "5.4", "5.5", "luajit")
INTEGER_ENGINES = ("5.3", "5.4", "5.5")
PRESETS = ("unprotected", "restricted", "protected", "standard", "plugin", "minimal")
LUASUP = [sys.executable, "-m", "supervisor"]
SPIN = "while true do end"
BACKTRACK = "('a'):rep(40):find(('a*'):rep(40) .. 'b')"
FUZZ_FACTOR = int(os.environ.get("FUZZ_FACTOR", "1"))


def need(present, package):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"the package {package} is not installed")


def debian_cpath(lua):
    folder = Path("/usr/lib", sysconfig.get_config_var("MULTIARCH") or "", "lua", "5.1" if lua == "luajit" else lua)
    need((folder / "cjson.so").exists(), "lua-cjson")
    need((folder / "lpeg.so").exists(), "lua-lpeg")
    return f"{folder}/?.so"


def wait_until(condition, seconds=30):
    give_up = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < give_up, "the condition never came true"
        time.sleep(0.01)
    return result


def is_dead(pid):
    """For an orphan, whose zombie is init's to reap."""
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def python(code, *args, **options):
    """Run a program in an interpreter of its own, and return what it printed."""
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, args)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    assert (done.returncode, done.stderr) == (0, ""), done.stderr
    return done.stdout.strip()


def luasup(*args, stdin=b"", **options):
    done = subprocess.run([*LUASUP, *map(str, args)], input=stdin, capture_output=True, timeout=120, **options)
    done.text, done.errors = done.stdout.decode(errors="replace"), done.stderr.decode(errors="replace")
    assert "Traceback (most recent" not in done.errors, done.errors
    return done


def write(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text if isinstance(text, bytes) else textwrap.dedent(text).encode())
    return path


def as_people_save(text):
    """The same text in each of the forms that editors give it."""
    crlf = text.replace("\n", "\r\n")
    return {
        "plain": text.encode(),
        "bom": text.encode("utf-8-sig"),
        "crlf": crlf.encode(),
        "utf-16-le": b"\xff\xfe" + crlf.encode("utf-16-le"),
        "utf-16-be": b"\xfe\xff" + text.encode("utf-16-be"),
    }


def until_placed(attempt):
    """As the fixture `patience`, for another process. `attempt` is made again if its text lacks time_limit's place."""
    for _ in range(3):
        if not re.search(r"luasup: time_limit exceeded|time_limit None", text := attempt()):
            break
    return text
