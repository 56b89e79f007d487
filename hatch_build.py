"""Compiles the C core, once for each Lua engine. hatchling runs this; so does `python hatch_build.py [FLAG...]`.

The core needs neither Python's headers nor Lua's. Where there is no working `cc`, the compiler is ziglang's, from PyPI.
"""

import functools
import os
import platform
import shlex
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

CORE = Path(__file__).parent / "supervisor/runtime/core"
ENGINES = {f"lua5{minor}": [f"-DENGINE=50{minor}"] for minor in range(1, 6)} | {
    "luajit21": ["-DENGINE=501", "-DIS_JIT=1"]
}
# LuaJIT raises its errors by unwinding the C stack.
FLAGS = "-std=c11 -O2 -fPIC -shared -fvisibility=hidden -fno-plt -fstack-protector-strong -funwind-tables".split()  # noqa: SIM905


@functools.cache
def system_compiler() -> list[str] | None:
    """One that has the C library's headers."""
    command = shlex.split(os.environ.get("CC") or "cc")
    try:
        probe = [*command, "-shared", "-fPIC", "-xc", "-", "-o", os.devnull]
        subprocess.run(probe, input=b"#include <poll.h>\n#include <stdlib.h>\n", capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return command


def zig() -> list[str]:
    library = "gnu.2.17" if platform.libc_ver()[0] == "glibc" else "musl"
    return [sys.executable, "-m", "ziglang", "cc", "-s", "-target", f"{platform.machine()}-linux-{library}"]


def compile_cores(*flags: str) -> None:
    def compile_one(engine: str) -> None:
        partial = CORE / f"{engine}.so.partial"  # a fork server may have the old one mapped
        command = [*(system_compiler() or zig()), *FLAGS, *ENGINES[engine], *flags, "-o", partial]
        subprocess.run([*command, *sorted(CORE.glob("*.c"))], check=True)
        partial.replace(CORE / f"{engine}.so")

    with ThreadPoolExecutor(os.cpu_count()) as threads:
        list(threads.map(compile_one, ENGINES))


if __name__ == "__main__":
    compile_cores(*sys.argv[1:])
else:
    from hatchling.builders.hooks.plugin.interface import BuildHookInterface

    class CoreHook(BuildHookInterface):
        def dependencies(self) -> list[str]:
            return [] if system_compiler() else ["ziglang>=0.13"]

        def initialize(self, version: str, build_data: dict[str, Any]) -> None:
            compile_cores()
            build_data["artifacts"] += [f"supervisor/runtime/core/{engine}.so" for engine in ENGINES]
            build_data["pure_python"] = False
            build_data["tag"] = "py3-none-" + sysconfig.get_platform().replace("-", "_").replace(".", "_")
