"""The options that choose a template and settings, which several commands share."""

import functools
import json
import os
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

import click

from supervisor import Config, TemplateError, templates

PRESETS = ("unprotected", "restricted", "protected", "plugin", "minimal")
ENGINES = ("5.1", "5.2", "5.3", "5.4", "5.5", "luajit")

_LIMITS = {
    "memory_limit": ("SIZE", "Lua memory, such as 64MiB."),
    "instruction_limit": ("N", "Lua instructions in one call."),
    "time_limit": ("SECONDS", "Wall time of one call."),
    "cpu_limit": ("SECONDS", "CPU time in all."),
    "output_limit": ("SIZE", "The output buffer."),
    "input_limit": ("SIZE", "Published to the script."),
    "message_limit": ("SIZE", "The arguments or results of one call."),
    "log_limit": ("SIZE", "What one call may print."),
}


def find_template(name: str) -> templates.Template:
    """A preset, or `module:attribute`."""
    module, colon, attribute = name.partition(":")
    if not colon:
        if name not in PRESETS:
            raise TemplateError(f"there is no template {name!r}; choose from {', '.join(PRESETS)}, or module:attribute")
        module, attribute = "supervisor.templates", name
    elif os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        template = functools.reduce(getattr, attribute.split("."), import_module(module))
    except Exception as error:
        raise TemplateError(f"template {name!r} cannot be loaded: {type(error).__name__}: {error}") from None
    if not isinstance(template, templates.Template):
        raise TemplateError(f"{name!r} is a {type(template).__name__}, not a template")
    return template


def _value(key: str, text: str) -> Any:
    """JSON if it is JSON, else the text itself."""
    try:
        return text if key == "lua" else json.loads(text)
    except (ValueError, RecursionError):
        try:
            return float(text) if key in _LIMITS else text
        except ValueError:
            return text


def sandbox_options(command: Callable[..., int]) -> Callable[..., int]:
    """Gives `command` the arguments `template` and `settings`; the latter holds only what the user set."""

    @functools.wraps(command)
    def wrapper(template: str, config: str | None, assignments: tuple[str, ...], **others: Any) -> int:
        settings = Config.from_file(config).explicit() if config else {}
        for assignment in assignments:
            key, equals, text = assignment.partition("=")
            if not equals or not key:
                raise click.UsageError(f"--set takes KEY=VALUE, not {assignment!r}")
            settings[key] = _value(key, text)
        for key in (*_LIMITS, "lua"):
            if (text := others.pop(key)) is not None:
                settings[key] = _value(key, text)
        return command(template=find_template(template), settings=settings, **others)

    options = [
        click.option(
            "--template", "-t", required=True, metavar="NAME", help=f"{', '.join(PRESETS)} or module:attribute."
        ),
        click.option("--config", metavar="FILE", help="Settings from a .cfg, .toml or .json file."),
        click.option(
            "--set", "assignments", multiple=True, metavar="KEY=VALUE", help="One setting; VALUE is JSON or text."
        ),
        click.option("--lua", type=click.Choice(ENGINES), help="The engine; 5.4 by default."),
        *(
            click.option(f"--{key.replace('_', '-')}", metavar=metavar, help=f"{text} 0 is unlimited.")
            for key, (metavar, text) in _LIMITS.items()
        ),
    ]
    decorated: Callable[..., int] = wrapper
    for option in reversed(options):
        decorated = option(decorated)
    return decorated
