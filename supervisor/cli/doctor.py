"""`luasup doctor`: tries each wall, on files that it makes itself."""

import os
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from supervisor import LimitExceeded, PolicyViolation, Sandbox, SandboxError, TemplateError, run, templates
from supervisor.cli import exits
from supervisor.host.interpreter import why_unusable
from supervisor.ipc import ENGINES

_WITHOUT_LANDLOCK = 'Sandboxes without file grants and cpath do not rest on it, and run with confinement = "needed".'
_READ = "local file = io.open(...) return file and file:read('*a')"


def _holds_seccomp(folder: Path) -> bool:
    def make_socket(_: Any) -> None:
        import socket

        socket.socket(socket.AF_UNIX).close()

    try:
        _run_special(make_socket)
    except PolicyViolation:
        _run(f"os.execute('touch {folder}/ran')")
        return not (folder / "ran").exists()
    return False


def _holds_landlock(folder: Path) -> bool:
    for name in ("granted", "secret"):
        (folder / name).write_text(name)
    read = [_run(_READ, str(folder / name), allow_read=[folder / "granted"]) for name in ("granted", "secret")]
    return read == ["granted", None]


def _holds_rlimits(_: Path) -> bool:
    def map_too_much(_: Any) -> None:
        import mmap

        mmap.mmap(-1, 2 << 30, prot=mmap.PROT_READ).close()

    try:
        _run_special(map_too_much)
    except TemplateError as error:
        return "allocate" in str(error)
    return False


def _has_no_privileges(_: Path) -> bool:
    with Sandbox(templates.minimal, {"confinement": "best_effort"}) as sandbox:
        status = dict(line.split(":", 1) for line in Path(f"/proc/{sandbox.pid}/status").read_text().splitlines())
    return int(status["CapEff"], 16) == int(status["CapPrm"], 16) == 0 and int(status["NoNewPrivs"]) == 1


def _stops(limit: str, code: str, **settings: Any) -> Callable[[Path], bool]:
    def check(_: Path) -> bool:
        try:
            _run(code, **settings)
        except LimitExceeded as error:
            return error.limit == limit
        return False

    return check


def _starts(lua: str) -> Callable[[Path], bool]:
    return lambda _: bool(_run("return 6 * 7", lua=lua) == 42)


def _run(code: str, *args: Any, **settings: Any) -> Any:
    return run(code, templates.unprotected, {"confinement": "best_effort", **settings}, args=args)


def _run_special(special: Callable[[Any], None]) -> None:
    template = templates.new()
    template.special = special
    run("", template, {"confinement": "best_effort"})


_SPIN = "while true do pcall(function() while true do end end) end"
_CHECKS: list[tuple[str, str, Callable[[Path], bool]]] = [
    ("seccomp", "a socket kills the child, and a program does not start", _holds_seccomp),
    ("landlock", "a granted file opens, and the one beside it does not", _holds_landlock),
    ("rlimits", "mapping 2 GiB fails", _holds_rlimits),
    ("privileges", "no capabilities, and no_new_privs", _has_no_privileges),
    ("instruction_limit", "an endless loop is stopped", _stops("instruction_limit", _SPIN)),
    ("memory_limit", "a 1 GB string is stopped", _stops("memory_limit", "pcall(string.rep, 'x', 1e9)")),
    ("time_limit", "a slow call is stopped", _stops("time_limit", _SPIN, instruction_limit=0, time_limit=0.1)),
    ("cpu_limit", "a busy child is stopped", _stops("cpu_limit", _SPIN, instruction_limit=0, cpu_limit=0.1)),
    *((f"lua {lua}", "starts and answers", _starts(lua)) for lua in ENGINES),
]


@click.command("doctor")
def doctor_command() -> int:
    """Try each wall and limit for real, and say how to mend what does not hold."""
    print(f"Linux {os.uname().release}, running as uid {os.geteuid()}")
    failures = 0
    for name, claim, check in _CHECKS:
        if name.startswith("lua ") and (reason := why_unusable(name.removeprefix("lua "))):
            print(f"{'absent':<8}{name:<19}{reason}")
            continue
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                holds, advice = check(Path(folder)), ""
            except (SandboxError, OSError) as error:
                holds, advice = False, str(error)
        print(f"{'ok' if holds else 'FAILED':<8}{name:<19}{claim}")
        if not holds:
            failures += 1
            for line in {advice, *(str(warning.message) for warning in caught if name in str(warning.message))} - {""}:
                print(f"{'':<8}{line}")
            if name == "landlock":
                print(f"{'':<8}{_WITHOUT_LANDLOCK}")
    print(f"{failures} of {len(_CHECKS)} checks failed." if failures else "Every wall holds.")
    return exits.NO_WALL if failures else exits.SUCCESS
