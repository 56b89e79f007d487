"""Finds out which plugins of a folder the daemon would refuse, by the daemon's own steps and without a store."""

import logging
import os
import re
from pathlib import Path
from typing import NamedTuple

from supervisor.daemon.catalog import MISNAMED, Broken, Catalog, Entry, Spec
from supervisor.daemon.life import Failed, start_plugin
from supervisor.daemon.policy import Policy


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
        reason = _reason_to_refuse(entry)
        verdicts[name] = None if reason is None else _placed(reason, catalog.home, config)
    return verdicts


def _reason_to_refuse(entry: Entry) -> str | None:
    if isinstance(entry, Broken):
        return entry.reason
    assert isinstance(entry, Spec)  # the scan has waited for every config
    try:
        start_plugin(entry, None, b"", logging.getLogger("supervisor"), is_json=True).sandbox.stop()
    except Failed as error:
        return str(error)
    return None


def _placed(reason: str, home: Path, config: str) -> Refusal:
    """The place is taken from the front of `reason`, if that names a file of the folder."""
    found = re.match(rf"(?:{re.escape(str(home))}/)?(([^:/][^:]*)(?::\d+)?): ", reason)
    if found and ".." not in found[2].split("/") and os.path.isfile(home / found[2]):
        return Refusal(found[1], reason[found.end() :])
    return Refusal(config, reason)
