"""What a script pays while it is being profiled."""

from collections.abc import Iterator

from benchmarks.harness import Leg, Row, each, race
from supervisor import Sandbox, templates

SOURCE = """
local function fib(n) if n < 2 then return n end return fib(n - 1) + fib(n - 2) end
function work(n)
  local words = {}
  for i = 1, 5000 do words[i] = ("%d"):format(i) end
  return fib(n) + #table.concat(words)
end
"""


def rows(quick: bool) -> Iterator[Row]:
    for work, limit in (("a profile", 10**9), ("a profile, no instruction_limit", 0)):
        with Sandbox(templates.restricted, {"instruction_limit": limit}, source=SOURCE) as sandbox:
            plain = each(lambda: sandbox.call("work", 24), 46368 + 18893, 3)
            legs = {"off": plain, "on": _profiled(sandbox, plain)}
            yield race(work, legs, 1 if quick else 25).within("off", 1.1, own="on")


def _profiled(sandbox: Sandbox, leg: Leg) -> Leg:
    def profiled() -> list[float]:
        with sandbox.profile() as profile:
            took = leg()
        if not profile.functions:
            raise AssertionError("the profile has no samples")
        return took

    return profiled
