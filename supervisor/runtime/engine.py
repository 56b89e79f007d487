"""A lupa runtime with our Lua loaded into it, and the cap on its memory.

lupa cannot survive an allocation that fails while Python is driving. So Python allocates in Lua only between `lift`
and `lower`, and none of the script's code runs in between.
"""

from importlib import import_module
from types import SimpleNamespace
from typing import Any

import lupa

from supervisor.data.bridge import Bridge
from supervisor.data.stateformat import MOST_TOKENS
from supervisor.ipc import ENGINES
from supervisor.templates.builder import Builder, load_lua
from supervisor.templates.template import PRESETS, pattern_of

_LIFTED = 1 << 62
_NO_CAP = _LIFTED - 1
_SPARE_HANDLES = 1024


class Engine:
    """Make one while REPLY_FD is the lowest free descriptor: Lua opens a file on it, which a child repoints."""

    def __init__(self, name: str, callbacks: dict[str, Any]) -> None:
        with lupa.allow_lua_module_loading():
            module = import_module(f"lupa.{ENGINES[name]}")
        self.memory_error: type[Exception] = module.LuaMemoryError
        self.lua_error: type[Exception] = module.LuaError
        self.lua = lua = module.LuaRuntime(
            encoding=None,
            register_eval=False,
            register_builtins=False,
            unpack_returned_tuples=True,
            attribute_handlers=(lambda *_: None, lambda *_: None),
            max_memory=0,
        )
        self.base = 0  # what the prepared env takes; the script's memory is on top of it
        self.limit = self._forgiven = 0
        self._cap = _NO_CAP
        self._set_cap = lua.set_max_memory
        self.memory_used = lua.get_memory_used
        self.lift()

        def load(name: str, *args: Any) -> Any:
            return load_lua(lua, __file__, name, *args)

        callbacks = callbacks | {"is_lifted": self.is_lifted, "memory_used": self.memory_used}
        python = lua.table_from({name.encode(): callback for name, callback in callbacks.items()})
        wrap, self._replies = load("prepare")
        meter = load("meter", python)
        guards = load("guards", meter, python)
        self.builder = builder = Builder(lua)
        std, kit = builder.std, builder.kit_table
        calls = load("calls", std, kit, meter, guards, python, self._replies)
        provided = load("provided", std)
        api = load("api", std, kit, meter, calls, provided, python)
        save, restore = load("save", std, kit, provided), load("restore", std, kit, provided)

        # These run the script, on the main thread, where its hook is.
        self.run, self.run_and_answer, self.batch = calls[b"run"], calls[b"run_and_answer"], calls[b"batch"]
        helpers = {
            **{name: meter[name.encode()] for name in ("collect", "readings", "set_cap")},
            **{name: std[b"library"][name.encode()] for name in ("rawequal", "tostring")},
            **{name: provided[name.encode()] for name in ("mark_startup",)},
            **{f"calls_{name.decode()}": value for name, value in calls.items()},
            **{f"restore_{name.decode()}": value for name, value in restore.items()},
            **{name.decode(): value for name, value in api.items()},
            "meter": meter,
            "lists": kit[b"lists"],
            "save": save,
            "wrap": wrap,
        }
        self.helpers = SimpleNamespace(**builder.for_callbacks(helpers))
        self.collect = self.helpers.collect
        self.bridge = Bridge(lua, self.helpers.lists, self.helpers.rawequal)
        self.bridge.check_room = self._check_room
        self.contexts: dict[str | None, Any] = {None: builder.start([])}
        for preset in PRESETS.keys() - {"root"}:
            self.contexts[preset] = builder.start(pattern_of(PRESETS[preset]).layers)

        # lupa looks for debug.traceback at every call. And a handle is a slot in a table, which had better not need
        # to grow while memory is capped.
        lua.execute(b"debug = nil")
        handles = [lua.globals() for _ in range(_SPARE_HANDLES)]
        del handles
        self.helpers.rawequal(*range(MOST_TOKENS + 64))  # a chunk of state grows that thread's stack for good
        self.collect()

    def lift(self) -> None:
        self._set_cap(_LIFTED, True)

    def is_lifted(self) -> bool:
        return bool(self.lua.get_max_memory(True) == _LIFTED)

    def lower(self) -> bool:
        """Put the cap back. False if what Python added does not fit under it."""
        if self.memory_used(True) >= self._cap:
            self.collect()
            if self.memory_used(True) >= self._cap:
                return False
        self._set_cap(self._cap, True)
        return True

    def _check_room(self) -> None:
        """While the cap is lifted. All that was there before could be garbage, but no more than that."""
        if self.memory_used(True) > 2 * self._cap:
            raise MemoryError

    def set_limit(self, limit: int) -> None:
        """Allow `limit` bytes on top of what is in use now."""
        self.limit, self.base = limit, self.memory_used(True)
        self._cap = self.base + limit if limit else _NO_CAP
        self.helpers.set_cap(float(self._cap))

    def close(self) -> None:
        """Give up the descriptor, for another engine to take."""
        self.lift()
        self.lua.execute(b"(...):close()", self._replies)

    def exempt(self, size: int) -> None:
        """Count `size` more bytes as ours rather than the script's."""
        self.base += size
        self._cap = self.base + self.limit if self.limit else _NO_CAP
        self.helpers.meter[b"cap"] = float(self._cap)

    def forgive_layout(self) -> None:
        """After restoring a state that did fit. Tables that are rebuilt can take up to twice the room that they had."""
        self.exempt(-self._forgiven)
        self._forgiven = 0
        if self.memory_used(True) > self._cap - self.limit // 100:
            self.collect()
            self._forgiven = min(self.limit, max(0, self.memory_used(True) - self._cap + self.limit // 100))
            self.exempt(self._forgiven)

    def on_this_thread(self, handle: Any) -> Any:
        """From inside a callback, a handle that runs on the thread that made the callback."""
        return self.lua.execute(b"return ...", handle)
