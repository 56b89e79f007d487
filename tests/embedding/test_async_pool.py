"""Where `AsyncPool` must do as `Pool` does, and what can happen only to a pool that takes time to open."""

import asyncio

import pytest

from supervisor import AsyncPool, LuaError, SandboxTerminated, templates


@pytest.mark.parametrize("has_started_one", [False, True])
def test_a_pool_that_is_closed_while_it_opens_stays_closed_and_empty(has_started_one):
    async def main():
        started = asyncio.Event()
        pool = AsyncPool(templates.minimal, size=2, source="started()", functions={"started": started.set})
        opening = asyncio.create_task(pool.open())
        await (started.wait() if has_started_one else asyncio.sleep(0))
        await pool.close()
        for use in (opening, pool.run("")):
            with pytest.raises(SandboxTerminated, match=r"the pool is closed$"):
                await use
        assert not pool._ready

    asyncio.run(main())


def test_a_pool_that_was_never_opened_says_so():
    with pytest.raises(SandboxTerminated, match="open an AsyncPool with"):
        asyncio.run(AsyncPool(templates.minimal).run(""))


def test_a_child_is_replaced_while_it_is_lent():
    async def main():
        starts = asyncio.Queue()
        async with (
            AsyncPool(templates.minimal, size=1, source="started(1)", functions={"started": starts.put}) as pool,
            pool.sandbox(),
            asyncio.timeout(30),
        ):
            assert [await starts.get(), await starts.get()] == [1, 1]

    asyncio.run(main())


def test_a_scripts_files_are_flushed_when_the_block_raises(tmp_path):
    async def main():
        config = {"allow_write": [tmp_path]}
        async with AsyncPool(templates.standard, config, size=1) as pool, pool.sandbox() as sandbox:
            await sandbox.execute("file = io.open(..., 'w') file:write('kept') error('x')", tmp_path / "log")

    with pytest.raises(LuaError):
        asyncio.run(main())
    assert (tmp_path / "log").read_text() == "kept"
