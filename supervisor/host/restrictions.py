"""Warns of entries of `disabled_modules` and `remove_entries` that restrict nothing.

Some are wrong on their face, and are found when the settings are checked. The others may name something of the template
or a module, so they are judged by what the sandbox turns out to hold. A standard name is never a mistake, even if this
engine or this template is without it.
"""

import difflib
import re
from collections.abc import Iterable, Mapping

from supervisor.data.text import printable
from supervisor.errors import warn
from supervisor.templates.names import BUILT_IN_MODULES, STANDARD_NAMES

_OF_LUAJIT = {"jit.opt", "jit.profile", "jit.util", "string.buffer", "table.clear", "table.new"}
_LIBRARIES = {name.partition(".")[0] for name in STANDARD_NAMES if "." in name} | {"jit", "ffi"}
_MODULES = _LIBRARIES | _OF_LUAJIT | set(BUILT_IN_MODULES)
_NAMES = STANDARD_NAMES | _MODULES | {"output", "read_config"}
_BY_LOWER_CASE = {name.lower(): name for name in _NAMES}
_MODULE_NAME = re.compile(r"[A-Za-z0-9_-]+(?:\.[A-Za-z0-9_-]+)*")


def holder_and_entry(name: str, key: str) -> tuple[str, str]:
    """Where the entry `key` of `remove_entries[name]` is. The holder of a global is ""."""
    holder, _, entry = f"{name}.{key}".removeprefix("_G.").removeprefix(".").rpartition(".")
    return holder, entry


def check_spelling(disabled: Iterable[str], removed: Mapping[str, list[str]]) -> None:
    for name in disabled:
        if advice := _fault_of_module(name):
            _warn("disabled_modules", name, advice)
    for name, keys in removed.items():
        for key in keys:
            if meant := _entries_meant(*holder_and_entry(name, key), name, key):
                _warn("remove_entries", _dotted(*holder_and_entry(name, key)), _did_you_mean(meant))


class Doubts:
    """The entries of one sandbox that are neither standard nor wrong on their face."""

    def __init__(self, disabled: Iterable[str], removed: Mapping[str, list[str]]) -> None:
        self._disabled = [name for name in disabled if name not in _MODULES and not _fault_of_module(name)]
        places = ((holder_and_entry(name, key), name, key) for name, keys in removed.items() for key in keys)
        self._removed = {
            place
            for place, *written in places
            if _dotted(*place) not in _NAMES and not _entries_meant(*place, *written)
        }
        self.modules = {*self._disabled, *(holder for holder, _ in self._removed)} - _MODULES - {""}
        """Names that may be those of modules."""
        self.neighbours: dict[str, list[str] | None] = {}
        """For each of them, None if it is on the path, and else the modules that lie where it would."""

    def judge_disabled(self) -> None:
        for name in self._disabled:
            if (others := self.neighbours.get(name, [])) is None:
                continue
            if name in _NAMES:
                _warn("disabled_modules", name, _REMOVE_INSTEAD)
            elif meant := _closest(name.removesuffix(".lua"), [*_MODULES, *others]):
                _warn("disabled_modules", name, _did_you_mean([meant]))

    def judge_unmatched(self, holder: str, entry: str, has_holder: bool, present: list[str]) -> None:
        """The child found nothing to remove. `present` are the names that lie where it stopped looking."""
        others = self.neighbours.get(holder, [])
        may_come_later = others is None or holder in ("jit", "ffi", *BUILT_IN_MODULES)
        if (holder, entry) not in self._removed or (not has_holder and may_come_later):
            return  # or else it is judged when that module is loaded
        self._removed.remove((holder, entry))
        if has_holder or holder in _LIBRARIES:
            standard = [name.rpartition(".")[2] for name in _NAMES if name.rpartition(".")[0] == holder]
            meant = _closest(entry, [*standard, *present] if has_holder else standard)
            advice = _did_you_mean([_dotted(holder, meant)]) if meant else "there is no such name"
            _warn("remove_entries", _dotted(holder, entry), advice)
        elif meant := _closest(holder, [*_LIBRARIES, *present, *(others or ())]):
            _warn("remove_entries", _dotted(holder, entry), _did_you_mean([_dotted(meant, entry)]))


_REMOVE_INSTEAD = "it is no module, so take it away with remove_entries"


def _fault_of_module(name: str) -> str | None:
    if name in STANDARD_NAMES and "." in name:
        return _REMOVE_INSTEAD
    if _MODULE_NAME.fullmatch(name):
        return None
    parts = _MODULE_NAME.findall(name.removesuffix(".lua").replace("/", "."))
    return _did_you_mean(parts) if parts else "it is not the name of a module"


def _entries_meant(holder: str, entry: str, name: str, key: str) -> list[str]:
    """The standard names that the entry is plainly a slip for: in another case, with its library twice, or several."""
    if _dotted(holder, entry) in _NAMES or (not holder and entry.isidentifier()):  # the latter may be the template's
        return []
    parts = re.findall(r"\w+(?:\.\w+)*", key.replace(":", ".").lower())
    library = "" if name == "_G" else name.strip().lower()
    meant = [_BY_LOWER_CASE.get(_dotted(library, part)) or ("." in part and _BY_LOWER_CASE.get(part)) for part in parts]
    return [name for name in meant if name] if all(meant) else []


def _closest(name: str, candidates: list[str]) -> str | None:
    by_lower_case = {candidate.lower(): candidate for candidate in sorted(candidates)}
    matches = difflib.get_close_matches(name.lower()[:100], by_lower_case, n=1, cutoff=0.75)
    return by_lower_case[matches[0]] if matches else None


def _dotted(holder: str, entry: str) -> str:
    return f"{holder}.{entry}" if holder else entry


def _did_you_mean(names: list[str]) -> str:
    return f"did you mean {' and '.join(repr(printable(name)) for name in names)}?"


def _warn(setting: str, name: str, advice: str) -> None:
    warn(f"{setting}: {name!r:.200} restricts nothing; {advice}")
