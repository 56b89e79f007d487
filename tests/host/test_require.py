import os
import shutil
import subprocess

import pytest
from support import as_people_save, debian_cpath, need, write

from supervisor import ConfigError, LuaError, Pool, templates

WITH_REQUIRE = pytest.mark.parametrize("preset", ["unprotected", "protected", "standard", "plugin"])


@pytest.fixture
def library(tmp_path):
    return lambda files: (
        [write(tmp_path / "lib" / name, text) for name, text in files.items()]
        and (f"{tmp_path}/lib/?.lua;;{tmp_path}/lib/?/init.lua")
    )


def failure(sandbox, name):
    ok, text = sandbox.eval("pcall(require, ...)", name)
    assert not ok
    return text


@WITH_REQUIRE
def test_modules_load_into_the_env_once(start, lua, library, preset):
    path = library(
        {"a/b.lua": "loads = (loads or 0) + 1 return { name = ... }", "pkg/init.lua": "return 5", "quiet.lua": ""}
    )
    sandbox = start(getattr(templates, preset), lua=lua, path=path)
    assert sandbox.eval("require 'a.b' == require 'a.b', require 'a.b', loads, a") == (True, {"name": "a.b"}, 1, None)
    assert sandbox.eval("require 'pkg', pkg, require 'quiet'") == (5, None, True)
    assert sandbox.eval("require 'a/b'") == {"name": "a/b"}


@pytest.mark.parametrize("form", as_people_save(""))
def test_modules_load_however_they_were_saved(start, library, form):
    assert start(path=library({"m.lua": as_people_save("#!/bin/lua\nreturn 'é'\n")[form]})).eval("require 'm'") == "é"


def test_the_errors_tell_the_causes_apart(start, lua, library, tmp_path):
    path = library({"a.lua": "require 'b'", "b.lua": "require 'a'", "bad.lua": "\nx = = 1", "code.lua": b"\x1bLua"})
    sandbox = start(lua=lua, path=path, disabled_modules=["io"])
    assert failure(sandbox, "x").endswith(
        f"module 'x' not found:\n\tno file '{tmp_path}/lib/x.lua'\n\tno file '{tmp_path}/lib/x/init.lua'"
    )
    assert "module 'io' is disabled" in failure(sandbox, "io")
    assert "loop while loading module 'a'" in failure(sandbox, "a")
    assert "loop while loading module 'b'" in failure(sandbox, "b")
    assert "bad.lua:2:" in failure(sandbox, "bad")
    assert "bytecode" in failure(sandbox, "code")
    assert "no path is set" in failure(start(lua=lua), "x")


@pytest.mark.parametrize(
    "name",
    [
        "../secret",
        "..secret",
        ".secret",
        "a/../../secret",
        "/secret",
        "./a",
        "a//b",
        "a/",
        "",
        "a\0",
        "a;b",
        "?",
        "x" * 300,
    ],
)
def test_no_name_leaves_the_templates(start, library, tmp_path, name):
    write(tmp_path / "secret.lua", "return 1")
    sandbox = start(path=library({"a.lua": ""}))
    assert "invalid module name" in failure(sandbox, name)
    with pytest.raises(Exception, match="invalid module name"):  # the host checks for itself
        sandbox._session.blueprint.modules.find(name)


def test_an_error_in_a_module_has_the_modules_place(start, lua, library, tmp_path):
    with pytest.raises(LuaError) as caught:
        start(lua=lua, path=library({"m.lua": "\n\nerror('x')"})).execute("require 'm'")
    assert (caught.value.chunk, caught.value.line) == (f"{tmp_path}/lib/m.lua", 3)


@pytest.mark.parametrize("lua", ["5.1", "luajit"])
def test_the_old_module_idioms(start, lua, library):
    path = library(
        {
            "old/style.lua": "local type = type module(...) function kind(x) return type(x) end",
            "fenv.lua": "local M = {} setfenv(1, M) value = 3 return M",
        }
    )
    sandbox = start(templates.plugin, lua=lua, path=path)
    assert sandbox.eval("require 'old.style'.kind(1), old.style._NAME, kind") == ("number", "old.style", None)
    assert sandbox.eval("require 'fenv', value") == ({"value": 3}, None)


def test_plugin_has_its_libraries_by_require(start, lua):
    sandbox = start(templates.plugin, lua=lua)
    assert sandbox.eval("string, table, os, coroutine, package") == (None,) * 5
    assert sandbox.eval("require 'string' == string, string.dump, require 'os'.execute") == (True, None, None)
    for name in ("io", "debug", "package", "ffi", "jit", "python"):
        assert "module" in failure(sandbox, name)


@WITH_REQUIRE
def test_disabled_modules_are_gone_by_every_route(start, lua, library, preset):
    path = library({"pkg/init.lua": "return 1", "pkg/sub.lua": "return 1"})
    sandbox = start(
        getattr(templates, preset),
        lua=lua,
        path=f"{path};{path.split('?')[0]}?.lua",
        disabled_modules={"string": 1, "pkg": 1},
    )
    assert sandbox.eval("string, package and package.loaded.string, ('').len") == (None, None, None)
    for name in ("string", "pkg", "pkg.init", "pkg.sub", "pkg/init", "pkg/sub"):
        assert "is disabled" in failure(sandbox, name)
    with pytest.raises(Exception, match="is disabled"):  # the host checks for itself
        sandbox._session.blueprint.modules.find("pkg/sub")


@WITH_REQUIRE
def test_removed_entries_are_gone_by_every_route(start, lua, library, preset):
    removed = {"string": ["rep"], "": ["print", "os"], "m": ["secret"]}
    sandbox = start(
        getattr(templates, preset),
        lua=lua,
        path=library({"m/init.lua": "return { secret = 1, a = 2 }"}),
        remove_entries=removed,
    )
    assert (
        sandbox.eval("require 'string'.rep, ('').rep, package and package.loaded.string.rep, print, os") == (None,) * 5
    )
    assert sandbox.eval("require 'm.init', require 'm', ('a'):upper()") == ({"a": 2}, {"a": 2}, "A")
    assert sandbox.eval("require 'm/init'") == {"a": 2}
    assert "disabled" in failure(sandbox, "os")


def test_module_roots_keep_links_inside(start, library, tmp_path):
    path = library({"a.lua": "return 1"})
    (tmp_path / "lib/out.lua").symlink_to(write(tmp_path / "secret.lua", "return 2"))
    sandbox = start(path=path, supervisor={"module_roots": [tmp_path / "lib"]})
    assert (sandbox.eval("require 'a'"), start(path=path).eval("require 'out'")) == (1, 2)
    assert "outside" in failure(sandbox, "out")


@pytest.mark.parametrize("lua", ["5.1", "5.2", "5.3", "5.4", "luajit"])
def test_c_modules(start, lua):
    sandbox = start(templates.plugin, lua=lua, cpath=debian_cpath(lua), remove_entries={"cjson": ["encode"]})
    assert sandbox.eval("require 'cjson'.decode('[1, {\"a\": 2}]'), cjson.encode") == ([1, {"a": 2}], None)
    assert sandbox.eval("require 'lpeg' == lpeg, lpeg.C(lpeg.R('09') ^ 1):match('42x')") == (True, "42")
    assert sandbox.eval("(require 'cjson.safe'.decode('{'))") is None
    assert sandbox.eval("(require 'cjson/safe'.decode('[1]')), _G['cjson/safe']") == ([1], None)
    assert "cannot open" in sandbox.eval("select(2, loadfile(...))", __file__)


@pytest.mark.parametrize(("lua", "built_for"), [("5.4", "5.1"), ("5.1", "5.4"), ("5.5", "5.4"), ("5.4", "5.3")])
def test_a_c_module_of_another_engine_says_so(start, lua, built_for, tmp_path):
    if lua != "5.5":  # without a version in its path, the loader or the module itself finds the mismatch
        shutil.copy(debian_cpath(built_for).replace("?", "lpeg"), tmp_path)
        assert "built for another Lua engine" in failure(start(lua=lua, cpath=f"{tmp_path}/?.so"), "lpeg")
    assert "built for another Lua engine" in failure(start(lua=lua, cpath=debian_cpath(built_for)), "lpeg")


def test_a_c_module_may_link_a_library_and_its_mallocs_are_bounded(start, tmp_path):
    need(shutil.which("cc"), "gcc")
    helper = "#include <stdlib.h>\nint grab(void) { int n = 0; while (n < 4096 && malloc(1 << 20)) n++; return n; }"
    module = "int grab(void); void lua_pushinteger(void *, long long);"
    module += "int luaopen_greedy(void *L) { lua_pushinteger(L, grab()); return 1; }"
    other = write(tmp_path / "libs/helper.c", helper).parent
    folder = write(tmp_path / "c/greedy.c", module).parent
    subprocess.run(["cc", "-shared", "-fPIC", "-o", "libhelper.so", "helper.c"], cwd=other, check=True)
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-ogreedy.so", "greedy.c", f"-L{other}", "-lhelper", f"-Wl,-rpath,{other}"],
        cwd=folder,
        check=True,
    )
    sandbox = start(templates.unprotected, cpath=f"{folder}/?.so")
    assert sandbox.eval("io.open(...) == nil", str(other / "helper.c"))
    assert 100 < sandbox.eval("require 'greedy'") < 330


@pytest.fixture
def files(tmp_path):
    for name in ("in/a.lua", "out/old", "secret"):
        write(tmp_path / name, "return 'text'")
    for folder in ("in", "out"):
        (tmp_path / folder / "link").symlink_to(tmp_path / "secret")
    return tmp_path


def test_grants_reach_only_what_they_name(start, lua, files):
    sandbox = start(
        templates.plugin, lua=lua, allow_read=[files / "in"], allow_write=[files / "out"], source="require 'io'"
    )

    def opens(name, mode):
        return sandbox.execute(
            "local f = io.open(...) if f then f:close() end return f ~= nil", f"{files}/{name}", mode
        )

    assert sandbox.eval("dofile(...), loadfile(...)(), io.popen", f"{files}/in/a.lua") == ("text", "text", None)
    sandbox.execute("local f = io.open(..., 'w') f:write('new') f:close()", f"{files}/out/new")
    assert (files / "out/new").read_text() == "new"
    assert opens("out/old", "a")
    for name in ("secret", "in/../secret", "out/../secret", "in/link", "out/link", "created"):
        assert [opens(name, mode) for mode in ("r", "w", "a", "r+")] == [False] * 4, name
    assert [opens("in/a.lua", "w"), opens("out/old", "r")] == [False, False]
    assert (files / "secret").read_text() == "return 'text'"


def test_relative_grants_start_at_the_hosts_folder(start, files, monkeypatch):
    monkeypatch.chdir(files)
    sandbox = start(templates.unprotected, allow_read="in/a.lua", allow_write=["out"])
    assert sandbox.eval("dofile('in/a.lua'), os.rename('out/old', 'out/new'), (os.remove('secret'))") == (
        "text",
        True,
        None,
    )


def test_written_files_have_a_size_limit(start, files):
    sandbox = start(templates.unprotected, allow_write=[files / "out"], supervisor={"file_limit": 1000})
    sandbox.execute("local f = io.open(..., 'w') f:write(('x'):rep(9999)) f:close()", f"{files}/out/big")
    assert os.path.getsize(files / "out/big") == 1000


def test_files_left_open_are_flushed_at_the_end(start, files):
    code, settings = "f = io.open(..., 'w') f:write('hello')", {"allow_write": [files / "out"]}
    with start(templates.unprotected, **settings) as sandbox:
        sandbox.execute(code, f"{files}/out/a")
    with Pool(templates.unprotected, settings, size=1) as pool:
        pool.run(code, f"{files}/out/b")
    assert [(files / "out" / name).read_text() for name in "ab"] == ["hello"] * 2


def test_a_removed_entry_may_be_dotted(start):
    assert start(remove_entries={"_G": ["os.time", "print"]}).eval("os.time, print, type(os.date)") == (
        None,
        None,
        "function",
    )


def test_a_grant_must_exist(start, tmp_path):
    with pytest.raises(ConfigError, match=r"allow_write: .* does not exist"):
        start(allow_write=[tmp_path / "nothing"])
