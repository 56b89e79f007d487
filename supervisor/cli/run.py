"""`luasup run`."""

import dataclasses
import io
import os
import re
import sys
from pathlib import Path
from typing import Any

import click

from supervisor import Config, ConversionError, Sandbox, SandboxError, SandboxTerminated, templates
from supervisor.cli import exits
from supervisor.cli.console import Console, to_json
from supervisor.cli.flags import sandbox_options
from supervisor.cli.profiling import profile_option, sampling
from supervisor.data.text import lua_source
from supervisor.usage import Usage

_VERSION = re.compile(
    rb"""^[ \t]*(_PRESERVATION_VERSION[ \t]*=[ \t]*(?:-?[\d.]+|"[\w .-]*"|'[\w .-]*'))\s*?(;|--|$|\s\w)""", re.MULTILINE
)


@click.command("run")
@click.argument("script")
@click.argument("args", nargs=-1)
@sandbox_options
@click.option("--state", metavar="FILE", help="Keep the script's globals in FILE from run to run.")
@click.option("--call", "function", metavar="FUNCTION", help="After the script, and the restore, call this with ARGS.")
@click.option("--stats", is_flag=True, help="Report usage on stderr.")
@profile_option
@click.option("--json", "as_json", is_flag=True, help="Write the result, output, error and usage as one JSON object.")
def run_command(
    script: str,
    args: tuple[str, ...],
    template: templates.Template,
    settings: dict[str, Any],
    state: str | None,
    function: str | None,
    stats: bool,
    profile: Path | None,
    as_json: bool,
) -> int:
    """Run SCRIPT, or standard input for -, in a sandbox. It gets ARGS as `...` and in `arg`."""
    config = Config(**{"log_level": 7, **settings})
    with click.open_file(script, "rb") as file:
        code = file.read(config["message_limit"] + (1 << 17) if config["message_limit"] else -1)
    name, arguments = "stdin" if script == "-" else script, [os.fsencode(arg) for arg in args]
    captured = io.BytesIO()
    console = Console(captured if as_json else sys.stdout.buffer, config)
    template = console.derive(template)
    template.sets["arg"] = dict(enumerate([os.fsencode(name), *arguments]))

    sandbox = result = failure = None
    try:
        if function:
            start: dict[str, Any] = {"source": code} if script == "-" else {"script": script}
        else:
            # The state goes in before the script runs, so the script's version is taken from its text.
            source = lua_source(code, name) if state else b""
            version = _VERSION.search(source)
            if not version and re.search(rb"^[^-\n]*_PRESERVATION_VERSION\s*=[^=]", source, re.MULTILINE):
                raise click.UsageError("with --state, _PRESERVATION_VERSION must be set to a literal; or use --call")
            start = {"source": version[1] if version else ""}
        sandbox = Sandbox(template, config, state_file=state, **start)
        try:
            with sampling(sandbox, profile):
                if function:
                    result = sandbox.call(function, *arguments)
                else:
                    result = sandbox.execute(code, *arguments, name=name)
        except ConversionError as error:
            if as_json or not str(error).startswith("result"):
                raise
            exits.say(f"the result is not shown: {error}")
        finally:
            if sandbox.alive:
                console.write(sandbox.read_output())
        sandbox.close()
    except SandboxError as error:
        failure = error
        if isinstance(error, SandboxTerminated):
            console.write(error.output)
    finally:
        if sandbox is not None:
            sandbox.stop()  # a run that failed leaves the state file as it was

    usage = sandbox.usage if sandbox is not None else None
    if as_json:
        print(to_json(_document(result, captured.getvalue(), failure, usage)))
    else:
        console.show(result)
    if usage and stats:
        print(_statistics(usage), file=sys.stderr)
    return exits.SUCCESS if failure is None else exits.report(failure)


def _document(result: Any, output: bytes, failure: SandboxError | None, usage: Usage | None) -> dict[str, Any]:
    error: dict[str, Any] | None = None
    if failure is not None:
        fields = ("limit", "signal", "chunk", "line", "traceback", "value")
        error = {"type": type(failure).__name__, "message": str(failure), "exit_code": exits.code_for(failure)}
        error |= {field: getattr(failure, field) for field in fields if hasattr(failure, field)}
    return {
        "ok": failure is None,
        "result": result,
        "output": output,
        "error": error,
        "usage": usage and dataclasses.asdict(usage),
    }


def _statistics(usage: Usage) -> str:
    meters = {"instructions": usage.instructions, "memory": usage.memory, "output": usage.output}
    lines = [f"{name:<13}{meter.maximum:>12} of {meter.limit or 'unlimited'}" for name, meter in meters.items()]
    return "\n".join([*lines, f"{'cpu time':<13}{usage.cpu_time:>12.3f} s", f"{'rss':<13}{usage.rss:>12} bytes"])
