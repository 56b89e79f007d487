"""A plugin's config is not trusted."""

import logging
import os
import time

import pytest
from support import write

from supervisor import ConfigError, LuaError
from supervisor.daemon import sources
from supervisor.daemon.catalog import Broken, Catalog
from supervisor.daemon.plugin import Plugin
from supervisor.daemon.policy import Policy


@pytest.fixture
def load(tmp_path):
    write(tmp_path / "plugins/p.lua", "function process_message() return 0 end")
    (tmp_path / "plugins/link.lua").symlink_to(write(tmp_path / "outside/secret.lua", "return 'secret'"))
    (tmp_path / "plugins/linked").symlink_to(tmp_path / "outside")
    os.mkfifo(tmp_path / "plugins/pipe.lua")

    def load(config, policy="", name="p.toml"):
        write(tmp_path / "plugins" / name, config.replace("HOME", str(tmp_path)))
        return Catalog(tmp_path / "plugins", Policy.from_file(write(tmp_path / "policy.toml", policy)), []).scan()["p"]

    return load


@pytest.mark.parametrize(
    ("config", "reason"),
    [
        ('memory_limit = "1GiB"', "ceiling"),
        *(
            (f"{key} = 0", "ceiling")
            for key in ("memory_limit", "time_limit", "instruction_limit", "inject_limit", "message_limit")
        ),
        ('cpath = "?.so"', "not granted"),
        ('allow_read = ["."]', "not granted"),
        ('allow_write = ["HOME/outside"]', "not granted"),
        ('confinement = "best_effort"', "confinement"),
        ('template = "unprotected"', "template"),
        ('template = "os:system"', "template"),
        ("supervisor = { module_roots = ['/'] }", "supervisor"),
        *(
            (f'filename = "{name}"', "outside")
            for name in ("../outside/secret.lua", "HOME/outside/secret.lua", "link.lua", "linked/secret.lua")
        ),
        *(
            (f'path = "{path}"', "outside")
            for path in ("../outside/?.lua", "?.lua;HOME/?.lua", "linked/?.lua", "?/../../outside/secret.lua")
        ),
        ('filename = "pipe.lua"', "regular file"),
        ('filename = "none.lua"', "does not exist"),
        ('filename = "a\\u0000"', "null"),
        ("filename = 1", "string"),
        ("template = [1]", "template"),
        ("ticker_interval = 1e-9", "ticker_interval"),
        ("preserve_data = 1", "preserve_data"),
        ("message_matcher = 'a ='", "message_matcher"),
    ],
)
def test_a_config_that_asks_too_much_is_refused(load, config, reason):
    entry = load(config)
    assert isinstance(entry, Broken)
    assert reason in entry.reason


def test_a_module_cannot_be_a_link_out_of_the_folder(load, tmp_path):
    write(tmp_path / "plugins/p.lua", "require 'link'")
    with pytest.raises(LuaError, match="outside"):
        Plugin(load('path = "?.lua"'), None, b"", logging.getLogger())


def test_a_config_cannot_be_a_link_out_of_the_folder(load, tmp_path):
    (tmp_path / "plugins/p.toml").symlink_to(tmp_path / "outside/p.toml")
    assert "outside" in load("").reason


def test_call_cpu_limit_has_a_ceiling_and_the_rest_of_the_table_is_merged(load):
    policy = "[ceilings]\nsupervisor.call_cpu_limit = '500ms'\n[defaults]\nsupervisor.file_limit = 7"
    for own, limit in (("", 0.5), ("supervisor.call_cpu_limit = 0.1", 0.1)):
        config = load(own, policy).config
        assert (config["supervisor.call_cpu_limit"], config["supervisor.file_limit"]) == (limit, 7)
    for limit in (0, 1):
        assert "above the policy's ceiling of 0.5" in load(f"supervisor.call_cpu_limit = {limit}", policy).reason


def test_a_plugin_has_hindsights_facts_unless_it_sets_its_own(load):
    facts = [load("").config[key] for key in ("Logger", "Hostname", "Pid")]
    assert (facts, load("Hostname = 'mine'").config["Hostname"]) == (
        ["analysis.p", os.uname().nodename, os.getpid()],
        "mine",
    )


def test_the_policy_gives_defaults_ceilings_and_grants(load, tmp_path):
    policy = """
        [defaults]
        time_limit = 60
        disabled_modules = ["os"]
        remove_entries = { string = ["rep"] }
        [ceilings]
        memory_limit = 0
        instruction_limit = 500
        [grants]
        templates = ["unprotected"]
        allow_read = ["outside"]
        cpath = ["outside/?.so"]
        confinement = true
    """
    own = 'memory_limit = 0\ntemplate = "unprotected"\nallow_read = ["linked/secret.lua"]\n'
    own += 'cpath = "linked/?.so"\nconfinement = "required"\n'
    config = load(own + "disabled_modules = []\nremove_entries = {}", policy).config
    assert [config[key] for key in ("time_limit", "memory_limit", "instruction_limit")] == [60, 0, 500]
    assert (config.disabled_modules, config.remove_entries) == ({"os": 1}, {"string": ["rep"]})
    assert config.allow_read == [f"{tmp_path}/plugins/linked/secret.lua"]
    assert "not granted" in load('allow_read = ["linked/.."]', policy).reason


@pytest.mark.parametrize(
    "policy",
    [
        "[ceilings]\nlua = '5.1'",
        "grants = 1",
        "[grants]\ncpath = 'x'",
        "[defaults]\ntime_limit = 9\n[ceilings]\ntime_limit = 1",
    ],
)
def test_a_wrong_policy_is_named(load, policy):
    with pytest.raises(ConfigError, match=r"policy\.toml: "):
        load("", policy)


def test_a_cfg_is_read_too_but_not_beside_a_toml(load):
    assert load("rate = 2 * 3", name="p.cfg").config["rate"] == 6
    assert "both" in load("").reason


def test_an_odd_name_is_no_plugin(files):
    files.plugin("a\x1b[2J b", "")
    assert (files.once(), "cannot be a plugin's name" in files.log(), "\x1b" in files.log()) == (1, True, False)


@pytest.mark.parametrize("changed", ["p.toml", "q.toml", "scripts/p.lua", "lib/a/m.lua", "lib/a/new.lua", "more/m.lua"])
def test_a_look_at_the_folder_finds_any_change_without_reading_it(tmp_path, monkeypatch, changed):
    for name in ("scripts/p.lua", "lib/a/m.lua"):
        write(tmp_path / name, "")
    write(tmp_path / "p.toml", 'filename = "scripts/p.lua"\npath = "lib/?.lua;more/?.lua"')
    catalog = Catalog(tmp_path, Policy(), [])
    assert (list(catalog.scan()), catalog.may_have_changed()) == (["p"], True)  # they are too new to be trusted
    monkeypatch.setattr(sources, "_CLOCK_TICK", 0)
    time.sleep(0.02)
    assert (list(catalog.scan()), catalog.may_have_changed()) == (["p"], False)
    write(tmp_path / changed, "")
    assert catalog.may_have_changed()
