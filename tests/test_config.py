import math
import pickle

import pytest
from support import as_people_save, write

from supervisor import Config, ConfigError


def test_defaults():
    assert dict(Config()) == {
        "input_limit": 65536,
        "output_limit": 65536,
        "memory_limit": 8388608,
        "instruction_limit": 1000000,
        "log_level": 3,
        "lua": "5.4",
        "time_limit": 5,
        "cpu_limit": 0,
        "message_limit": 16 << 20,
        "log_limit": 1 << 20,
        "binary": False,
        "confinement": "required",
    }
    assert Config().path is None


@pytest.mark.parametrize(
    ("written", "size"),
    [("8MiB", 8 << 20), ("1.5 kib", 1536), ("2MB", 2_000_000), (3e9, 3 * 10**9), ("3e9", 3 * 10**9), ("0", 0)],
)
def test_sizes(written, size):
    assert Config(memory_limit=written).memory_limit == size


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(
            ("memory_limit", value)
            for value in (-1, "lots", 1.5, True, None, 1e30, math.nan, math.inf, "0.0001KiB", [])
        ),
        *(("instruction_limit", value) for value in ("1MiB", 0.5, 10**400)),
        ("time_limit", "5"),
        ("cpu_limit", -0.1),
        ("log_level", 8),
        ("lua", 5.4),
        ("lua", "6.0"),
        ("path", 1),
        ("binary", 1),
        ("confinement", "none"),
        ("allow_read", [1]),
        ("disabled_modules", "io"),
        ("remove_entries", {"os": "getenv"}),
        ("remove_entries", ["os"]),
        ("supervisor", 1),
        ("supervisor", {"mine": 1}),
        ("own", object()),
        ("own", {"f": print}),
    ],
    ids=lambda value: f"{value!r:.20}",
)
def test_a_wrong_value_names_its_key(key, value):
    with pytest.raises(ConfigError, match=key):
        Config(**{key: value})


@pytest.mark.parametrize(
    "key", ["disabled_module", "disabledModules", "disable-modules", "remove_entry", "removed_entries"]
)
def test_a_near_miss_that_would_fail_open_is_an_error(key):
    with pytest.raises(ConfigError, match="did you mean"):
        Config(**{key: {}})


def test_another_near_miss_is_a_warning(recwarn):
    Config(rate=1, inject_limit=1, enabled_modules=[], disabled_rules=[], self=2)
    assert not recwarn.list
    with pytest.warns(UserWarning, match="memory_limit"):
        assert Config(memory_limt=1).memory_limit == 8 << 20


def test_a_config_cannot_be_changed_by_any_route():
    source = {"a": [1]}
    config = Config(table=source, disable_modules=["io"], disabled_modules={"os": 1})
    source["a"].append(2)
    config["table"]["a"].append(3)
    with pytest.raises(AttributeError):
        config.memory_limit = 1
    assert config.explicit() == {"table": {"a": [1]}, "disabled_modules": {"io": 1, "os": 1}}
    assert pickle.loads(pickle.dumps(config)) == config == Config(**config)


FILES = {
    "cfg": 'memory_limit = 4 * 1024 * 1024\nname = "é"\ndisabled_modules = { io = 1 }\n'
    'remove_entries = { [""] = { "print" } }\n',
    "toml": 'memory_limit = "4MiB"\nname = "é"\ndisabled_modules = ["io"]\n[remove_entries]\n"" = ["print"]\n',
    "json": '{"memory_limit": 4194304,\n"name": "é", "disable_modules": ["io"], "remove_entries": {"": ["print"]}}\n',
}


@pytest.mark.parametrize("kind", FILES)
@pytest.mark.parametrize("form", as_people_save(""))
def test_files_read_the_same_however_they_were_saved(tmp_path, kind, form):
    expected = Config(memory_limit=4 << 20, name="é", disabled_modules=["io"], remove_entries={"": ["print"]})
    assert Config.from_file(write(tmp_path / f"c.{kind}", as_people_save(FILES[kind])[form])) == expected


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("c.cfg", "a = 1\nb = = 2", r"c\.cfg:2: "),
        ("c.cfg", "a = 1\nb = nothing.x", r"c\.cfg:2: "),
        ("c.cfg", "while true do end", r"c\.cfg: .*instruction_limit"),
        ("c.cfg", "a = {} a.a = a", r"c\.cfg: a\.a: .*cycle"),
        ("c.cfg", "time_limit = -1", r"c\.cfg: time_limit"),
        ("c.cfg", b"\x1bLua", r"c\.cfg: .*bytecode"),
        ("c.toml", "a = 1\nb = ", r"c\.toml: .*line 2"),
        ("c.toml", b"a = 1\nb = '\xe9'", r"c\.toml:2: .*UTF-8"),
        ("c.toml", "when = 2020-01-01", r"c\.toml: when"),
        ("c.json", '{\n"a": }', r"c\.json:2: "),
        ("c.toml", "a.'b'." * 20_000 + "a = 1", "dotted key"),
        ("c.json", "[]", "must hold an object"),
        ("c.json", "[" * 100_000, r"c\.json"),
        ("c.yaml", "", "must end in"),
    ],
    ids=lambda value: f"{value!r:.20}",
)
def test_a_bad_file_is_named_with_its_line(tmp_path, name, text, message):
    with pytest.raises(ConfigError, match=message):
        Config.from_file(write(tmp_path / name, text))


def test_a_missing_file(tmp_path):
    with pytest.raises(ConfigError, match="No such file"):
        Config.from_file(tmp_path / "c.toml")


def test_functions_in_a_cfg_are_skipped_with_a_warning():
    with pytest.warns(UserWarning, match="is a function") as caught:
        config = Config.from_lua("function helper() return 2 end a = helper() t = { f = helper, x = ('a'):rep(2) }")
    assert (config.explicit(), len(caught)) == ({"a": 2, "t": {"x": "aa"}}, 2)
