"""A game's mods: they listen for events, run quests as coroutines, and are reloaded without losing their score."""

from collections import defaultdict
from dataclasses import dataclass

from supervisor import LuaFunction, Results, Sandbox, templates

SETTINGS = {"supervisor.handles": True, "memory_limit": "4MiB"}
FRAME = {"instruction_limit": 10_000}  # loading a mod may take longer than its share of a frame

MOD = """
    score, BONUS = { points = 0 }, %d
    function score:add(points) self.points = self.points + points return self.points end

    game.on("hit", function(hit)
        local loot, problem = game.loot(hit.target)
        print(hit.target, loot or problem, score:add(hit.damage * BONUS))
    end)
    game.on("tick", coroutine.wrap(function()
        print("the quest begins")
        coroutine.yield()
        print("the quest ends")
        while true do coroutine.yield() end
    end))
"""


@dataclass
class Hit:
    target: str
    damage: int


def loot(target: str) -> str | Results:
    return {"troll": "a club"}.get(target) or Results(None, "no loot")


class Mod:
    def __init__(self, name: str, source: str) -> None:
        self.listeners: defaultdict[str, list[LuaFunction]] = defaultdict(list)
        self.sandbox = Sandbox(
            templates.restricted,
            SETTINGS,
            source=source,
            name=name,
            functions={"game.on": lambda event, listener: self.listeners[event].append(listener), "game.loot": loot},
            on_print=lambda text: print(f"[{name}] {text}"),
        )

    def emit(self, event: str, *args: object) -> None:
        for listener in self.listeners[event]:
            listener(*args, limits=FRAME)


if __name__ == "__main__":
    old = Mod("bounty", MOD % 1)
    with old.sandbox:
        old.emit("tick")
        old.emit("hit", Hit("troll", 5))
        old.emit("tick")
        saved = old.sandbox.snapshot(only=["score"])  # and not BONUS, which the new version changes
    new = Mod("bounty", MOD % 10)
    with new.sandbox:
        new.sandbox.restore(saved)
        new.emit("hit", Hit("rat", 2))
        print("final score:", new.sandbox.call("score:add", 100, returns=int))
