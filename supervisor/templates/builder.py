"""Builds envs from plans in one lupa runtime. A child and `Template.create_env` both use this."""

import math
import os
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

from supervisor.data.bridge import Bridge
from supervisor.data.functions import Results, failure_text
from supervisor.data.text import printable
from supervisor.data.values import Packer
from supervisor.errors import ConversionError, TemplateError
from supervisor.templates import names, plan
from supervisor.templates.pattern import Layer
from supervisor.templates.sets import Lua

CHUNK_NAME = "[supervisor]"  # of all our own Lua, so that tracebacks can leave it out
_PARTS = ("loaders", "modules", "environments", "reflection", "streams")  # as builtins.lua takes them

# Makes the Lua function for a host function, given its index, its name and whether it is an output sink.
FunctionMaker = Callable[[int, bytes, bool], Any]


def load_lua(lua: Any, beside: str, name: str, *args: Any) -> Any:
    """Run the file `name`.lua that lies next to the module `beside`."""
    with open(os.path.join(os.path.dirname(beside), f"{name}.lua"), "rb") as file:
        source = file.read()
    return lua.execute(source, *args, name=f"={CHUNK_NAME}")


def _text(name: str | bytes) -> str:
    return name if isinstance(name, str) else name.decode()


def _unescape(text: str | bytes) -> bytes:
    return bytes.fromhex(_text(text))


class _EscapingBridge(Bridge):
    """For a runtime that may decode strings, and so raise on invalid ones: Lua hands them over in hexadecimal."""

    def __init__(self, lua: Any, kit: dict[str, Any]) -> None:
        super().__init__(lua, kit["lists"], kit["rawequal"])
        self._flatten = kit["flatten"]

    def entries(self, table: Any) -> Iterator[tuple[Any, Any]]:
        flat = self._flatten(table)
        items = [flat[index] for index in range(1, len(flat) + 1)]
        items = [_unescape(item) if isinstance(item, str | bytes) else item for item in items]
        return zip(items[::2], items[1::2], strict=True)


class Builder:
    """Takes its copy of the standard library when it is made."""

    def __init__(self, lua: Any) -> None:
        self.lua = lua
        self.integers: bool = lua.lua_version >= (5, 3)
        standard = lua.table_from([name.encode() for name in names.STANDARD_GLOBALS])
        self.std = load_lua(lua, __file__, "library", standard, math.erf, math.erfc)
        parts = [load_lua(lua, __file__, name, self.std) for name in _PARTS]
        builtins = load_lua(lua, __file__, "builtins", self.std, *parts)
        # Lua's hold on this object keeps it alive for exactly as long as the runtime.
        self.kit_table = kit = load_lua(lua, __file__, "env", self.std, builtins, self)
        self.kit = {_text(name): value for name, value in kit.items()}
        self.kit |= self.for_callbacks({name: self.kit[name] for name in ("flatten", "lists", "rawequal")})
        self.bridge = _EscapingBridge(lua, self.kit)
        self._preset_levels: dict[str, plan.Level] = {}

    def for_callbacks(self, handles: dict[str, Any]) -> dict[str, Any]:
        """The same values, safe to use while Lua is calling Python.

        A lupa handle runs on the Lua thread that it was made on, and wipes that thread's stack frame, even if the
        thread is waiting for a coroutine. These run on a thread that has nothing else to do.
        """
        bound: dict[str, Any] = {}
        table = self.lua.table_from({name.encode(): handle for name, handle in handles.items()})
        self.kit["on_spare_thread"](lambda name, handle: bound.update({_text(name): handle}), table)
        return bound

    def start(self, presets: list[Layer]) -> Any:
        """The context (see env.lua) of a new env, built as far as the last of `presets`."""
        context = self.kit["new_context"]()
        for layer in presets:
            name = str(layer.preset)
            if name not in self._preset_levels:
                self._preset_levels[name] = plan.Planner(self.integers).level(layer)
            self.apply(context, self._preset_levels[name], lambda *_: None)
        return context

    def apply(self, context: Any, level: plan.Level, make_function: FunctionMaker) -> None:
        self.kit["keep"](context, self.lua.table_from(level.keeps))
        tables = [self.lua.table() for _ in level.tables]

        def resolve(value: Any) -> Any:
            if type(value) is not list:
                return value
            tag, *fields = value
            if tag == plan.TABLE:
                return tables[fields[0]]
            if tag == plan.FUNCTION:
                return make_function(*fields)
            if tag == plan.BUILTIN:
                return self._try("a builtin", "builtin", context, *fields)
            source, where = fields
            what = f"{'per_env' if tag == plan.LUA_PER_ENV else 'Lua'} for {where.decode()!r}"
            return self._try(what, "evaluate", context, source, where, tag == plan.LUA_PER_ENV)

        for table, (mark, entries) in zip(tables, level.tables, strict=True):
            if mark is not None:
                self.bridge.lists[table] = mark
            for key, value in entries:
                self.kit["put"](table, key, resolve(value))
        for path, value in level.sets:
            self.place(context, path, resolve(value))
        if level.special is None:
            return
        self.kit["sync"](context)
        if level.special[0] == plan.PYTHON:
            _, special, name = level.special
            try:
                special(EnvView(self, context, context[b"env"]))
            except Exception as error:
                raise TemplateError(f"special {name} raised {error!r}") from error
        else:
            self._try("special", "run_special", context, resolve(level.special))

    def place(self, context: Any, path: list[bytes], value: Any) -> None:
        self._try(f"setting {b'.'.join(path).decode()!r}", "place", context[b"env"], self.lua.table_from(path), value)

    def local_function(self, name: str, function: Callable[..., Any]) -> Any:
        """A Lua function that calls `function` in this process, on plain data."""

        def call(args: Any, count: int) -> Any:
            # Nothing may be raised from here, since lupa would hand the exception object to the script.
            try:
                given = dict(self.bridge.entries(args))
                values = [self.bridge.to_python(given.get(at), f"argument #{at}") for at in range(1, count + 1)]
            except ConversionError as error:
                return self.lua.table_from([False, f"bad call to '{name}': {error}".encode()])
            try:
                if isinstance(result := function(*values), Results):
                    return self.lua.table_from([True, self.to_lua(result.values, "results"), len(result.values)])
                return self.lua.table_from([True, self.to_lua(result, "result")])
            except Exception as error:
                return self.lua.table_from([False, failure_text(name, error).encode(errors="replace")])

        return self.kit["local_function"](call, name.encode())

    def to_lua(self, value: Any, where: str) -> Any:
        return self.bridge.to_lua(Packer(0, self.integers).pack(value, where))

    def _try(self, what: str, operation: str, *args: Any) -> Any:
        """Run an operation of env.lua. A string result comes back as bytes, whatever the runtime's encoding."""
        outcome = dict(self.bridge.entries(self.kit["try"](self.kit[operation], *args)))
        if not outcome[1]:
            raise TemplateError(f"{what} failed: {printable(outcome[2])}")
        return outcome.get(2)


class EnvView(MutableMapping[Any, Any]):
    """What a Python special gets. Plain data is read as a copy, a table with functions in it as another view, and
    a function as a handle that can be stored under another name. A dotted name reaches into tables."""

    def __init__(self, builder: Builder, context: Any, table: Any) -> None:
        self._builder, self._context, self._table = builder, context, table

    def __getitem__(self, name: Any) -> Any:
        builder = self._builder
        value = builder._try(f"reading {name!r}", "fetch", self._table, self._path(name))
        if value is None:
            raise KeyError(name)
        try:
            return builder.bridge.to_python(value, str(name))
        except ConversionError:
            return EnvView(builder, self._context, value) if type(value) is builder.bridge.table_type else value

    def __setitem__(self, name: Any, value: Any) -> None:
        builder = self._builder
        if isinstance(value, EnvView):
            value = value._table
        elif isinstance(value, Lua):
            source = builder.to_lua(value.source, str(name))
            value = builder._try(f"Lua for {name!r}", "evaluate", self._context, source, str(name).encode())
        elif not type(value).__module__.startswith("lupa."):
            value = builder.local_function(str(name), value) if callable(value) else builder.to_lua(value, str(name))
        builder._try(f"setting {name!r}", "place", self._table, self._path(name), value)

    def __delitem__(self, name: Any) -> None:
        if name not in self:
            raise KeyError(name)
        self[name] = None

    def __iter__(self) -> Iterator[Any]:
        bridge = self._builder.bridge
        keys = [key for key, _ in bridge.entries(self._table) if isinstance(key, bytes | int | float)]
        return iter([bridge.to_python(key, "key") for key in keys])

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def _path(self, name: Any) -> Any:
        return self._builder.to_lua(name.split(".") if isinstance(name, str) else [name], "name")
