"""An error about a missing name has a note that says why it is missing."""

import pytest

from supervisor import LuaError, run, templates
from supervisor.cli.listing import _names
from supervisor.host.hints import preset_with
from supervisor.templates.names import STANDARD_NAMES


def notes_of(sandbox, codes):
    notes = {}
    for number, code in enumerate(codes):
        with pytest.raises(LuaError) as caught:
            sandbox.execute(code, name=f"script{number}")
        notes[code] = " | ".join(getattr(caught.value, "__notes__", ()))
    return notes


def test_a_name_that_the_template_lacks(start, lua):
    io = "`io` is not in the restricted template; the standard preset has it"
    for preset, expected in {
        "restricted": {
            "io.open('x')": io,
            "local io = io\nio.open('x')": io,
            "load('')": "`load` is not in the restricted template; the protected preset has it",
            "os.exit()": "`os.exit` is not in the restricted template; only the unprotected preset has it",
            "json.encode(1)": "`json` is a built-in module: `require` it, or list it in the setting supervisor.preload",
            "mine.x()": "",
            "local queue = {} queue.remove()": "",
            "local queue = {} queue:remove()": "",
        },
        "minimal": {
            "local s = 'x' s:rep(2)": "`string.rep` is not in the minimal template; the restricted preset has it"
        },
        "protected": {"require 'io'": "`io` is not in the protected template; the standard preset has it"},
        "standard": {
            "debug.sethook()": "`debug.sethook` is not in the standard template; only the unprotected preset has it",
            "load = nil load('')": "",
        },
        "plugin": {
            "math.sin(1)": '`math` comes by `require "math"` in the plugin template',
            "io.open('x')": "`io` is not in the plugin template, unless allow_read or allow_write grants files",
        },
    }.items():
        assert notes_of(start(getattr(templates, preset), lua=lua), expected) == expected


def test_a_name_that_a_setting_took(start, lua):
    removed = {"": ["load"], "os": ["date"], "string": ["rep"], "json": ["decode"], "db": ["drop"]}
    sandbox = start(
        templates.standard,
        lua=lua,
        remove_entries=removed,
        disabled_modules=["io", "pkg", "hyperloglog"],
        functions={"db.drop": len, "db.get": len},
    )
    expected = {
        "load('')": "`load` is taken away by the setting remove_entries",
        "os.date()": "`os.date` is taken away by the setting remove_entries",
        "local s = 'x' s:rep(2)": "`string.rep` is taken away by the setting remove_entries",
        "require('json').decode('1')": "`json.decode` is taken away by the setting remove_entries",
        "db.drop()": "`db.drop` is taken away by the setting remove_entries",
        "io.write(1)": "`io` is taken away by the setting disabled_modules",
        "require 'pkg/inner'": "`pkg.inner` is taken away by the setting disabled_modules",
        "hyperloglog.new()": "`hyperloglog` is taken away by the setting disabled_modules",
        "local row = {} row.date()": "",
        "local row = {} row.io.x()": "",
        "error(\"module 'os' is disabled\")": "",
    }
    assert notes_of(sandbox, expected) == expected


def test_a_method_of_a_disabled_string_library():
    with pytest.raises(LuaError) as caught:
        run("local s = 'x' s:upper()", templates.restricted, {"disabled_modules": ["string"]})
    assert caught.value.__notes__ == ["`string` is taken away by the setting disabled_modules"]


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
def test_the_preset_that_is_named_is_the_first_to_have_the_name(lua):
    presets = ("restricted", "protected", "standard", "plugin", "unprotected")
    held = {preset: {name.removesuffix(" (by require)") for name in _names(preset, lua)} for preset in presets}
    for name in held["unprotected"] & (STANDARD_NAMES | {"io", "os", "debug", "package"}):
        if name.startswith("bit."):
            continue  # these engines have it as a built-in module
        assert preset_with(name) == next(preset for preset in presets if name in held[preset]), name
