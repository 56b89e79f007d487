"""What version 1 of the package pickled still loads. The fixture is its own work."""

import pickle

import pytest
from support import PRESETS, ROOT

import supervisor
from supervisor import Config, LimitExceeded, LuaError, run, templates


@pytest.fixture(scope="module")
def released():
    return pickle.loads((ROOT / "tests/fixtures/pickles-v1").read_bytes())


def test_presets_and_public_names_are_todays(released):
    assert released["presets"] == [getattr(templates, name) for name in PRESETS if name != "standard"]
    names = ("run", "output_sink", "Sandbox", "Pool", "AsyncSandbox", "AsyncPool")
    assert released["functions"] == [getattr(supervisor, name) for name in names]


def test_templates_build_the_same_env(released):
    code = "return util.double(2), util.length('abc'), data, own, fresh, flush('xy'), ready, string.rep, extra"
    expected = (4, 3, {"list": [1, 2]}, "lua", [], 2, True, None)
    assert run(code, released["derived"]) == (*expected, None)
    assert run(code, released["extended"]) == (*expected, 1)
    assert run("return require ~= nil", released["borrowed"]) is True


def test_configs_keep_their_settings(released):
    assert released["config"] == Config(
        memory_limit="4MiB",
        lua="5.1",
        disabled_modules=["io"],
        remove_entries={"os": ["date"]},
        supervisor={"file_limit": 1000},
        own={"a": [1]},
    )
    code = "return _VERSION, os.date, read_config('own')"
    assert run(code, templates.restricted, released["config"]) == ("Lua 5.1", None, {"a": [1]})
    assert released["odd config"].explicit() == {"supervisor.mine": 1}
    assert released["dotted config"] == Config(supervisor={"file_limit": 1024})


def test_errors_and_usage_keep_their_attributes(released):
    for name, error in released["errors"].items():
        assert (type(error), str(error)) == (getattr(supervisor, name), "text")
    raised, exceeded = released["raised"], released["exceeded"]
    assert (type(raised), raised.line, raised.__notes__) == (LuaError, 2, ["`io` is not in the restricted template"])
    assert (type(exceeded), exceeded.limit, exceeded.output) == (LimitExceeded, "instruction_limit", b"x")
    assert released["usage"].memory.limit == 8 << 20
