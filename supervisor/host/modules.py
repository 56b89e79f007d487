"""Finds modules for `require`, in the host. The name comes from the child, so it is checked here again."""

import os
import re
import stat
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

from supervisor.data.text import lua_source, printable
from supervisor.data.values import UNLIMITED
from supervisor.errors import HostError, LuaSyntaxError
from supervisor.host.settings import Settings

_NAME = re.compile(r"[A-Za-z0-9_-]+([./][A-Za-z0-9_-]+)*")
_MOST_NEIGHBOURS = 2000
_VERSION_IN_PATH = re.compile(r"lua[/-]?(5\.\d)\b")

Modules = Mapping[str, str | bytes] | Callable[[str], Any]
UNASKED: Any = object()


def search_templates(setting: str | None) -> list[str]:
    """The templates of `path` or `cpath`, made absolute."""
    return [os.path.join(os.getcwd(), part) if part[0] != "/" else part for part in (setting or "").split(";") if part]


class ModuleFinder:
    def __init__(self, config: Settings, given: Modules | None = None) -> None:
        settings, self._given = config.values, given
        self.lua_templates = search_templates(settings["path"])
        self.c_templates = search_templates(settings["cpath"])
        self._version = settings["lua"].replace("luajit", "5.1")
        self._disabled = list(settings["disabled_modules"] or ())
        self._edited = list(settings["remove_entries"] or ())
        self._largest = settings["message_limit"] or UNLIMITED
        self._roots = [os.path.realpath(root) for root in config.own("module_roots") or ()]

    def ask(self, name: str) -> Any:
        """What the application's own `modules` say of a name that a script may require."""
        if len(name) > 255 or not _NAME.fullmatch(name):
            raise HostError(f"invalid module name '{printable(name[:255])}'")
        if any(f"{name.replace('/', '.')}.".startswith(f"{disabled}.") for disabled in self._disabled):
            raise HostError(f"module '{name}' is disabled")
        given, dotted = self._given, name.replace("/", ".")
        return given.get(dotted) if isinstance(given, Mapping) else None if given is None else given(dotted)

    def find(self, name: str, answer: Any = UNASKED) -> dict[str, Any]:
        """The module's `path`, its `source` unless it is a C module, and its `aliases`. Else raises HostError.

        `answer` is that of `ask`, for a caller who has had to await it.
        """
        if (source := self.ask(name) if answer is UNASKED else answer) is not None:
            return {"path": name.encode(), "aliases": [name], "source": self._accept(name, source)}
        tried = "" if self._given is None else f"\n\tno module '{name}' among those that the host gives"
        if not tried and not self.lua_templates and not self.c_templates:
            raise HostError(f"module '{name}' not found: no path is set")
        candidates = self._candidates(name)
        for path, is_lua in candidates:
            if os.path.isfile(path):
                # One file can answer to several names, such as "a" and "a.init".
                if is_lua and any(self._is_file_of(disabled, path) for disabled in self._disabled):
                    raise HostError(f"module '{name}' is disabled")
                # One that is for another engine may well load, and then crash.
                versions = [] if is_lua else _VERSION_IN_PATH.findall(os.path.realpath(path))
                if versions and versions[-1] != self._version:
                    raise HostError(
                        f"error loading module '{name}' from file '{path}':\n\tby its path it is built for another Lua "
                        f"engine, {versions[-1]}, than this Lua {self._version}"
                    )
                aliases = [name, *(edited for edited in self._edited if self._is_file_of(edited, path))]
                return {
                    "path": os.fsencode(path),
                    "aliases": aliases,
                    "source": self._read(name, path) if is_lua else None,
                }
        raise HostError(
            f"module '{name}' not found:{tried}" + "".join(f"\n\tno file '{path}'" for path, _ in candidates)
        )

    def neighbours(self, name: str) -> list[str] | None:
        """None if the path has this module or modules beneath it; else the names of those beside where it would be."""
        if not _NAME.fullmatch(name):
            return []
        if any(os.path.isfile(path) for path, _ in self._candidates(name)):
            return None
        names = [key for key in self._given if isinstance(key, str)] if isinstance(self._given, dict) else []
        if any(f"{other}.".startswith(f"{name}.") for other in names):
            return None
        package, dot, _ = name.removesuffix(".lua").rpartition(".")
        for template in (*self.lua_templates, *self.c_templates):
            start = template.partition("?")[0]
            if os.path.isdir(start + name.replace(".", "/")):
                return None
            with suppress(OSError), os.scandir(os.path.dirname(start + f"{package}{dot}".replace(".", "/"))) as entries:
                names += [package + dot + entry.name.partition(".")[0] for entry in islice(entries, _MOST_NEIGHBOURS)]
        return names

    def _candidates(self, name: str) -> list[tuple[str, bool]]:
        def fill(templates: list[str], name: str, is_lua: bool) -> list[tuple[str, bool]]:
            return [(template.replace("?", name.replace(".", "/")), is_lua) for template in templates]

        # As in Lua itself, the C library "a" may hold the module "a.b" too.
        top = name.replace("/", ".").partition(".")[0]
        return [
            *fill(self.lua_templates, name, True),
            *fill(self.c_templates, name, False),
            *(fill(self.c_templates, top, False) if top != name else ()),
        ]

    def _is_file_of(self, name: str, path: str) -> bool:
        return bool(name) and any(
            is_lua and os.path.isfile(other) and os.path.samefile(other, path)
            for other, is_lua in self._candidates(name)
        )

    def _accept(self, name: str, source: Any) -> bytes:
        if isinstance(source, Coroutine):
            source.close()
            raise TypeError("modules gave a coroutine, which needs an AsyncSandbox")
        if not isinstance(source, str | bytes):
            raise TypeError(f"modules must give str, bytes or None, and gave {type(source).__name__} for {name!r}")
        try:
            if len(text := lua_source(source, name)) <= self._largest:
                return text
            problem = f"it is larger than message_limit ({self._largest} bytes)"
        except LuaSyntaxError as error:
            problem = error.message
        raise HostError(f"error loading module '{name}':\n\t{problem}")

    def _read(self, name: str, path: str) -> bytes:
        try:
            with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
                status = os.fstat(file.fileno())
                if self._roots and not self._is_under_a_root(os.readlink(f"/proc/self/fd/{file.fileno()}")):
                    problem = "it leads outside the folders that modules may come from"
                elif not stat.S_ISREG(status.st_mode):
                    problem = "it is not a regular file"
                elif status.st_size > self._largest:
                    problem = f"it is larger than message_limit ({self._largest} bytes)"
                else:
                    return lua_source(file.read(status.st_size), path)
        except OSError as error:
            problem = str(error.strerror)
        except LuaSyntaxError as error:
            problem = error.message
        raise HostError(f"error loading module '{name}' from file '{path}':\n\t{problem}")

    def _is_under_a_root(self, path: str) -> bool:
        return any(os.path.commonpath((root, path)) == root for root in self._roots)
