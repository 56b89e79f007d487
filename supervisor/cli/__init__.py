"""`luasup`, the command line. It runs in the host, and shows whatever came from a script only as escaped text."""

import sys
import warnings
from importlib import import_module
from typing import NoReturn

import click

from supervisor import SandboxError
from supervisor.cli import exits
from supervisor.data.text import printable

# A command's module is imported when it is run, so that `luasup run` does not wait for the daemon's libraries.
_COMMANDS = {
    "run": "run",
    "repl": "repl",
    "check": "check",
    "templates": "listing",
    "state": "statedump",
    "doctor": "doctor",
    "bench": "bench",
    "serve": "serve",
    "status": "serve",
    "feed": "serve",
}


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = getattr(import_module(f"supervisor.cli.{_COMMANDS[cmd_name]}"), f"{cmd_name}_command")
        return command


@click.group(cls=_Commands, invoke_without_command=True, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="lua-supervisor", prog_name="luasup")
@click.pass_context
def luasup(context: click.Context) -> int:
    """Run other people's Lua in confined processes.

    \b
    Exit codes: 0 success, 1 script error, 2 bad usage, 3 limit exceeded,
    4 crash, 5 a wall is missing, 6 state or store error, 130 interrupted.
    """
    if context.invoked_subcommand is None:
        click.echo(context.get_help(), err=True)
    return exits.USAGE


def main() -> NoReturn:
    warnings.showwarning = lambda message, *_, **__: exits.say(f"warning: {printable(str(message))}")
    try:
        code = luasup(prog_name="luasup", standalone_mode=False)
        sys.stdout.flush()
    except click.ClickException as error:
        code = exits.USAGE
        exits.say(printable(" ".join(error.format_message().split())))
    except click.Abort:
        code = exits.INTERRUPTED
    except SandboxError as error:
        code = exits.report(error)
    except OSError as error:
        code = exits.report_os_error(error)
    sys.exit(code)
