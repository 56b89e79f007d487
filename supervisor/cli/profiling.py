"""`--profile FILE`."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import click

from supervisor import Profile, Sandbox
from supervisor.cli import exits
from supervisor.host.profiles import SUFFIXES

_ROWS, _ENOUGH_SECONDS = 10, 0.1


def _check(_context: click.Context, _option: click.Parameter, path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower() not in SUFFIXES:
        raise click.BadParameter("it must end in .svg, for a flame graph, or in .json, for speedscope")
    if path is not None and not path.parent.is_dir():
        raise click.BadParameter(f"there is no folder {path.parent}")
    return path


profile_option = click.option(
    "--profile",
    metavar="FILE",
    type=click.Path(dir_okay=False, readable=False, writable=True, path_type=Path),
    callback=_check,
    help="Report where the time goes, and write a flame graph (.svg) or speedscope's format (.json).",
)


@contextmanager
def sampling(sandbox: Sandbox, path: Path | None) -> Iterator[None]:
    """The report comes when the command ends, however it does."""
    if path is None:
        yield
        return
    with sandbox.profile() as profile:
        click.get_current_context().call_on_close(partial(_report, profile, path))
        yield


def _report(profile: Profile, path: Path) -> None:
    sys.stdout.flush()
    for heading, rows in (("functions", profile.functions[:_ROWS]), ("lines", profile.lines[:_ROWS])):
        if rows:
            width = max(len(row.name) for row in rows)
            lines = [f"{row.share:>7.1%}  {row.name:<{width}}  {row.chunk}:{row.line}" for row in rows]
            print(f"costliest {heading}:", *lines, sep="\n", file=sys.stderr)
    profile.save(path)
    doubt = "; that is too short a run to go by" if profile.seconds < _ENOUGH_SECONDS else ""
    exits.say(f"a profile of {profile.seconds * 1000:.0f} ms is in {path}{doubt}")
