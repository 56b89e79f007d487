"""The work that is timed, and the ways of doing it that we are compared with."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import multiprocess
from lupa import lua54
from pydantic_monty import Monty

LUA = """
function increment(x) return x + 1 end
function echo(x) return x end
function relay(x) return host(x) end
function ask_host(count) local sum = 0 for i = 1, count do sum = sum + host(i) end return sum end
function compute(count)
  local function step(a, b) return (a * 31 + b) % 1000003 end
  local value = 0
  for i = 1, count do value = step(value, i) end
  return value
end
"""
PYTHON = """
def increment(x):
    return x + 1
def echo(x):
    return x
"""
TEXT = "café au lait"
ORDER = {
    "id": 7,
    "customer": {"name": "Zoë", "tags": ["new", "eu"]},
    "lines": [{"sku": f"A-{index}", "count": index, "price": index + 0.25} for index in range(5)],
}
RECORD = {f"field{index}": (index, f"text {index}", index + 0.5, index % 8 == 3)[index % 4] for index in range(20)}


def in_process() -> Any:
    lua = lua54.LuaRuntime()
    lua.execute(LUA)
    return lua


def _serve(pipe: Any) -> None:
    lua = in_process()
    functions = lua.globals()
    while (request := pipe.recv()) is not None:
        name, value = request
        if isinstance(value, dict):
            pipe.send(dict(functions[name](lua.table_from(value)).items()))
        else:
            pipe.send(functions[name](value))


class Multiprocess:
    """lupa in a forked child behind a Pipe, with no walls and no limits."""

    def __init__(self) -> None:
        self._pipe, theirs = multiprocess.Pipe()
        self.process = multiprocess.get_context("fork").Process(target=_serve, args=(theirs,))
        self.process.start()
        theirs.close()

    def call(self, name: str, value: Any) -> Any:
        self._pipe.send((name, value))
        return self._pipe.recv()

    def close(self) -> None:
        self._pipe.send(None)
        self.process.join()
        self._pipe.close()


@contextmanager
def monty_session() -> Iterator[Any]:
    with Monty() as pool, pool.checkout(limits={"max_suspensions": 10**9}) as session:
        session.feed_run(PYTHON)
        yield session
