"""What makes a start quick: spare children, envs that are finished ahead, and a first request that goes with Start."""

import asyncio
import io
import os
import signal
import warnings

import psutil
import pytest
from support import PRESETS, wait_until

from supervisor import (
    AsyncSandbox,
    ConfigError,
    LimitExceeded,
    LuaError,
    Sandbox,
    SandboxCrashed,
    TemplateError,
    run,
    templates,
)

NAMES = "local names = {} for name in pairs(_G) do names[#names + 1] = name end return names"
PADDING = "--" + "x" * 20_000 + "\n"  # too long to go with Start


@pytest.fixture
def server(start):
    """A fork server that is in a burst of starts, and so has several spares."""
    sandbox = start(templates.minimal)
    server = psutil.Process(sandbox.pid).parent()

    def spares():
        run("", templates.minimal)
        return len(server.children()) > 4

    wait_until(spares)
    server.own = sandbox.pid
    return server


def test_spares_go_when_the_starts_pause(server):
    wait_until(lambda: [child.pid for child in server.children()] == [server.own])


def test_a_spare_that_has_died_is_passed_over(server):
    server.suspend()
    try:
        wait_until(lambda: server.status() == psutil.STATUS_STOPPED)
        victims = server.children()
        for child in victims:
            child.kill()
        wait_until(lambda: all(child.status() == psutil.STATUS_ZOMBIE for child in victims))
    finally:
        server.resume()
    assert [run("return 1", templates.minimal) for _ in range(10)] == [1] * 10


def test_children_of_one_batch_share_no_page_and_no_pipe(server, start):
    sandboxes = [start(templates.minimal, source="function f(n) return n end") for _ in range(12)]
    batches = [sandbox.map("f", [number] * 50) for number, sandbox in enumerate(sandboxes)]
    assert [set(results) for results in zip(*zip(*batches, strict=True), strict=True)] == [{n} for n in range(12)]
    if os.geteuid() == 0:  # for others, a child's /proc is closed
        for sandbox in sandboxes:
            with open(f"/proc/{sandbox.pid}/maps") as maps:
                assert maps.read().count("memfd:luasup") == 1
            assert sorted(map(int, os.listdir(f"/proc/{sandbox.pid}/fd"))) == list(range(6))


def test_a_spares_death_is_told_like_any_other(server, start):
    sandbox = start(templates.minimal)
    os.kill(sandbox.pid, signal.SIGTERM)
    with pytest.raises(SandboxCrashed) as caught:
        sandbox.eval("1")
    assert caught.value.signal == signal.SIGTERM


@pytest.mark.parametrize("preset", PRESETS)
def test_a_finished_env_is_like_one_that_is_built(start, lua, preset):
    template, options = getattr(templates, preset), {"lua": lua, "functions": {"twice": lambda n: 2 * n}}
    finished, built = start(template, **options), start(template, disabled_modules=["bit.none"], **options)
    assert sorted(finished.execute(NAMES)) == sorted(built.execute(NAMES))
    for sandbox in (finished, built):
        sandbox.execute("kept, alias = twice(2), twice")
    assert finished.snapshot() == built.snapshot()


def test_a_host_function_may_take_a_standard_name(start):
    sandbox = start(templates.restricted, functions={"print": lambda: 1, "string.twice": lambda text: text * 2})
    assert sandbox.eval("print(), ('a'):twice()") == (1, "aa")


@pytest.mark.parametrize("padding", ["", PADDING], ids=["short", "long"])
def test_the_first_request_ends_in_every_way(padding):
    def outcome(code, **options):
        return run(padding + code, templates.restricted, {"time_limit": 0.2}, output=written, **options)

    written = io.BytesIO()
    assert outcome("output('a') return ask(...), 2", args=[1], functions={"ask": lambda n: n + 1}) == (2, 2)
    with pytest.raises(LuaError, match="boom"):
        outcome("output('b') error('boom')")
    with pytest.raises(LimitExceeded, match="time_limit") as caught:
        outcome("output('c') local _ = ('a'):rep(40):find(('a*'):rep(40) .. 'b')")
    assert (written.getvalue(), caught.value.line) == (b"abc", 1 + bool(padding))


def test_a_template_is_built_before_the_script_that_came_with_it():
    template, order = templates.new(), []
    template.sets["note"] = order.append
    template.special = templates.Lua("function(env) env.note('special') end")
    run("note('script')", template)
    template.special = templates.Lua("function(env) env.absent() end")
    with pytest.raises(TemplateError):
        run("note('never')", template, output=io.BytesIO())
    assert order == ["special", "script"]


def test_no_script_runs_before_a_warning_that_is_an_error(tmp_path):
    config = {"remove_entries": {"os": ["nothing"]}, "allow_write": [tmp_path]}
    with warnings.catch_warnings(action="error"), pytest.raises(Warning, match="nothing"):
        run(f"io.open('{tmp_path}/made', 'w')", templates.unprotected, config)
    assert list(tmp_path.iterdir()) == []


def test_an_open_sandbox_takes_three_descriptors():
    async def main():
        async with AsyncSandbox(templates.minimal):
            before = psutil.Process().num_fds()
            with Sandbox(templates.minimal, source=""):
                async with AsyncSandbox(templates.minimal, source=""):
                    return psutil.Process().num_fds() - before

    assert asyncio.run(main()) == 6


def test_convert_cannot_be_a_coroutine():
    with pytest.raises(ConfigError, match="coroutine"):
        run("", templates.minimal, convert=asyncio.sleep)
