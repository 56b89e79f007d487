"""The core declares Lua's C API itself. The compiler holds that against Debian's headers; it has none for 5.5."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
from support import ROOT, need

from supervisor import ipc
from supervisor.data import values

CORE = ROOT / "supervisor/runtime/core"
HEADERS = {
    "lua5.1": ("liblua5.1-0-dev", "-DENGINE=501"),
    "lua5.2": ("liblua5.2-dev", "-DENGINE=502"),
    "lua5.3": ("liblua5.3-dev", "-DENGINE=503"),
    "lua5.4": ("liblua5.4-dev", "-DENGINE=504"),
    "luajit-2.1": ("libluajit-5.1-dev", "-DENGINE=501 -DIS_JIT=1"),
}
TYPES = {
    name: name for name in ("NONE", "NIL", "BOOLEAN", "NUMBER", "STRING", "TABLE", "FUNCTION", "USERDATA", "THREAD")
}
CONSTANTS = {f"T_{ours}": f"LUA_T{theirs}" for ours, theirs in (TYPES | {"POINTER": "LIGHTUSERDATA"}).items()} | {
    "GC_RESTART": "LUA_GCRESTART",
    "GC_COLLECT": "LUA_GCCOLLECT",
    "STATUS_YIELD": "LUA_YIELD",
    "MASK_COUNT": "LUA_MASKCOUNT",
    "MASK_RETURN": "LUA_MASKRET",
    "(sizeof(Frame) >= sizeof(lua_Debug))": "1",
    **{
        f"offsetof(Frame, {field})": f"offsetof(lua_Debug, {field})"
        for field in ("name", "what", "source", "currentline", "linedefined", "short_src")
    },
    "ALL_RESULTS": "LUA_MULTRET",
    "REGISTRY": "LUA_REGISTRYINDEX",
    "UPVALUE(1)": "lua_upvalueindex(1)",
    "20": "LUA_MINSTACK",
}


@pytest.mark.parametrize("folder", HEADERS)
def test_the_declarations_are_luas_own(folder):
    """A function or a type that is declared twice, in two ways, is an error."""
    package, flags = HEADERS[folder]
    need(Path("/usr/include", folder, "lua.h").exists(), package)
    source = '#include <lua.h>\n#include <lauxlib.h>\n#include "engine.h"\n'
    source += "".join(f'_Static_assert({ours} == {theirs}, "{ours}");\n' for ours, theirs in CONSTANTS.items())
    if folder == "lua5.4":
        source += '_Static_assert(GC_GENERATIONAL_54 == LUA_GCGEN && GC_INCREMENTAL_54 == LUA_GCINC, "modes");\n'
    command = ["cc", "-std=c11", "-fsyntax-only", "-Werror", f"-I/usr/include/{folder}", f"-I{CORE}", *flags.split()]
    done = subprocess.run([*command, "-xc", "-"], input=source, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_core_has_the_numbers_that_python_has():
    messages = {re.sub("(?<=.)(?=[A-Z])", "_", kind.__name__).upper(): kind for kind in ipc.Message.__subclasses__()}
    numbers = {name: kind.__struct_config__.tag for name, kind in messages.items() if name not in ("START", "READY")}
    sizes = "PAGE_BYTES BATCH_BYTES NODE_BYTES FRAME_BYTES SPILL_BYTES MOST_FRAMES LAST_FRAMES MAX_LAST_OUTPUT"
    numbers |= {
        name: getattr(ipc, name) for name in ("REQUEST_FD", "REPLY_FD", "MOST_IN_A_CALL", "MOST_NODES", *sizes.split())
    }
    numbers |= {name.upper(): number for number, name in enumerate(ipc.LIMITS, 1)}
    numbers |= {name: getattr(values, name) for name in ("MAX_DEPTH", "ELEMENT_SIZE")}
    checks = [f'_Static_assert({name} == {number}, "{name}");\n' for name, number in numbers.items() if number]
    need(shutil.which("cc"), "gcc")
    command = ["cc", "-std=c11", "-fsyntax-only", "-DENGINE=504", f"-I{CORE}", "-xc", "-"]
    done = subprocess.run(command, input='#include "core.h"\n' + "".join(checks), capture_output=True, text=True)
    assert (len(checks) > 20, done.returncode) == (True, 0), done.stderr
