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


@pytest.mark.parametrize(
    "read",
    [
        lambda _: Config(**{"supervisor.file_limit": "1kB", "remove_entries.os": ["date"], "disable_modules.io": 1}),
        lambda _: Config.from_lua(
            "supervisor.file_limit = 1000 remove_entries.os = { 'date' } disabled_modules.io = 1"
        ),
        lambda _: Config.from_lua(
            "_G['supervisor.file_limit'], remove_entries, disabled_modules = 1000, { os = { 'date' } }, { 'io' }"
        ),
        lambda folder: Config.from_file(
            write(
                folder / "c.toml",
                '"supervisor.file_limit" = 1000\nremove_entries.os = ["date"]\ndisabled_modules = ["io"]',
            )
        ),
    ],
    ids=["keywords", "cfg", "cfg by _G", "toml"],
)
def test_the_dotted_and_the_nested_form_are_the_same(read, tmp_path, start):
    config = read(tmp_path)
    assert config == Config(supervisor={"file_limit": 1000}, remove_entries={"os": ["date"]}, disabled_modules=["io"])
    assert (config["supervisor.file_limit"], config["remove_entries.os"]) == (1000, ["date"])
    assert start(**config).eval("read_config('supervisor.file_limit'), read_config('supervisor').file_limit") == (
        1000,
        1000,
    )


def test_dotted_entries_join_their_table_and_are_checked():
    config = Config(supervisor={"file_limit": 1, "module_roots": ["a"]}, **{"supervisor.file_limit": 2, "db.host": "x"})
    assert config.explicit() == {"supervisor": {"file_limit": 2, "module_roots": ["a"]}, "db.host": "x"}
    assert (Config()["supervisor.file_limit"], "remove_entries.os" in Config()) == (1 << 30, False)
    for key in ("supervisor.file_limit", "supervisor.file_limt"):
        with pytest.raises(ConfigError, match=key):
            Config(**{key: "lots"})


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("timeout", "time_limit"),
        ("maxMemory", "memory_limit"),
        ("max_memory", "memory_limit"),
        ("max-instructions", "instruction_limit"),
        ("cpu_time", "cpu_limit"),
        ("file_limit", "supervisor.file_limit"),
        ("handles", "supervisor.handles"),
        ("nulls", "supervisor.nulls"),
        ("preload", "supervisor.preload"),
        ("supervisor_file_limit", "supervisor.file_limit"),
        ("superviser.file_limit", "supervisor.file_limit"),
    ],
)
def test_another_name_for_a_limit_is_a_warning(key, meant):
    with pytest.warns(UserWarning, match=f"did you mean '{meant}'"):
        assert Config(**{key: 1})[key] == 1


def test_such_a_name_is_the_scripts_own_if_the_limit_is_set_too(recwarn):
    assert (Config(timeout=30, time_limit=1).timeout, recwarn.list) == (30, [])


def test_an_undefined_name_in_a_cfg_is_a_warning_with_its_line(recwarn):
    text = "a = math.pi\nbinary = True\nremove_entries = { os = {\n  date\n} }\nfor i = 1, 9 do b = None end\nc = a"
    assert Config.from_lua(text).explicit() == {"a": math.pi, "c": math.pi, "remove_entries": {"os": []}}
    assert [str(warning.message) for warning in recwarn] == [
        "config:2: True is not defined, and so is nil; did you mean true?",
        'config:4: date is not defined, and so is nil; did you mean "date", in quotes?',
        "config:6: None is not defined, and so is nil; did you mean nil?",
    ]


def test_those_warnings_are_bounded_and_stay_text(recwarn):
    Config.from_lua("for i = 1, 1000 do a = _ENV['\\27' .. i] end")
    texts = [str(warning.message) for warning in recwarn]
    assert (len(texts), "more names" in texts[-1], "".join(texts).isprintable()) == (51, True, True)


def test_a_legacy_code_page_in_a_cfg_is_a_warning_with_its_line(tmp_path, recwarn):
    path = write(tmp_path / "c.cfg", "escaped = '\\233'\r\nname = 'José'\r\n".encode("cp1252"))
    assert Config.from_file(path).explicit() == {"escaped": b"\xe9", "name": b"Jos\xe9"}
    assert [str(warning.message).partition(", ")[0] for warning in recwarn] == [f"{path}:2: it is not UTF-8"]
