"""For `make lint`, and never run. Under `mypy --strict` each `type: ignore` fails unless its line has that error."""

from collections.abc import AsyncIterator, Iterator
from dataclasses import dataclass
from typing import Any, assert_type

from supervisor import AsyncPool, AsyncSandbox, Config, Meter, Pool, Sandbox, SandboxError, run, templates


@dataclass
class Quote:
    total: float


def settings() -> None:
    config = Config(lua="5.1", memory_limit="8MiB", time_limit="100ms", disabled_modules=["io"], own=[1])
    assert_type(config.memory_limit, int)
    assert_type(config.time_limit, float)
    assert_type(config.own, Any)
    Config(**{**config, "own": 2})
    Config(lua="5.9")  # type: ignore[arg-type]
    Config(confinement="none")  # type: ignore[arg-type]
    Config(binary="yes")  # type: ignore[arg-type]


def blocking(sandbox: Sandbox, pool: Pool) -> None:
    assert_type(sandbox.call("f"), Any)
    assert_type(sandbox.call("f", returns=Quote), Quote)
    assert_type(sandbox.eval("x", returns=list[int], limits={"time_limit": "1s"}), list[int])
    assert_type(sandbox.execute("", returns=Quote | None), Quote | None)
    assert_type(sandbox.map("f", [], return_exceptions=True), Iterator[Any])
    assert_type(sandbox.map("f", [], returns=int), Iterator[int])
    assert_type(pool.map("f", [], returns=int, return_exceptions=True), Iterator[int | SandboxError])
    assert_type(pool.run("", returns=str), str)
    assert_type(run("", templates.minimal, returns=Quote), Quote)
    assert_type(sandbox.usage.memory, Meter)


async def awaited() -> None:
    sandbox = assert_type(await AsyncSandbox(templates.minimal).open(), AsyncSandbox)
    pool = assert_type(await AsyncPool(templates.minimal).open(), AsyncPool)
    assert_type(await sandbox.call("f"), Any)
    assert_type(await sandbox.call("f", returns=Quote), Quote)
    assert_type(sandbox.map("f", [], returns=int), AsyncIterator[int])
    assert_type(await pool.run("", returns=str), str)
    assert_type(pool.map("f", [], returns=int), AsyncIterator[int])
