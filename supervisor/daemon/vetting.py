"""Finds out which plugins of a folder the daemon would refuse, by the daemon's own steps and without a store."""

import logging
import re
from pathlib import Path
from typing import NamedTuple

from supervisor.daemon.catalog import MISNAMED, Broken, Catalog, Spec
from supervisor.daemon.life import Failed, start_plugin
from supervisor.daemon.policy import Policy
from supervisor.data.text import printable


class Refusal(NamedTuple):
    place: str  # a file of the folder, with the line if that is known
    reason: str


def vet(folder: Path, policy: Policy, ignored: list[Path], only: str | None = None) -> dict[str, Refusal | None]:
    """For each plugin, or the one named `only`. Each is started without any saved state, and stopped again."""
    catalog = Catalog(folder, policy, ignored)
    entries = catalog.scan()
    entries |= {name: Broken(name, f"that {MISNAMED}") for name in catalog.misnamed}
    verdicts: dict[str, Refusal | None] = {}
    for name in sorted(entries.keys() if only is None else entries.keys() & {only}):
        entry, config = entries[name], f"{name}.cfg" if (folder / f"{name}.cfg").exists() else f"{name}.toml"
        if isinstance(entry, Spec):
            verdicts[name] = _try(entry, config)
        else:
            assert isinstance(entry, Broken)  # the scan has waited for every config
            verdicts[name] = _placed(entry.reason, config, config)
    return verdicts


def _try(spec: Spec, config: str) -> Refusal | None:
    try:
        start_plugin(spec, None, b"", logging.getLogger("supervisor"), is_json=True).sandbox.stop()
    except Failed as error:
        return _placed(str(error), spec.filename, config)
    return None


def _placed(reason: str, file: str, otherwise: str) -> Refusal:
    """Takes the place from the front of `reason`, if that begins with `file`."""
    found = re.match(rf"({re.escape(printable(file))}(?::\d+)?): ", reason)
    return Refusal(found[1], reason[found.end() :]) if found else Refusal(otherwise, reason)
