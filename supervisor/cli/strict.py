"""Sees to it that no option on a command line is ignored in silence."""

from collections import Counter

import click
from click.core import ParameterSource

from supervisor.cli import exits


class StrictCommand(click.Command):
    """Of an option with a value that is given twice, click keeps the last. That is a warning; for input, an error."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        _, _, given = self.make_parser(ctx).parse_args(list(args))
        for option, count in Counter(given).items():
            if count > 1 and isinstance(option, click.Option) and not (option.multiple or option.is_flag):
                if option.opts[0] in ("--input", "--stream") and self.name == "serve":
                    raise click.UsageError(f"{option.opts[0]} is given {count} times, and takes only one value")
                exits.say(f"warning: {option.opts[0]} is given {count} times, and only the last counts")
        return super().parse_args(ctx, args)


def warn_if_given(reason: str, *names: str) -> None:
    """For the current command's options, by the names of their arguments."""
    context = click.get_current_context()
    for option in context.command.params:
        if option.name in names and context.get_parameter_source(option.name) is ParameterSource.COMMANDLINE:
            exits.say(f"warning: {option.opts[0]} has no effect {reason}")
