"""Finds the Python for a fork server, and starts it with nothing of the host's."""

import ctypes
import fcntl
import functools
import importlib.util
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from io import FileIO

from supervisor.errors import ConfinementError
from supervisor.host.waiting import Descriptor
from supervisor.ipc import ENGINES
from supervisor.walls.libc import libc

_NAME = f"python{sys.version_info.major}.{sys.version_info.minor}"
_BOOT = """
import sys
engine, wanted, *homes = sys.argv[1:]
if sys.implementation.cache_tag != wanted:
    sys.exit(f"it is {sys.implementation.cache_tag}, and the host is {wanted}")
sys.path += homes
from supervisor.forkserver import main
main(engine)
"""
_NEEDED_TO_BOOT = ("LD_LIBRARY_PATH", "PYTHONHOME")
ADVICE = f"set LUASUP_PYTHON to the path of a {_NAME}"


def find() -> str:
    if chosen := os.environ.get("LUASUP_PYTHON"):
        if path := next(filter(_is_program, [chosen] if os.sep in chosen else _on_the_path(chosen)), None):
            return path
        raise ConfinementError(f"LUASUP_PYTHON is {chosen!r}, which is no program; {ADVICE}")
    if path := next(filter(_is_program, _candidates()), None):
        return path
    raise ConfinementError(f"sandboxes need a Python interpreter, and this program has none beside it; {ADVICE}")


def _candidates() -> Iterator[str]:
    """Where Python is embedded, as in uWSGI or Apache, sys.executable is that program, or a Python of any version."""
    if sys.executable and sys.orig_argv and not getattr(sys, "frozen", False):
        yield sys.executable
    for prefix in (sys.exec_prefix, sys.base_exec_prefix):
        yield os.path.join(prefix, "bin", _NAME)
    yield from _on_the_path(_NAME)
    if os.path.basename(sys.executable or "").startswith("python"):
        yield sys.executable


def _on_the_path(name: str) -> list[str]:
    return [os.path.join(folder, name) for folder in os.get_exec_path() if os.path.isabs(folder)]


def _is_program(path: str) -> bool:
    return os.path.isfile(path) and os.access(path, os.X_OK)


def why_unusable(engine: str) -> str | None:
    """Why this machine cannot run the engine at all."""
    if engine != "luajit":
        return None
    if importlib.util.find_spec(f"lupa.{ENGINES[engine]}") is None:
        return "this build of lupa has no LuaJIT"
    if high_address() >> 47:
        return (
            "LuaJIT under a memory limit needs addresses of at most 47 bits, and this kernel gives longer ones, "
            "as most do on aarch64"
        )
    return None


def high_address() -> int:
    """One from the top of the address space, where libraries and large allocations lie."""
    return ctypes.cast(libc.getpid, ctypes.c_void_p).value or 0


def spawn(python: str, engine: str, *inherited: Descriptor) -> int:
    """Start a fork server that has `inherited` as its descriptors from 2 on. It closes any others itself."""
    specs = [importlib.util.find_spec(name) for name in ("supervisor", "lupa", "msgspec")]
    homes = dict.fromkeys(os.path.dirname(os.path.dirname(spec.origin)) for spec in specs if spec and spec.origin)
    environment = {"TZ": "UTC0", "LD_BIND_NOW": "1"} | {
        name: os.environ[name] for name in _NEEDED_TO_BOOT if name in os.environ
    }
    arguments = [engine, str(sys.implementation.cache_tag), *map(os.path.abspath, homes)]
    with ExitStack() as stack:
        # Out of the way first, in case one of them already has the number that another is to get.
        copies = [stack.enter_context(FileIO(fcntl.fcntl(file, fcntl.F_DUPFD_CLOEXEC, 10))) for file in inherited]
        start = functools.partial(
            os.posix_spawn,
            python,
            [python, "-P", "-S", "-X", "utf8", "-c", _BOOT, *arguments],
            environment,
            file_actions=[
                (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
                (os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0),
                *((os.POSIX_SPAWN_DUP2, copy.fileno(), number) for number, copy in enumerate(copies, 2)),
            ],
            setsigmask=(),
            setsigdef=signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP},
        )
        try:
            return start(setsid=True)  # away from the terminal and its signals
        except NotImplementedError:
            return start()  # the server then leaves by itself
