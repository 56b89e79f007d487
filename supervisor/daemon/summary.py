"""The last lines of a run that has an end."""

import logging
from collections import defaultdict
from collections.abc import Mapping

from supervisor.daemon.backend import Status
from supervisor.daemon.tally import Tally

_log = logging.getLogger("supervisor.daemon")
_UNFINISHED = {"failed": "it has failed", "paused": "it is paused, with work left"}


def summarize(statuses: list[Status], tallies: Mapping[tuple[str, int], Tally], is_json: bool) -> bool:
    """Log a line for each plugin that had any trouble. Returns whether the run was a success."""
    totals: defaultdict[str, Tally] = defaultdict(Tally)
    for (name, _), tally in sorted(tallies.items()):
        totals[name].add(tally)
    unfinished = {status.plugin: status for status in statuses if status.condition in _UNFINISHED}
    for name, total in totals.items():
        parts = [total.describe(kind) for kind in sorted(total.counts)]
        if status := unfinished.get(name):
            parts.insert(0, f"{_UNFINISHED[status.condition]}: {status.last_error}")
        if parts:
            _log.log(logging.ERROR if status else logging.WARNING, "%s: in this run, %s", name, "; ".join(parts))
    if any(total.other_lines for total in totals.values()) and not any(total.messages for total in totals.values()):
        advice = "; give one JSON object to a line, or --format lines for plain text" if is_json else ""
        _log.error("no line of the input was a message%s", advice)
        return False
    return not unfinished
