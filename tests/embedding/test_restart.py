import asyncio
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import SPIN, is_dead, python, wait_until, write

from supervisor import (
    AsyncSandbox,
    ConfigError,
    HostError,
    LimitExceeded,
    LuaError,
    Sandbox,
    SandboxTerminated,
    templates,
)

COUNTER = f"count = 0 function add(n) count = count + n if n < 0 then {SPIN} end return count end"
QUICK = {"instruction_limit": 10_000}


def run_away(sandbox):
    with pytest.raises(LimitExceeded):
        sandbox.call("add", -1)


def test_the_next_call_gets_a_child_with_the_script_and_the_saved_state(face, tmp_path, log):
    script = write(tmp_path / "counter.lua", COUNTER)
    sandbox = face.sandbox(QUICK, script=script, state_file=tmp_path / "state", restart=True)
    script.unlink()
    first = sandbox.pid
    sandbox.call("add", 5)
    sandbox.save()
    sandbox.call("add", 100)
    for restarts in range(2):
        run_away(sandbox)
        assert (sandbox.alive, sandbox.error.limit, sandbox.restarts) == (False, "instruction_limit", restarts)
        assert sandbox.call("add", 1) == 6
    assert (sandbox.alive, sandbox.error, sandbox.restarts, sandbox.pid != first) == (True, None, 2, True)
    sandbox.close()
    assert log.messages == []
    assert face.sandbox(source=COUNTER, state_file=tmp_path / "state").eval("count") == 6


def test_an_ordinary_error_restarts_nothing(either):
    sandbox = either.sandbox(source=COUNTER, restart=True)
    sandbox.call("add", 1)
    with pytest.raises(LuaError):
        sandbox.call("add", "x")
    assert (sandbox.call("add", 1), sandbox.restarts) == (2, 0)


def test_threads_that_were_waiting_get_the_new_child():
    entered, go = threading.Event(), threading.Event()
    functions = {"pause": lambda: entered.set() or go.wait(30)}
    with (
        Sandbox(templates.minimal, QUICK, source=COUNTER, functions=functions, restart=True) as sandbox,
        ThreadPoolExecutor(5) as threads,
    ):
        guilty = threads.submit(sandbox.execute, "pause() add(-1)")
        entered.wait(30)
        innocent = [threads.submit(sandbox.call, "add", 1) for _ in range(4)]
        wait_until(lambda: all(call.running() for call in innocent))
        go.set()
        assert type(guilty.exception()) is LimitExceeded
        assert (sorted(call.result() for call in innocent), sandbox.restarts) == ([1, 2, 3, 4], 1)


def test_tasks_that_were_waiting_get_the_new_child_in_order():
    async def main():
        async with AsyncSandbox(templates.minimal, QUICK, source=COUNTER, restart=True) as sandbox:
            calls = [sandbox.call("add", n) for n in (7, -1, 1, 2, -1, 3)]
            results = await asyncio.gather(*calls, return_exceptions=True)
            return [getattr(result, "limit", result) for result in results], sandbox.restarts

    assert asyncio.run(main()) == ([7, "instruction_limit", 1, 3, "instruction_limit", 3], 2)


def test_close_lets_the_calls_before_it_have_a_new_child():
    async def main():
        sandbox = await AsyncSandbox(templates.minimal, QUICK, source=COUNTER, restart=True).open()
        steps = [sandbox.call("add", -1), sandbox.call("add", 2), sandbox.close()]
        results = await asyncio.gather(*steps, return_exceptions=True)
        await AsyncSandbox(templates.minimal, restart=True).close()
        return type(results[0]), *results[1:], sandbox.alive

    assert asyncio.run(main()) == (LimitExceeded, 2, None, False)


def test_cancelling_a_call_or_a_restart_leaves_the_sandbox_usable():
    async def main():
        reached, hangs = asyncio.Event(), [False, True, True, False]

        async def gate():
            if hangs.pop(0):
                reached.set()
                await asyncio.Event().wait()

        async with AsyncSandbox(templates.minimal, source="gate()", functions={"gate": gate}, restart=True) as sandbox:
            for _ in ("in the call", "in the start-up"):
                call = asyncio.create_task(sandbox.call("gate"))
                await reached.wait()
                reached.clear()
                call.cancel()
                await asyncio.gather(call, return_exceptions=True)
            return await sandbox.eval("1"), sandbox.restarts

    assert asyncio.run(main()) == (1, 1)


@pytest.mark.parametrize("is_looked_at", [False, True])
def test_a_child_that_died_between_calls_is_replaced_with_a_warning(either, log, is_looked_at):
    sandbox = either.sandbox(source=COUNTER, restart=True)
    os.kill(sandbox.pid, signal.SIGKILL)
    wait_until(lambda: not sandbox.alive if is_looked_at else is_dead(sandbox.pid))
    assert (sandbox.call("add", 1), sandbox.restarts) == (1, 1)
    assert log.messages == ["restarting a sandbox that ended between calls: the child was killed by SIGKILL"]


@pytest.mark.parametrize("ending", ["stop", "close"])
@pytest.mark.parametrize("is_dead_already", [False, True])
def test_stop_and_close_are_final(either, ending, is_dead_already):
    sandbox = either.sandbox(QUICK, source=COUNTER, restart=True)
    if is_dead_already:
        run_away(sandbox)
    getattr(sandbox, ending)()
    with pytest.raises(SandboxTerminated):
        sandbox.call("add", 1)
    assert (sandbox.alive, sandbox.restarts) == (False, 0)


def test_a_stop_during_a_restart_ends_the_new_child(either):
    steps = [lambda: None, lambda: sandbox.stop("enough")]
    sandbox = either.sandbox(
        QUICK, source=f"step() {COUNTER}", functions={"step": lambda: steps.pop(0)()}, restart=True
    )
    run_away(sandbox)
    for _ in range(2):
        with pytest.raises(SandboxTerminated, match="enough"):
            sandbox.call("add", 1)
    assert is_dead(sandbox.pid)


def test_a_stop_before_the_new_child_is_launched_is_final():
    template, steps = templates.new(templates.minimal), [lambda: None, lambda: sandbox.stop("enough")]
    template.sets["x"] = templates.per_env(lambda: steps.pop(0)())
    sandbox = Sandbox(template, QUICK, source=COUNTER, restart=True)
    run_away(sandbox)
    for message in ("enough", "instruction_limit"):
        with pytest.raises(SandboxTerminated, match=message):
            sandbox.call("add", 1)
    sandbox.stop()
    assert (sandbox.alive, sandbox.restarts) == (False, 0)


def test_a_start_that_fails_is_raised_and_tried_again(either):
    def step():
        if failures.pop(0):
            raise HostError("the database is down")

    failures = [False, True, False]
    sandbox = either.sandbox(QUICK, source=f"step() {COUNTER}", functions={"step": step}, restart=True)
    run_away(sandbox)
    with pytest.raises(LuaError, match="the database is down"):
        sandbox.call("add", 1)
    assert (sandbox.error.limit, sandbox.restarts) == ("instruction_limit", 0)
    assert (sandbox.call("add", 1), sandbox.restarts) == (1, 1)


def test_a_call_from_a_host_function_gets_no_new_child():
    def retry():
        for n in (-1, 1):
            try:
                sandbox.call("add", n)
            except LimitExceeded:
                seen.append(sandbox.restarts)

    seen = []
    with Sandbox(templates.minimal, QUICK, source=COUNTER, functions={"retry": retry}, restart=True) as sandbox:
        with pytest.raises(LimitExceeded):
            sandbox.call("retry")
        assert (seen, sandbox.call("add", 1)) == ([0, 0], 1)


def test_a_new_child_is_as_the_first_was():
    template, functions = templates.new(templates.minimal), {"f": lambda: "first"}
    with Sandbox(template, QUICK, source=COUNTER, functions=functions, restart=True) as sandbox:
        template.sets["late"], functions["f"] = 1, lambda: "second"
        run_away(sandbox)
        assert sandbox.eval("late, f()") == (None, "first")


def test_map_goes_on_in_a_new_child_only_if_errors_are_returned(face):
    sandbox = face.sandbox(QUICK, source=COUNTER, restart=True)
    results = list(sandbox.map("add", [1, 2, -1, 4, -1], return_exceptions=True))
    assert [getattr(result, "index", result) for result in results] == [1, 3, 2, 4, 4]
    with pytest.raises(LimitExceeded):
        list(sandbox.map("add", [-1, 5]))
    assert sandbox.eval("count") == 0


def test_a_fork_gets_a_child_of_its_own():
    code = """
        import logging, os
        from supervisor import Sandbox, templates
        logging.disable()
        sandbox = Sandbox(templates.minimal, source="n = 0", restart=True)
        sandbox.execute("n = 1")
        if not os.fork():
            print(sandbox.eval("n"), flush=True)
            os._exit(0)
        os.wait()
        print(sandbox.eval("n"))
    """
    assert python(code).split() == ["0", "1"]


def test_restart_is_a_boolean_and_not_for_pools(either):
    with pytest.raises(ConfigError, match="restart must be True or False"):
        either.sandbox(restart=3)
    with pytest.raises(TypeError, match="restart"):
        either.pool(restart=True)
