"""Turns what a user asked for into the first message to a child."""

import os
import sys
from collections.abc import Callable, Mapping
from typing import Any

from supervisor import ipc
from supervisor.data.text import printable
from supervisor.errors import ConfigError, ConfinementError, TemplateError, warn
from supervisor.host.modules import ModuleFinder
from supervisor.host.settings import Settings
from supervisor.templates import plan
from supervisor.templates.keeps import check_name
from supervisor.templates.template import Template, pattern_of
from supervisor.walls import confine

Functions = Mapping[str, Callable[..., Any]]

_DEFAULT_FILE_LIMIT = 1 << 30
_STARTUP_SECONDS, _IMPORT_SECONDS = 2, 20  # on top of time_limit


class Blueprint:
    """All that one sandbox is granted. Making it runs the template's `per_env` callables."""

    def __init__(self, template: Template, config: Settings, functions: Functions | None) -> None:
        pattern = pattern_of(template)
        settings = config.values
        self.template_name = pattern.description
        self.modules = ModuleFinder(config)
        self._required = settings["confinement"] == "required"
        self._missing: dict[str, str] = {}

        planner = plan.Planner(settings["lua"] in ipc.INTEGER_ENGINES, is_for_a_child=True)
        env_plan = planner.plan(pattern)
        specials = plan.python_specials(env_plan)
        host_functions = [_host_function(planner, *entry) for entry in (functions or {}).items()]
        self.functions = planner.functions
        self.extra_seconds = _IMPORT_SECONDS if specials else _STARTUP_SECONDS

        removed: dict[bytes, list[bytes]] = {}
        for name, keys in (settings["remove_entries"] or {}).items():
            for key in keys:
                holder, _, entry = f"{name}.{key}".removeprefix("_G.").removeprefix(".").rpartition(".")
                removed.setdefault(holder.encode(), []).append(entry.encode())
        self.start = ipc.Start(
            self._walls(settings),
            ipc.Limits(
                settings["instruction_limit"],
                settings["memory_limit"],
                settings["output_limit"],
                settings["message_limit"],
                settings["log_limit"],
                settings["log_level"] == 7,
                settings["binary"],
            ),
            env_plan,
            host_functions,
            config.encoded,
            [name.encode() for name in settings["disabled_modules"] or ()],
            removed,
            bool(settings["allow_read"] or settings["allow_write"]),
            [os.path.abspath(entry) for entry in sys.path] if specials else [],
        )

    def walls_in_force(self, ready: ipc.Ready) -> frozenset[str]:
        for wall, reason in ready.missing_walls.items():
            self._do_without(wall, printable(reason[:500]))
        return frozenset(confine.WALLS) - set(self._missing)

    def _do_without(self, wall: str, reason: str) -> None:
        if self._required:
            raise ConfinementError(f'{wall} is missing: {reason}. To run without it, set confinement = "best_effort"')
        self._missing[wall] = reason
        warn(f"the sandbox runs without {wall}: {reason}", RuntimeWarning)

    def _walls(self, settings: dict[str, Any]) -> ipc.Walls:
        readable: list[bytes] = []
        writable: list[bytes] = []
        directory = None
        if settings["allow_read"] or settings["allow_write"] or self.modules.c_templates:
            from supervisor.host import grants

            readable = grants.granted_paths("allow_read", settings["allow_read"])
            readable += grants.c_module_paths(self.modules.c_templates)
            writable = grants.granted_paths("allow_write", settings["allow_write"])
            directory = os.getcwdb()
        seccomp = None
        try:
            seccomp = confine.compile_filter(
                reading=bool(settings["allow_read"]),
                writing=bool(writable),
                modules=bool(self.modules.c_templates),
                jit=settings["lua"] == "luajit" and not settings["instruction_limit"],
            )
        except ConfinementError as error:
            self._do_without("seccomp", str(error))
        file_limit = (settings["supervisor"] or {}).get("file_limit", _DEFAULT_FILE_LIMIT) or 1 << 62
        return ipc.Walls(
            seccomp,
            readable,
            writable,
            directory,
            address_space(settings["memory_limit"], settings["message_limit"]),
            settings["cpu_limit"],
            file_limit if writable else 0,
            self._required,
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
