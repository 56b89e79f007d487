"""`luasup check`."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from supervisor import Config, ConfinementError, LuaSyntaxError, SandboxError, check
from supervisor.cli import exits
from supervisor.cli.strict import StrictCommand, warn_if_given
from supervisor.data.text import printable
from supervisor.ipc import ENGINES


@click.command("check", cls=StrictCommand)
@click.argument("paths", metavar="FILE|DIR...", nargs=-1, required=True)
@click.option("--lua", type=click.Choice(list(ENGINES)), default="5.4", help="For scripts; 5.4 by default.")
@click.option("--policy", metavar="FILE", type=click.Path(path_type=Path), help="For plugins, as `serve` takes it.")
def check_command(paths: tuple[str, ...], lua: Any, policy: Path | None) -> int:
    """Find syntax errors in scripts, running none of them. - is standard input.

    Given a folder of plugins, or one plugin's config, say which the daemon would refuse. This starts each plugin in its
    sandbox as the daemon does, and gives it no message.
    """
    are_plugins = [path != "-" and (Path(path).is_dir() or path.endswith((".cfg", ".toml"))) for path in paths]
    if all(are_plugins):
        warn_if_given("on plugins, whose configs choose the engine", "lua")
    if not any(are_plugins):
        warn_if_given("without a folder of plugins or a plugin's config", "policy")
    code = exits.SUCCESS
    for path, is_plugin in zip(paths, are_plugins, strict=True):
        try:
            faults = list(_refusals(Path(path), policy) if is_plugin else _syntax_errors(path, Config(lua=lua)))
        except OSError as error:
            exits.say(printable(f"{error.filename or path}: {error.strerror}"))
            faults, code = [], exits.USAGE
        for fault in faults:
            print(printable(fault.replace("\n\t", " ")), flush=True)
            code = code or exits.SCRIPT_ERROR
    return code


def _syntax_errors(path: str, config: Config) -> Iterator[str]:
    name = "stdin" if path == "-" else path
    with click.open_file(path, "rb") as file:
        code = file.read(5 * config["message_limit"])  # enough to be refused, even if it is UTF-32
    try:
        check(code, config, name=name)
    except ConfinementError:
        raise
    except SandboxError as error:
        text = str(error)
        is_placed = text.startswith((f"{name}:", printable(os.fsencode(name), "\n\t") + ":"))
        yield text if is_placed else f"{name}: {'' if isinstance(error, LuaSyntaxError) else 'cannot compile: '}{text}"


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno == logging.WARNING:  # an error comes as a refusal too
            exits.say(f"warning: {record.getMessage()}")


def _refusals(path: Path, policy_path: Path | None) -> Iterator[str]:
    from supervisor.daemon import notices, vetting
    from supervisor.daemon.policy import Policy

    path.stat()
    log, handler = logging.getLogger("supervisor.daemon"), _Warnings()
    log.addHandler(handler)
    try:
        with notices.warnings_routed():
            policy = Policy.from_file(policy_path) if policy_path else Policy()
            notices.log_some([f"{policy_path}: {warning}" for warning in policy.warnings])
            folder, only = (path, None) if path.is_dir() else (path.parent, path.stem)
            verdicts = vetting.vet(folder, policy, [policy_path] if policy_path else [], only)
    finally:
        log.removeHandler(handler)
    if not verdicts:
        what = "is no plugin's config" if only else "holds no NAME.cfg or NAME.toml, and so no plugin"
        raise OSError(0, f"it {what}", str(path))
    for name, refusal in verdicts.items():
        if refusal:
            yield f"{folder / refusal.place}: the plugin {name} is refused: {refusal.reason}"
