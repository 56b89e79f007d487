"""Runs each script in hostile/ on every engine and preset where it applies.

A script opens with lines of the form `-- key: value`:

    expect    the key of a limit, the name of an exception, or `true` for the result; `A or B` allows either
    expect E  the same for the engine E alone
    uses      a name without which the script does not apply
    engines   and `presets`: where it applies, if not everywhere
    config    settings, as JSON

It finds `echo`, `fail` and `call_back` (host functions), BYTECODE, and FOLDER, which holds that as compiled.lua.
"""

import functools
import json
import re
from pathlib import Path

import pytest
from support import ENGINES, PRESETS, write

from supervisor import LimitExceeded, SandboxError, SandboxTerminated, run, templates

PRELUDE = "for _, name in ipairs({ 'string', 'table', 'coroutine' }) do if not _G[name] then require(name) end end"


@functools.cache
def has(lua, preset, name):
    return run(f"{PRELUDE} return {name} ~= nil", getattr(templates, preset), {"lua": lua})


@functools.cache
def bytecode(lua):
    return run("return string.dump(function() return 1 end)", templates.unprotected, {"lua": lua, "binary": True})


def cases():
    for path in sorted(Path(__file__).with_name("hostile").glob("*.lua")):
        header = dict(
            re.findall(r"^-- (expect[ \w.]*|uses|engines|presets|config): (.*)$", path.read_text(), re.MULTILINE)
        )
        for lua in header.get("engines", " ".join(ENGINES)).split():
            for preset in header.get("presets", " ".join(PRESETS)).split():
                if has(lua, preset, header.get("uses", "type")):
                    yield pytest.param(path, header, lua, preset, id=f"{path.stem}-{lua}-{preset}")


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    return {lua: write(tmp_path_factory.mktemp("code") / "compiled.lua", bytecode(lua)).parent for lua in ENGINES}


@pytest.mark.parametrize(("path", "header", "lua", "preset"), list(cases()))
def test_the_script_is_contained(start, folders, log, path, header, lua, preset):
    config = {"time_limit": 20, "path": f"{folders[lua]}/?.lua", **json.loads(header.get("config", "{}"))}
    if "FOLDER" in path.read_text():
        config["allow_read"] = [folders[lua]]
    functions = {"echo": lambda value: value, "fail": lambda: 1 / 0, "call_back": lambda name: sandbox.call(name)}
    sandbox = start(getattr(templates, preset), lua=lua, functions=functions, **config)
    sandbox.execute(f"{PRELUDE} BYTECODE, FOLDER = ...", bytecode(lua), str(folders[lua]))
    try:
        outcome, is_alive, shown = str(sandbox.execute(path.read_bytes())).lower(), True, ""
    except SandboxError as error:
        outcome = error.limit if isinstance(error, LimitExceeded) else type(error).__name__
        is_alive = not isinstance(error, SandboxTerminated)
        shown = f"{error}{getattr(error, 'traceback', '')}{getattr(error, 'chunk', '')}"
    assert outcome in header.get(f"expect {lua}", header["expect"]).split(" or "), shown
    assert sandbox.alive == is_alive
    assert len(shown) < 40_000
    assert re.sub("[\n\t]", "", shown).isprintable()
    assert len(log.records) < 200
    if is_alive:
        assert sandbox.eval("1 + 1") == 2
