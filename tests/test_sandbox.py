import io
import pickle
import threading

import pytest
from support import SPIN, as_people_save, write

import supervisor
from supervisor import (
    ConfigError,
    ConversionError,
    HostError,
    LimitExceeded,
    LuaError,
    LuaSyntaxError,
    Sandbox,
    SandboxCrashed,
    SandboxTerminated,
    TemplateError,
    output_sink,
    templates,
)


def test_calls_reach_globals_and_dotted_names(start, lua):
    sandbox = start(
        lua=lua, source="function add(a, b) return a + b end util = { deep = { twice = function(x) return x, x end } }"
    )
    assert [sandbox.call("add", 1, n) for n in (1, 2, -3)] == [2, 3, -2]
    assert sandbox.call("util.deep.twice", "a") == ("a", "a")
    assert sandbox.execute("local a, b = ... return b, a", 1, "x") == ("x", 1)
    assert sandbox.eval("#...", "four") == 4
    assert sandbox.execute("add = function() end") is None
    assert sandbox.call("add", 1, 2) is None


@pytest.mark.parametrize("name", ["nothing", "no.such", "math.pi", "math.pi.x"])
def test_calling_what_is_no_function_names_it(start, lua, name):
    with pytest.raises(LuaError, match=f"'{name}'"):
        start(lua=lua).call(name)


def test_an_error_has_its_place_and_the_sandbox_lives_on(start, lua):
    sandbox = start(lua=lua)
    with pytest.raises(LuaError) as caught:
        sandbox.execute("local function inner()\n  error('boom')\nend\ninner()", name="rules.lua")
    error = caught.value
    assert (error.message, error.chunk, error.line) == ("rules.lua:2: boom", "rules.lua", 2)
    assert [line.split()[0] for line in error.traceback.splitlines()] == [
        "stack",
        "[C]:",
        "rules.lua:2:",
        "rules.lua:4:",
    ]
    assert (sandbox.eval("1"), sandbox.alive, sandbox.error) == (1, True, None)


def test_a_table_as_error_is_its_value(start, lua):
    with pytest.raises(LuaError) as caught:
        start(lua=lua).execute("\nerror(setmetatable({ code = 7 }, { __tostring = function() return 'seven' end }))")
    assert (caught.value.value, caught.value.message, caught.value.line) == ({"code": 7}, "seven", 2)


def test_a_long_file_name_is_not_cut_short(start, lua, tmp_path):
    script = write(tmp_path / ("long" * 20) / "my script.lua", "\nerror('x')")
    with pytest.raises(LuaError) as caught:
        start(lua=lua, script=script)
    assert (caught.value.chunk, caught.value.line, caught.value.message) == (str(script), 2, f"{script}:2: x")


def test_control_characters_in_an_error_are_escaped(start):
    with pytest.raises(LuaError) as caught:
        start().execute(r"error('\27[2J\255\r', 0)")
    assert (str(caught.value), caught.value.value) == (r"\x1b[2J\xff\r", b"\x1b[2J\xff\r")


def test_syntax_errors_and_bytecode_are_told_apart_from_others(start, lua):
    sandbox = start(templates.unprotected, lua=lua, binary=True)
    with pytest.raises(LuaSyntaxError) as caught:
        sandbox.execute("x = 1\nx = = 2")
    assert caught.value.line == 2
    bytecode = sandbox.eval("string.dump(function() end)")
    for disguise in (b"", b"\xef\xbb\xbf"):
        with pytest.raises(LuaSyntaxError, match=r"bytecode|binary|wrong mode"):
            sandbox.execute(disguise + bytecode)


@pytest.mark.parametrize("form", as_people_save(""))
def test_scripts_run_the_same_however_they_were_saved(start, lua, tmp_path, form):
    text = "#!/usr/bin/env lua\ntext = [[é\nb]]\nfunction fail() error('here') end\n"
    sandbox = start(lua=lua, script=write(tmp_path / "s.lua", as_people_save(text)[form]))
    assert sandbox.eval("text") == "é\nb"
    with pytest.raises(LuaError) as caught:
        sandbox.call("fail")
    assert caught.value.line == 4


def test_what_the_start_up_script_returns_is_ignored(start):
    assert start(source="M = { f = type } return M").call("M.f", 1) == "number"


def test_latin_1_bytes_stay_bytes(start, lua):
    assert start(lua=lua).execute(b"return 'caf\xe9'") == b"caf\xe9"


def test_utf_16_without_a_mark_is_named(start):
    with pytest.raises(LuaSyntaxError, match="UTF-16"):
        start().execute("return 1".encode("utf-16-le"))


def test_wrong_arguments_are_refused_before_any_child_starts(tmp_path):
    with pytest.raises(TemplateError):
        Sandbox({"print": print})
    with pytest.raises(ConfigError, match="callable"):
        Sandbox(templates.minimal, functions={"f": 1})
    with pytest.raises(TypeError, match="not both"):
        Sandbox(templates.minimal, script="a", source="b")
    with pytest.raises(FileNotFoundError):
        Sandbox(templates.minimal, script=tmp_path / "missing.lua")


def test_run_returns_the_result_and_writes_the_output_however_it_ends():
    output = io.BytesIO()
    assert supervisor.run("output('a') return ... * 2", templates.restricted, args=[21], output=output) == 42
    with pytest.raises(LuaError):
        supervisor.run("output('b') error('x')", templates.restricted, output=output)
    with pytest.raises(LimitExceeded):
        supervisor.run(f"output('c') {SPIN}", templates.restricted, output=output)
    assert output.getvalue() == b"abc"


def test_host_functions_take_and_give_plain_data(start, lua):
    sandbox = start(lua=lua, functions={"db.get": lambda *args: {"got": list(args)}, "text": lambda: "é"})
    assert sandbox.eval("db.get(1, nil, 'x', { a = 1 }), text()") == ({"got": [1, None, "x", {"a": 1}]}, "é")
    assert sandbox.eval("#db.get((unpack or table.unpack)(...)).got", list(range(1, 500))) == 499


def test_host_error_is_an_ordinary_lua_error(start, lua):
    def refuse(text):
        raise HostError(text)

    sandbox = start(lua=lua, functions={"refuse": refuse})
    assert sandbox.eval("pcall(refuse, 'no such item')") == (False, "no such item")
    assert sandbox.eval("(pcall(refuse, 'not enough memory'))") is False


def test_other_exceptions_are_hidden_from_lua_and_become_the_cause(start, lua):
    sandbox = start(lua=lua, functions={"f": lambda: {}["secret"], "g": object})
    assert sandbox.eval("pcall(f)") == (False, "host function 'f' failed")
    for name, cause in (("f", KeyError), ("g", ConversionError)):
        with pytest.raises(LuaError, match=f"host function '{name}' failed") as caught:
            sandbox.execute(f"{name}()")
        assert isinstance(caught.value.__cause__, cause)
    with pytest.raises(LuaError) as caught:
        sandbox.execute("pcall(f) error('other')")
    assert caught.value.__cause__ is None


def test_an_argument_that_cannot_cross_is_a_lua_error(start, lua):
    ok, text = start(lua=lua, functions={"f": print}).eval("pcall(f, 1, { g = f })")
    assert (ok, text) == (False, "bad call to 'f': argument #2.g: a function cannot be converted")


def test_host_functions_can_call_back_also_from_a_coroutine(start, lua):
    source = "function down(n) if n == 0 then return {} end collectgarbage() return { again(n - 1) } end"
    sandbox = start(
        templates.unprotected, lua=lua, source=source, functions={"again": lambda n: sandbox.call("down", n)}
    )
    assert sandbox.call("down", 3) == [[[{}]]]
    assert sandbox.eval("select(2, coroutine.resume(coroutine.create(down), 2))") == [[{}]]
    with pytest.raises(LuaError, match="host function 'again' failed"):
        sandbox.call("down", 1000)
    assert sandbox.alive


def test_calls_back_in_share_the_outer_budget(start, lua):
    source = "function work() for i = 1, 30000 do end end function outer(n) for i = 1, n do again() end end"
    sandbox = start(
        lua=lua, instruction_limit=100_000, source=source, functions={"again": lambda: sandbox.call("work")}
    )
    sandbox.call("outer", 2)
    with pytest.raises(LimitExceeded, match="instruction_limit"):
        sandbox.call("outer", 5)


def test_output_sink_hands_over_the_buffer(start, lua):
    seen = []
    sandbox = start(lua=lua, functions={"send": output_sink(seen.append)})
    sandbox.execute("output('a') send(1, true) send()")
    assert (seen, sandbox.read_output()) == ([b"a1true", b""], b"")
    assert sandbox.eval("select(2, pcall(send, {}))").endswith("bad argument #1 to 'send' (unsupported type)")


def test_usage_is_current_and_outlives_the_child(start, lua):
    sandbox = start(lua=lua, source="function work(n) for i = 1, n do end return 1 end")
    sandbox.execute("big = ('x'):rep(100000) output('12345')")
    for _ in range(2):
        sandbox.call("work", 50_000)
    assert 50_000 <= sandbox.usage.instructions.current <= 51_100
    sandbox.read_output()
    sandbox.call("work", 1)
    assert sandbox.usage.rss > 0
    sandbox.close()
    usage = sandbox.usage
    assert usage.instructions.current <= 100 < 50_000 <= usage.instructions.maximum
    assert 100_000 <= usage.memory.current <= usage.memory.maximum < usage.memory.limit == 8 << 20
    assert (usage.output.current, usage.output.maximum, usage.output.limit) == (0, 5, 65536)
    assert usage.cpu_time > 0
    assert usage.rss > 0


def test_each_use_after_the_end_names_the_cause(start):
    sandbox = start()
    with pytest.raises(LimitExceeded):
        sandbox.execute(SPIN)
    for use in (lambda: sandbox.eval("1"), sandbox.read_output, sandbox.snapshot, lambda: list(sandbox.map("f", [1]))):
        with pytest.raises(LimitExceeded, match="instruction_limit"):
            use()
    assert (sandbox.alive, sandbox.error.limit) == (False, "instruction_limit")


def test_close_and_stop_can_be_repeated(start):
    closed, stopped = start(), start()
    for end in (closed.close, closed.close, closed.stop, stopped.stop, stopped.stop, stopped.close):
        end()
    assert (closed.error, str(stopped.error)) == (None, "the sandbox was stopped")
    with pytest.raises(SandboxTerminated, match="closed"):
        closed.eval("1")


def test_stop_ends_a_call_in_another_thread(start):
    running = threading.Event()
    sandbox = start(instruction_limit=0, time_limit=0, functions={"tell": running.set})
    stopper = threading.Thread(target=lambda: (running.wait(), sandbox.stop()))
    stopper.start()
    with pytest.raises(SandboxTerminated, match="stopped"):
        sandbox.execute(f"tell() {SPIN}")
    stopper.join()


def test_stop_from_a_host_function(start):
    sandbox = start(functions={"quit": lambda: sandbox.stop("enough")})
    with pytest.raises(SandboxTerminated, match="enough"):
        sandbox.execute("quit()")


def test_threads_can_share_a_sandbox(start):
    sandbox, results = start(source="n = 0 function add(x) n = n + 1 return x end"), {}

    def work(k):
        results[k] = [sandbox.call("add", f"{k}:{i}") for i in range(200)] + list(sandbox.map("add", [k] * 100))

    threads = [threading.Thread(target=work, args=(k,)) for k in range(4)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert results == {k: [f"{k}:{i}" for i in range(200)] + [k] * 100 for k in range(4)}
    assert sandbox.eval("n") == 1200


def test_os_exit_is_a_crash(start):
    with pytest.raises(SandboxCrashed, match="status 3") as caught:
        start(templates.unprotected).execute("os.exit(3)")
    assert caught.value.signal is None


@pytest.mark.parametrize(
    "name", [name for name in supervisor.__all__ if isinstance(vars(supervisor.errors).get(name), type)]
)
def test_errors_pickle_with_their_attributes(name):
    error = getattr(supervisor, name)("text")
    error.index = error.line = error.signal = 3
    error.add_note("a hint")
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), vars(copy)) == (type(error), "text", vars(error))
