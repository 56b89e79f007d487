"""Says why a name that a script failed on is missing, and where it can be had."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from supervisor import ipc
from supervisor.data.text import printable
from supervisor.host.restrictions import holder_and_entry
from supervisor.templates.names import BUILT_IN_MODULES, DANGEROUS, HARMLESS, STANDARD_NAMES

_MOST = 8
_NIL = re.compile(r"nil value \((\w+) '(\w+)'\)|(\w+) '(\w+)' \(a nil value\)")
_REFUSED = re.compile(r"module '([\w./-]{1,255})' is disabled(: this sandbox is not given it)?$")

# What each preset has beyond those before it. A test compares this with the real envs.
_ADDED = {
    "restricted": " ".join(HARMLESS),
    "protected": "require package.loaded package.preload load loadstring loadfile dofile getmetatable setmetatable",
    "standard": """package.config package.path package.cpath package.searchers package.loaders os.getenv getfenv setfenv
        debug.traceback debug.getinfo debug.getmetatable io.close io.flush io.input io.lines io.open io.output io.read
        io.stderr io.stdin io.stdout io.type io.write""",
    "plugin": "collectgarbage module",
    "unprotected": " ".join(DANGEROUS),
}


def hints(
    message: str, raised: ipc.Raised, template: str, settings: Mapping[str, Any], mentions: Callable[[str], bool]
) -> list[str]:
    """`mentions` says whether the line at fault names the library of a dotted name."""
    if refused := _REFUSED.search(message[-400:]):
        name = refused[1].replace("/", ".")
        if _is_disabled(name, settings):
            return [_taken_away(name, "disabled_modules")]
        return [_not_in(name, template)] if refused[2] else []
    if "' in the host" in message and (places := ";".join(filter(None, (settings["path"], settings["cpath"])))):
        return [f"the host looked along {printable(places)}"]
    if not (found := _NIL.search(message[-200:])):
        return []
    kind, word = found[1] or found[3], found[2] or found[4]

    def is_meant(name: str) -> bool:
        if kind not in ("field", "method"):
            return name == word
        return name.endswith(f".{word}") and ((kind == "method" and name == f"string.{word}") or mentions(name))

    module = "string" if kind == "method" and f"string.{word}" in STANDARD_NAMES else word
    if (kind not in ("field", "method") or module != word) and _is_disabled(module, settings):
        return [_taken_away(module, "disabled_modules")]
    removed = settings["remove_entries"] or {}
    entries = {".".join(holder_and_entry(name, key)).lstrip(".") for name, keys in removed.items() for key in keys}
    if names := sorted(filter(is_meant, entries))[:_MOST]:
        return [_taken_away(name, "remove_entries") for name in names]
    left_out = (printable(name[:100]) for name in raised.left_out[:1000].splitlines()[:_MOST])
    if names := list(filter(is_meant, left_out)):
        if raised.needs_require:
            return [f'`{name}` comes by `require "{name}"` in {template}' for name in names]
        return [_not_in(name, template) for name in names if not _is_known_to_have(template, name)]
    if kind == "global" and word in BUILT_IN_MODULES:
        return [f"`{word}` is a built-in module: `require` it, or list it in the setting supervisor.preload"]
    return []


def _is_known_to_have(template: str, name: str) -> bool:
    """A preset may give back what its parent dropped. If that is nil, the script itself has seen to it."""
    preset = preset_with(name)
    return template == f"the {preset} template" or (preset == "protected" and template == "the standard template")


def _is_disabled(name: str, settings: Mapping[str, Any]) -> bool:
    return any(f"{name}.".startswith(f"{disabled}.") for disabled in settings["disabled_modules"] or ())


def _taken_away(name: str, setting: str) -> str:
    return f"`{name}` is taken away by the setting {setting}"


def preset_with(name: str) -> str | None:
    """The preset with the least power that has the name, or a part of the library of that name."""
    for preset, names in _ADDED.items():
        if any(f"{other}.".startswith(f"{name}.") for other in names.split()):
            return preset
    return None


def _not_in(name: str, template: str) -> str:
    if name == "io" and template == "the plugin template":
        return f"`io` is not in {template}, unless allow_read or allow_write grants files"
    preset = preset_with(name)
    only = "only " if preset == "unprotected" else ""
    return f"`{name}` is not in {template}" + (f"; {only}the {preset} preset has it" if preset else "")
