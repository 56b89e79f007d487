import asyncio
import functools
import io
import threading

import psutil
import pytest
from support import BACKTRACK, SPIN

from supervisor import (
    AsyncPool,
    AsyncSandbox,
    HostError,
    LimitExceeded,
    LuaError,
    SandboxError,
    SandboxTerminated,
    run,
    templates,
)

FOREVER = {"instruction_limit": 0, "time_limit": 0}


def in_a_loop(test):
    @functools.wraps(test)
    def wrapper(*args, **fixtures):
        asyncio.run(test(*args, **fixtures))

    return wrapper


@in_a_loop
async def test_the_methods_are_awaitable(tmp_path):
    options = {"source": "n = 0 function add(x) n = n + x output(n) return n end", "state_file": tmp_path / "state"}
    async with AsyncSandbox(templates.restricted, **options) as sandbox:
        data = await sandbox.snapshot()
        assert await asyncio.gather(*(sandbox.call("add", 1) for _ in range(3))) == [1, 2, 3]
        assert (await sandbox.read_output(), await sandbox.restore(data), await sandbox.eval("n")) == (b"123", True, 0)
        assert await sandbox.execute("n = #... return ...", "x" * 500_000) == "x" * 500_000
        with pytest.raises(LuaError):
            await sandbox.call("missing")
    async with AsyncSandbox(templates.restricted, **options) as again:
        assert (await again.eval("n"), sandbox.alive, psutil.pid_exists(sandbox.pid)) == (500_000, False, False)


@in_a_loop
async def test_a_sandbox_must_be_opened():
    with pytest.raises(SandboxError, match="async with"):
        await AsyncSandbox(templates.minimal).eval("1")


@in_a_loop
async def test_host_functions_may_be_coroutines_and_call_back():
    async def both(x):
        if x < 0:
            raise HostError("negative")
        return await asyncio.gather(sandbox.eval("... + 1", x), sandbox.eval("... + 2", x))

    async with AsyncSandbox(templates.minimal, functions={"both": both, "plain": lambda: 1}) as sandbox:
        results = await asyncio.gather(sandbox.eval("both(1), plain()"), sandbox.eval("pcall(both, -1)"))
        assert results == [([2, 3], 1), (False, "negative")]


def test_a_blocking_sandbox_refuses_a_coroutine():
    with pytest.raises(LuaError) as caught:
        run("f(0)", templates.minimal, functions={"f": asyncio.sleep})
    assert "AsyncSandbox" in str(caught.value.__cause__)


@in_a_loop
async def test_waiting_calls_use_no_threads_and_cancelling_kills():
    async with AsyncPool(templates.minimal, FOREVER, size=1) as pool:
        threads, pids = threading.active_count(), []

        async def spin():
            async with pool.sandbox() as sandbox:
                pids.append(sandbox.pid)
                await sandbox.execute(SPIN)

        tasks = [asyncio.create_task(spin()) for _ in range(4)]
        assert await pool.run("return 1") == 1
        while len(pids) < 4:
            await asyncio.sleep(0.01)
        assert threading.active_count() <= threads
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        assert [psutil.pid_exists(pid) for pid in pids] == [False] * 4


@in_a_loop
async def test_cancelling_a_call_that_waits_its_turn_kills_nothing():
    gate = asyncio.Event()
    async with AsyncSandbox(templates.minimal, functions={"wait": gate.wait}) as sandbox:
        first = asyncio.create_task(sandbox.call("wait"))
        await asyncio.sleep(0)  # for it to take the turn
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(sandbox.eval("1"), 0.05)
        gate.set()
        assert await first is True


@in_a_loop
async def test_the_deadline_and_stop_end_a_call():
    async with AsyncSandbox(templates.restricted, {"time_limit": 0.1}) as sandbox:
        with pytest.raises(LimitExceeded, match="time_limit"):
            await sandbox.eval(BACKTRACK)
    async with AsyncSandbox(templates.restricted, FOREVER) as sandbox:
        call = asyncio.create_task(sandbox.execute(SPIN))
        await asyncio.sleep(0.02)
        await sandbox.stop()
        with pytest.raises(SandboxTerminated, match="stopped"):
            await call


@in_a_loop
async def test_a_pool_serves_many_at_once_and_leaves_nothing():
    run("", templates.minimal)
    before, output = psutil.Process().num_fds(), io.BytesIO()
    async with AsyncPool(templates.minimal, size=2, source="n = 1") as pool:
        results = await asyncio.gather(
            *(pool.run("n = n + ... output('.') return n", n, output=output) for n in range(20))
        )
    assert (results, output.getvalue()) == (list(range(1, 21)), b"." * 20)
    assert psutil.Process().num_fds() <= before
    with pytest.raises(SandboxTerminated, match="closed"):
        await pool.run("")
