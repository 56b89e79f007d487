"""`luasup repl`."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

import click

from supervisor import Config, LuaSyntaxError, Sandbox, SandboxError, SandboxTerminated, templates
from supervisor.cli import exits
from supervisor.cli.console import Console
from supervisor.cli.flags import sandbox_options


@click.command("repl")
@sandbox_options
def repl_command(template: templates.Template, settings: dict[str, Any]) -> int:
    """Type Lua into a sandbox. Each entry has its own limits; Ctrl-D ends."""
    config = Config(**{"log_level": 7, **settings})
    console = Console(sys.stdout.buffer, config)
    template = console.derive(template)
    interactive = sys.stdin.isatty()
    if interactive:
        _keep_history()
    sandbox, entry = Sandbox(template, config), ""
    try:
        while True:
            try:
                entry += input((">> " if entry else "> ") if interactive else "") + "\n"
                if not _evaluate(sandbox, console, entry):
                    continue
            except EOFError:
                if entry.strip():
                    exits.say("the last entry is unfinished")
                return exits.SCRIPT_ERROR if entry.strip() else exits.SUCCESS
            except KeyboardInterrupt:
                print(file=sys.stderr)
            entry = ""
            if not sandbox.alive:
                exits.say("the sandbox is gone; starting a new one")
                sandbox = Sandbox(template, config)
    finally:
        sandbox.close()


def _evaluate(sandbox: Sandbox, console: Console, entry: str) -> bool:
    """Run `entry` as an expression, or else as statements. False if it needs more lines."""
    console.new_call()
    result, failure = None, None
    try:
        try:
            result = sandbox.execute(f"return {entry}", name="stdin")
        except LuaSyntaxError as as_expression:
            try:
                result = sandbox.execute(f" {entry}", name="stdin")
            except LuaSyntaxError as as_statements:
                if any(error.message.rstrip("'").endswith("<eof>") for error in (as_expression, as_statements)):
                    return False
                raise
    except SandboxError as error:
        failure = error
    console.write(failure.output if isinstance(failure, SandboxTerminated) else sandbox.read_output())
    console.show(result)
    console.end_line()
    if failure is not None:
        exits.report(failure)
    return True


def _keep_history() -> None:
    import atexit

    with suppress(ImportError, OSError):
        import readline

        folder = Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local/state") / "luasup"
        folder.mkdir(parents=True, exist_ok=True)
        history = folder / "history"
        history.touch(0o600)
        readline.set_history_length(1000)
        readline.read_history_file(history)
        atexit.register(readline.write_history_file, history)
