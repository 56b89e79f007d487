"""Turns what a user asked for into the first message to a child."""

import os
import sys
from collections.abc import Callable, Mapping
from typing import Any, get_args

from supervisor import ipc
from supervisor.data.text import printable
from supervisor.errors import ConfigError, ConfinementError, TemplateError, warn
from supervisor.host import grants, restrictions
from supervisor.host.modules import ModuleFinder, Modules
from supervisor.host.settings import Settings
from supervisor.templates import plan
from supervisor.templates.keeps import check_name
from supervisor.templates.pattern import Pattern
from supervisor.walls import seccomp

Functions = Mapping[str, Callable[..., Any]]

_STARTUP_SECONDS, _IMPORT_SECONDS = 2, 20  # on top of time_limit
_REPORTED_WALLS = frozenset({"rlimits", "seccomp", "landlock"})


class Blueprint:
    """All that one sandbox is granted. Making it runs the template's `per_env` callables."""

    def __init__(
        self,
        pattern: Pattern,
        config: Settings,
        functions: Functions | None,
        modules: Modules | None = None,
        has_on_print: bool = False,
    ) -> None:
        self._config, self._has_on_print = config, has_on_print
        settings = config.values
        self.template_name = pattern.description
        self.plugin: ipc.Plugin | None = None  # the daemon sets it
        self.modules = ModuleFinder(config, modules)
        self.doubts = restrictions.Doubts(settings["disabled_modules"] or (), settings["remove_entries"] or {})

        planner = plan.Planner(settings["lua"] in ipc.INTEGER_ENGINES, is_for_a_child=True)
        self._plan = planner.plan(pattern)
        self._host_functions = [_host_function(planner, *entry) for entry in (functions or {}).items()]
        self.functions = planner.functions
        self._has_specials = bool(plan.python_specials(self._plan))
        self.extra_seconds = _IMPORT_SECONDS if self._has_specials else _STARTUP_SECONDS

        self._readable = grants.granted_paths("allow_read", settings["allow_read"])
        self._writable = grants.granted_paths("allow_write", settings["allow_write"])
        self._grants = seccomp.Grants(
            reading=bool(self._readable),
            writing=bool(self._writable),
            modules=bool(self.modules.c_templates),
            jit=settings["lua"] == "luajit" and not settings["instruction_limit"],
        )
        self._opens_files = any(self._grants[:3])
        self._directory = os.getcwdb() if self._opens_files else None
        self._filter: bytes | None = None
        self._missing: dict[ipc.Wall, str] = {}
        self._optional: list[ipc.Wall] = []
        if settings["confinement"] == "best_effort":
            self._optional += get_args(ipc.Wall)
        elif settings["confinement"] == "needed" and not self._opens_files:
            self._optional.append("landlock")  # seccomp refuses every open

    def is_slow_to_prepare(self) -> bool:
        searches = bool(self.doubts.modules and self.modules.lua_templates)
        return searches or self._grants.modules or not seccomp.is_compiled(self._grants)

    def prepare(self) -> None:
        """The part that may read folders and run programs."""
        self.doubts.neighbours = {name: self.modules.neighbours(name) for name in self.doubts.modules}
        self._readable += grants.c_module_paths(self.modules.c_templates)
        try:
            self._filter = seccomp.compile_filter(self._grants)
        except ConfinementError as error:
            self._missing["seccomp"] = str(error)

    def start(self) -> ipc.Start:
        """After `prepare`."""
        self._do_without(self._missing)
        self.doubts.judge_disabled()
        settings = self._config.values
        removed: dict[bytes, list[bytes]] = {}
        for name, keys in (settings["remove_entries"] or {}).items():
            for key in keys:
                holder, entry = restrictions.holder_and_entry(name, key)
                removed.setdefault(holder.encode(), []).append(entry.encode())
        file_limit = self._config.own("file_limit") or 1 << 62
        return ipc.Start(
            ipc.Walls(
                self._filter,
                self._readable,
                self._writable,
                self._directory,
                address_space(settings["memory_limit"], settings["message_limit"]),
                settings["cpu_limit"],
                file_limit if self._writable else 0,
                self._optional,
                bool(self._config.own("call_cpu_limit") or settings["cpu_limit"]),
            ),
            ipc.Limits(
                settings["instruction_limit"],
                settings["memory_limit"],
                settings["output_limit"],
                settings["message_limit"],
                settings["log_limit"],
                settings["log_level"] == 7 or self._has_on_print,
                settings["binary"],
                self._has_on_print,
                self._config.own("handles"),
                self._config.own("call_cpu_limit"),
            ),
            self._plan,
            self._host_functions,
            self._config.encoded,
            [name.encode() for name in settings["disabled_modules"] or ()],
            removed,
            [name.encode() for name in self._config.own("preload") or ()],
            bool(settings["allow_read"] or settings["allow_write"]),
            [os.path.abspath(entry) for entry in sys.path] if self._has_specials else [],
            ipc.encode(self.plugin) if self.plugin else b"",
        )

    def walls_in_force(self, missing: Mapping[ipc.Wall, str]) -> frozenset[str]:
        """Given those that the child says are missing."""
        if missing:
            self._do_without({wall: printable(reason[:500]) for wall, reason in missing.items()})
        return _REPORTED_WALLS.difference(self._missing, missing)

    def _do_without(self, missing: dict[ipc.Wall, str]) -> None:
        for wall, reason in sorted(missing.items(), key=lambda entry: entry[0] == "landlock"):
            name = "the drop of privileges" if wall == "privileges" else wall
            if wall not in self._optional:
                raise ConfinementError(f"{name} is missing: {reason}. {self._way_round(wall)}")
            if self._config.values["confinement"] == "best_effort":
                warn(f"the sandbox runs without {name}: {reason}", RuntimeWarning)

    def _way_round(self, wall: ipc.Wall) -> str:
        if wall != "landlock":
            return 'To run without it, set confinement = "best_effort"'
        if self._opens_files:
            return (
                'File grants and cpath rest on it, so confinement = "needed" does without it only if there are none. '
                '"best_effort" runs all the same, and lets the script open whatever this user can'
            )
        return (
            'This sandbox is granted no files, so the other walls hold without it: set confinement = "needed". '
            '("best_effort" would do without any wall.)'
        )


def address_space(memory_limit: int, message_limit: int) -> int:
    """What RLIMIT_AS allows beyond the idle child: the Lua heap, saving it, and one message as Python objects."""
    return memory_limit and (64 << 20) + 12 * memory_limit + 10 * (message_limit or memory_limit)


def _host_function(planner: plan.Planner, name: str, function: Callable[..., Any]) -> tuple[list[bytes], list[Any]]:
    try:
        check_name(name)
    except TemplateError as error:
        raise ConfigError(f"functions: {error}") from None
    if not callable(function):
        raise ConfigError(f"functions[{name!r}] must be callable, not {type(function).__name__}")
    return plan.split(name), planner.function(name, function)
