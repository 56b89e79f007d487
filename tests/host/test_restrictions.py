"""A restriction that restricts nothing is warned of, once."""

import warnings

import pytest
from support import PRESETS, write

from supervisor import Config, templates


@pytest.fixture
def warned(start, tmp_path):
    """The warnings of a sandbox with some names and modules of its own, all of which it loads."""
    for name in ("strings", "pkg/inner"):
        write(tmp_path / f"{name}.lua", "return { secret = 1 }")

    def warned(preset="protected", **settings):
        template = templates.extend(getattr(templates, preset))
        template.sets.update({"util.shout": str.upper, "math.sign": 1, "Error": 1})
        code = "if require then pcall(require, 'strings') pcall(require, 'pkg.inner') end"
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start(template, path=f"{tmp_path}/?.lua", source=code, functions={"db.get": len}, **settings)
        return [str(warning.message) for warning in caught]

    return warned


@pytest.mark.parametrize(
    ("removed", "advice"),
    [
        ({"os": ["Date"]}, "'os.date'?"),
        ({"OS": ["date"]}, "'os.date'?"),
        ({"os": ["os.date"]}, "'os.date'?"),
        ({"os": ["date, time"]}, "'os.date' and 'os.time'?"),
        ({"os": ["date()"]}, "'os.date'?"),
        ({"os": ["dat"]}, "'os.date'?"),
        ({"os": ["excute"]}, "'os.execute'?"),
        ({"bit32": ["bnott"]}, "'bit32.bnot'?"),
        ({"sting": ["rep"]}, "'string.rep'?"),
        ({"": ["Print"]}, "'print'?"),
        ({"os": ["reboot"]}, "no such name"),
        ({"util": ["shuot"]}, "'util.shout'?"),
        ({"utils": ["shout"]}, "'util.shout'?"),
        ({"db": ["gett"]}, "'db.get'?"),
        ({"strings": ["Secret"]}, "'strings.secret'?"),
        ({"pkg.iner": ["secret"]}, "'pkg.inner.secret'?"),
    ],
    ids=str,
)
def test_a_mistyped_entry(warned, removed, advice):
    assert [text.endswith(advice) for text in warned(remove_entries=removed)] == [True]


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("io, os", "'io' and 'os'?"),
        ("IO", "'io'?"),
        ("debgu", "'debug'?"),
        ("os.execute", "remove_entries"),
        ("load", "remove_entries"),
        ("pkg/inner", "'pkg.inner'?"),
        ("pkg.iner", "'pkg.inner'?"),
        ("strings.lua", "'strings'?"),
    ],
)
def test_a_mistyped_module(warned, name, advice):
    assert [text.endswith(advice) for text in warned(disabled_modules=[name])] == [True]


def test_what_is_wrong_on_its_face_needs_no_sandbox():
    with pytest.warns(UserWarning, match="restricts nothing") as caught:
        Config(remove_entries={"os": ["Date", "os.date"]}, disabled_modules=["io, os"])
    assert len(caught) == 3


@pytest.mark.parametrize("preset", PRESETS)
def test_names_of_other_engines_of_the_template_and_of_modules_are_no_mistake(warned, lua, preset):
    removed = {"": ["setfenv", "Error", "util", "output", "utf8"], "math": ["pow", "tointeger", "sign"], "jit": ["on"]}
    removed |= {"util": ["shout"], "db": ["get"], "strings": ["secret"], "io": ["popen"], "absent": ["anything"]}
    disabled = ["bit32", "utf8", "ffi", "table.new", "pkg", "socket"]
    assert warned(preset, lua=lua, remove_entries=removed, disabled_modules=disabled) == []
