"""The options that choose a template and settings, which several commands share."""

import functools
import json
from collections.abc import Callable
from typing import Any

import click

from supervisor import Config
from supervisor.ipc import ENGINES
from supervisor.templates.lookup import PRESETS, find_template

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


def _value(key: str, text: str) -> Any:
    """JSON if it is JSON, else the text itself."""
    try:
        return text if key == "lua" else json.loads(text)
    except (ValueError, RecursionError):
        try:
            return float(text) if key in _LIMITS else text
        except ValueError:
            return text


def _table(value: Any) -> dict[str, Any]:
    table: dict[str, Any] = Config(supervisor=value).supervisor
    return table


def sandbox_options(command: Callable[..., int], needs_template: bool = True) -> Callable[..., int]:
    """Gives `command` the arguments `template` and `settings`; the latter holds only what the user set."""

    @functools.wraps(command)
    def wrapper(template: str | None, config: str | None, assignments: tuple[str, ...], **others: Any) -> int:
        settings = Config.from_file(config).explicit() if config else {}
        for assignment in assignments:
            key, equals, text = assignment.partition("=")
            if not equals or not key:
                raise click.UsageError(f"--set takes KEY=VALUE, not {assignment!r}")
            if key == "supervisor" and key in settings:  # its entries are settings, and gather as dotted ones do
                settings = {f"{key}.{entry}": value for entry, value in _table(settings.pop(key)).items()} | settings
            settings.pop(key, None)  # so that it comes after any other form of the same setting
            settings[key] = _value(key, text)
        for key in (*_LIMITS, "lua"):
            if (text := others.pop(key)) is not None:
                settings[key] = _value(key, text)
        return command(template=None if template is None else find_template(template), settings=settings, **others)

    options = [
        click.option(
            "--template",
            "-t",
            required=needs_template,
            metavar="NAME",
            help=f"{', '.join(PRESETS)} or module:attribute.",
        ),
        click.option("--config", metavar="FILE", help="Settings from a .cfg, .toml or .json file."),
        click.option(
            "--set", "assignments", multiple=True, metavar="KEY=VALUE", help="One setting; VALUE is JSON or text."
        ),
        click.option("--lua", type=click.Choice(list(ENGINES)), help="The engine; 5.4 by default."),
        *(
            click.option(f"--{key.replace('_', '-')}", metavar=metavar, help=f"{text} 0 is unlimited.")
            for key, (metavar, text) in _LIMITS.items()
        ),
    ]
    decorated: Callable[..., int] = wrapper
    for option in reversed(options):
        decorated = option(decorated)
    return decorated
