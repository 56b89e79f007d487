"""The module `hyperloglog`. Saving is in test_saved_objects.py."""

import shutil
import subprocess

import pytest
import redis
from support import need, wait_until

from supervisor import LuaError, templates

SOURCE = """
    require "hyperloglog"
    function sketch(first, last)
        local made = hyperloglog.new()
        for n = first, last do made:add("key " .. n) end
        return made
    end
"""


@pytest.fixture
def sandbox(start, lua):
    return start(templates.plugin, lua=lua, source=SOURCE, binary=True)


def test_counting_merging_and_clearing(sandbox):
    sandbox.execute("a, b, empty = sketch(1, 30000), sketch(20001, 50000), hyperloglog.new()")
    assert sandbox.usage.instructions.current < 60_000 * 12
    assert sandbox.eval("empty:count(), empty:add 'x', empty:add 'x', empty:count()") == (0, True, False, 1)
    one, union = sandbox.eval("a:count(), hyperloglog.count(a, b)")
    assert (one, union) == (pytest.approx(30_000, rel=0.025), pytest.approx(50_000, rel=0.025))
    assert sandbox.eval("a:count(), a:merge(b) == a, a:count(), a:merge(a):count()") == (one, True, union, union)
    assert sandbox.eval("a:clear(), a:count(), a:add(1), a:add(1.0), a:add '1'") == (None, 0, True, False, True)


def test_its_text_goes_to_output_and_back(sandbox):
    sandbox.execute("a, b = sketch(1, 99), sketch(5, 6) b:count() b:fromstring(tostring(a)) output(b)")
    text, count = sandbox.eval("tostring(a), b:count()")
    assert (text[:4], len(text), count, sandbox.read_output()) == (b"HYLL", 12304, pytest.approx(99, abs=1), text)
    full = text[:8] + bytes(8) + b"\xff" * 12288  # the header claims a count of 0
    assert sandbox.execute("local a = hyperloglog.new() a:fromstring(...) return a:count()", full) > 1e20


def test_large_integers_are_distinct_keys(start):
    code = "local a = require 'hyperloglog'.new() for n = 0, 9 do a:add(math.maxinteger - n) end return a:count()"
    assert start().execute(code) == 10


@pytest.mark.parametrize("lua", ["5.1", "5.4"])
def test_bad_arguments_are_named(sandbox):
    for code, text in {
        "a:add({})": "must be a string or number",
        "a:add()": "must be a string or number",
        "a:merge(require 'circular_buffer'.new(2, 1, 1))": "hyperloglog expected",
        "hyperloglog.count(a, require 'json'.null)": "hyperloglog expected",
        "hyperloglog.count()": "hyperloglog expected",
        "a:fromstring('HYLL')": "12304 bytes",
        "a:fromstring('HYLL\\1' .. tostring(a):sub(6))": "not a dense",
    }.items():
        with pytest.raises(LuaError, match=f"script:1: .*{text}"):
            sandbox.execute(f"local a = hyperloglog.new() {code}")


def test_registers_and_estimates_are_those_of_redis(start, tmp_path):
    need(shutil.which("redis-server"), "redis-server")
    socket = tmp_path / "s"
    command = ["redis-server", "--port", "0", "--unixsocket", socket, "--save", "", "--hll-sparse-max-bytes", "0"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, cwd=tmp_path) as server:
        try:
            wait_until(socket.exists)
            sandbox = start(templates.plugin, source=SOURCE, binary=True)
            with redis.Redis(unix_socket_path=str(socket)) as client:
                for size in (3, 1000, 60_000):
                    client.pfadd(size, *(f"key {n}" for n in range(1, size + 1)))
                    text, count = sandbox.execute("local a = sketch(1, ...) return tostring(a), a:count()", size)
                    client.set("ours", text)
                    assert text[16:] == client.get(size)[16:]
                    assert count == client.pfcount(size) == client.pfcount("ours")
        finally:
            server.kill()
