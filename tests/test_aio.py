import asyncio
import functools
import gc
import io
import os
import signal
import threading
from contextlib import AsyncExitStack

import psutil
import pytest
from support import BACKTRACK, SPIN, wait_until, write

from supervisor import (
    AsyncPool,
    AsyncSandbox,
    HostError,
    LimitExceeded,
    LuaError,
    SandboxCrashed,
    SandboxError,
    SandboxTerminated,
    run,
    templates,
)
from supervisor.host.modules import ModuleFinder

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


@in_a_loop
async def test_a_coroutine_host_function_is_cancelled_at_the_deadline():
    seen = []

    async def hang(is_stubborn):
        try:
            await asyncio.Event().wait()
        except asyncio.CancelledError:
            seen.append(sandbox.alive)
            if not is_stubborn:
                raise

    for is_stubborn in (False, True):
        async with AsyncSandbox(templates.minimal, {"time_limit": 0.3}, functions={"hang": hang}) as sandbox:
            with pytest.raises(LimitExceeded, match="time_limit"):
                await sandbox.eval("pcall(hang, ...)", is_stubborn)
    assert (seen, asyncio.current_task().cancelling()) == ([False, False], 0)


@in_a_loop
async def test_a_host_functions_own_time_out_is_its_own_failure():
    functions = {"f": lambda: asyncio.wait_for(asyncio.Event().wait(), 0)}
    async with AsyncSandbox(templates.minimal, functions=functions) as sandbox:
        assert await sandbox.eval("pcall(f)") == (False, "host function 'f' failed")


@in_a_loop
async def test_a_stopped_fork_server_holds_up_only_those_who_need_it():
    async def open_and_use():
        async with AsyncSandbox(templates.minimal) as sandbox:
            return await sandbox.eval("1")

    async with AsyncExitStack() as stack:
        good, runaway, closing, stopping, killed = [
            await stack.enter_async_context(AsyncSandbox(templates.minimal)) for _ in range(5)
        ]
        pool = await stack.enter_async_context(AsyncPool(templates.minimal, size=1))
        server = psutil.Process(good.pid).parent()
        server.suspend()  # only the loop can resume it, so a blocked loop never gets further
        try:
            os.kill(killed.pid, signal.SIGKILL)
            jobs = [runaway.execute(SPIN), closing.close(), stopping.stop(), *(open_and_use() for _ in range(3))]
            tasks = [asyncio.create_task(job) for job in jobs]
            assert await pool.run("return 2") == 2
            while killed.alive or runaway.alive:
                await asyncio.sleep(0.01)
            assert (type(killed.error), await good.eval("3")) == (SandboxCrashed, 3)
            assert [task.done() for task in tasks] == [False] * 6
        finally:
            server.resume()
        limit, *others = await asyncio.gather(*tasks, return_exceptions=True)
        assert (limit.limit, others) == ("instruction_limit", [None, None, 1, 1, 1])
    assert killed.error.signal == signal.SIGKILL


@in_a_loop
async def test_more_orders_than_a_stopped_fork_server_has_room_for():
    async with AsyncSandbox(templates.minimal) as first:
        server = psutil.Process(first.pid).parent()
        wait_until(lambda: len(server.children()) == 1)  # a spare needs no order
        server.suspend()
        try:
            tasks = [asyncio.create_task(AsyncSandbox(templates.minimal).__aenter__()) for _ in range(400)]
            await asyncio.sleep(0.05)
            for task in tasks[:-1]:
                task.cancel()
            await asyncio.gather(*tasks[:-1], return_exceptions=True)
        finally:
            server.resume()
        await (await tasks[-1]).close()
        wait_until(lambda: [child.pid for child in server.children()] == [first.pid])


@pytest.mark.parametrize("kind", [AsyncSandbox, AsyncPool])
@in_a_loop
async def test_a_slow_file_does_not_hold_up_the_loop(tmp_path, kind):
    os.mkfifo(script := tmp_path / "script.lua")
    holder = kind(templates.minimal, script=script)
    opening = asyncio.create_task(holder.__aenter__())
    await asyncio.sleep(0.05)
    await asyncio.to_thread(script.write_text, "function f(x) return x end")
    assert [result async for result in (await opening).map("f", [1])] == [1]
    await holder.close()


@in_a_loop
async def test_modules_are_read_off_the_loop(tmp_path, monkeypatch):
    threads, find = [], ModuleFinder.find
    monkeypatch.setattr(ModuleFinder, "find", lambda *args: threads.append(threading.current_thread()) or find(*args))
    write(tmp_path / "m.lua", "return 1")
    async with AsyncSandbox(templates.protected, {"path": f"{tmp_path}/?.lua"}) as sandbox:
        assert await sandbox.eval("require 'm', (pcall(require, 'none'))") == (1, False)
    assert [thread is threading.current_thread() for thread in threads] == [False, False]


@in_a_loop
async def test_a_pool_that_is_cancelled_while_it_closes_still_kills_its_children():
    async def use():
        async with AsyncPool(templates.minimal, size=2) as pool, pool.sandbox() as sandbox:
            pids.append(sandbox.pid)
            await asyncio.Event().wait()

    pids, task = [], asyncio.create_task(use())
    while not pids:
        await asyncio.sleep(0.01)
    server = psutil.Process(pids[0]).parent()
    while not task.done():
        task.cancel()
        await asyncio.sleep(0)
    wait_until(lambda: not server.children())
    del task
    gc.collect()
