"""Ten times the work should take ten times as long."""

from collections.abc import Callable, Iterator

from benchmarks import peers
from benchmarks.harness import Leg, Row, each, race
from supervisor import Sandbox, templates


def rows(quick: bool) -> Iterator[Row]:
    rounds, size = (1, 200) if quick else (11, 10_000)

    def tenfold(work: str, leg: Callable[[int], Leg]) -> Row:
        return race(work, {"1x": leg(size), "10x": leg(10 * size)}, rounds).within("1x", 12, 10, own="10x")

    with Sandbox(templates.restricted, source=peers.LUA) as sandbox:

        def items(count: int) -> Leg:
            return each(lambda: sum(sandbox.map("increment", range(count))), count * (count + 1) // 2, 1)

        def value(count: int) -> Leg:
            numbers = list(range(count))
            return each(lambda: sandbox.call("echo", numbers), numbers, 1)

        yield tenfold("ten times the items", items)
        yield tenfold("ten times the value", value)

    def state(count: int) -> Leg:
        holder = Sandbox(templates.restricted, source=f"data = {{}} for i = 1, {count} do data[i] = i * 3 end")
        return each(lambda: holder.restore(holder.snapshot()) and holder.eval("#data"), count, 1)

    yield tenfold("ten times the state", state)
