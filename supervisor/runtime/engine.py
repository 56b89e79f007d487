"""A lupa runtime with the core and our Lua loaded into it."""

import os
from collections.abc import Callable
from importlib import import_module
from types import SimpleNamespace
from typing import Any

import lupa

from supervisor.data.stateformat import MOST_TOKENS
from supervisor.ipc import ENGINES
from supervisor.templates.builder import Builder, load_lua
from supervisor.templates.template import PRESETS, pattern_of


class Engine:
    """A process has at most one, since the core's own data is static."""

    def __init__(self, name: str, serve_state: Callable[..., Any]) -> None:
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
            max_memory=0,  # so that lupa counts what is in use until the core's allocator takes over
        )
        self.limit = self._forgiven = 0

        def load(name: str, *args: Any) -> Any:
            return load_lua(lua, __file__, name, *args)

        path = os.path.join(os.path.dirname(__file__), "core", f"{ENGINES[name]}.so")
        if not os.path.exists(path):
            raise ImportError(f"{path} has not been built; install the package with pip, or run `make` in its clone")
        open_core, real_globals = load("prepare", os.fsencode(path)), lua.globals()
        core = open_core(real_globals, lua.get_memory_used(True))
        self.builder = builder = Builder(lua)
        std, kit = builder.std, builder.kit_table
        std[b"as_builtin"] = core[b"as_builtin"]
        provided, builtins = load("provided", std), load("builtins", std, kit, core, load("cbuf", std, core))
        core[b"mark_startup"], core[b"serve_state"] = provided[b"mark_startup"], serve_state
        self.serve = core[b"serve"]  # runs the script, on the main thread
        restore = load("restore", std, kit, provided, builtins)
        helpers = {
            **{name: core[name.encode()] for name in ("exempt", "limit_memory", "memory_used")},
            **{name: std[b"library"][name.encode()] for name in ("collectgarbage", "rawequal")},
            **{f"restore_{name.decode()}": value for name, value in restore.items()},
            **{name.decode(): value for name, value in load("api", std, kit, core, provided, builtins).items()},
            "configure": load("calls", std, kit, core),
            "enlist": load("plugin", std, kit, core),
            "save": load("save", std, kit, provided, builtins),
            "wrap": std[b"library"][b"coroutine"][b"wrap"],
        }
        self.helpers = SimpleNamespace(**builder.for_callbacks(helpers))
        layers: dict[str | None, Any] = {name: pattern_of(PRESETS[name]).layers for name in PRESETS if name != "root"}
        layers[None] = []
        self.contexts = {preset: builder.start(layers[preset]) for preset in layers}  # to build on
        self.finished = {preset: builder.start(layers[preset]) for preset in layers}  # to take as they are
        for context in self.finished.values():
            self.helpers.finish(context)

        lua.execute(b"debug.traceback = nil")  # or lupa would add one to each error of ours
        self.helpers.rawequal(*range(MOST_TOKENS + 64))  # a chunk of state grows that thread's stack for good

    def set_limit(self, limit: int) -> None:
        """Allow `limit` bytes on top of what is in use now."""
        self.limit = limit
        self.helpers.limit_memory(limit)

    def forgive_layout(self) -> None:
        """After restoring a state that did fit. Tables that are rebuilt can take up to twice the room that they had."""
        helpers, most = self.helpers, self.limit - self.limit // 100
        helpers.exempt(-self._forgiven)
        self._forgiven = 0
        if helpers.memory_used() > most:
            helpers.collectgarbage()
            self._forgiven = min(self.limit, max(0, helpers.memory_used() - most))
            helpers.exempt(self._forgiven)
