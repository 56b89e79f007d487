"""The operator's policy: what a plugin gets by default, and the most that its own config may ask for."""

import copy
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from supervisor import Config, ConfigError
from supervisor.daemon import notices
from supervisor.daemon.configs import near_misses

CEILINGS: dict[str, float] = {
    "memory_limit": 64 << 20,
    "instruction_limit": 100_000_000,
    "time_limit": 10,
    "cpu_limit": 0,
    "supervisor.call_cpu_limit": 0,
    "input_limit": 1 << 20,
    "output_limit": 1 << 20,
    "message_limit": 16 << 20,
    "log_limit": 1 << 20,
    "inject_limit": 1000,
}
DEFAULT_INJECT_LIMIT = 100
SAFE_PRESETS = ("plugin", "standard", "protected", "restricted", "minimal")

PATH_GRANTS = ("path", "cpath", "allow_read", "allow_write")
_OPEN_SETTINGS = ("input", "nulls", "preload", "call_cpu_limit")  # of the table `supervisor`, to a plugin's own config
_RESTARTS = {"most_deaths": 12, "first_delay": 0.02, "longest_delay": 1.0}


@dataclass(frozen=True)
class Policy:
    defaults: dict[str, Any] = field(default_factory=dict)
    ceilings: dict[str, float] = field(default_factory=lambda: dict(CEILINGS))
    folders: dict[str, list[str]] = field(default_factory=dict)  # that each of PATH_GRANTS may name, resolved
    templates: tuple[str, ...] = SAFE_PRESETS
    may_set_confinement: bool = False
    restarts: dict[str, float] = field(default_factory=lambda: dict(_RESTARTS))
    quota: int = 0  # on each plugin's output, in bytes
    own_quotas: dict[str, int] = field(default_factory=dict)  # by plugin
    readers: dict[str, list[str]] = field(default_factory=dict)  # that may read the output of each plugin with grants
    warnings: tuple[str, ...] = ()  # about the policy's file

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> "Policy":
        warnings: list[str] = []
        with notices.gathering(warnings):
            settings = Config.from_file(path).explicit()
            try:
                policy = cls._from_settings(settings, Path(path).absolute().parent)
            except ConfigError as error:
                raise ConfigError(f"{os.fspath(path)}: {error}") from None
        return replace(policy, warnings=tuple(dict.fromkeys(warnings + near_misses(policy.defaults))))

    @classmethod
    def _from_settings(cls, settings: dict[str, Any], home: Path) -> "Policy":
        _table(settings, "a policy", ("defaults", "ceilings", "grants", "restarts", "quotas"))
        defaults = _dotted(Config(**_table(settings.get("defaults", {}), "defaults")).explicit())
        given = _dotted(_table(settings.get("ceilings", {}), "ceilings"))
        ceilings = _dotted(Config(**_table(given, "ceilings", tuple(CEILINGS))).explicit())
        grants = _table(settings.get("grants", {}), "grants", (*PATH_GRANTS, "templates", "confinement", "outputs"))
        outputs = _table(grants.get("outputs", {}), "grants.outputs")
        restarts = _table(settings.get("restarts", {}), "restarts", tuple(_RESTARTS))
        quotas = _table(settings.get("quotas", {}), "quotas", ("output", "plugins"))
        own_quotas = _table(quotas.get("plugins", {}), "quotas.plugins")
        for table in (defaults, ceilings):
            check_number("inject_limit", table.get("inject_limit", 0))
        for key, value in restarts.items():
            check_number(f"restarts.{key}", value)
        if not isinstance(grants.get("confinement", False), bool):
            raise ConfigError("grants.confinement must be true or false")
        for key in CEILINGS.keys() & defaults.keys():
            if key not in ceilings and exceeds(defaults[key], CEILINGS[key]):
                ceilings[key] = defaults[key]
            elif exceeds(defaults[key], ceilings.get(key, 0)):
                raise ConfigError(f"defaults.{key} is above ceilings.{key}")
        folders = {
            key: [os.path.realpath(home / folder_of(entry)) for entry in _strings(grants, key)] for key in PATH_GRANTS
        }
        return cls(
            defaults,
            CEILINGS | ceilings,
            folders,
            (*SAFE_PRESETS, *_strings(grants, "templates")),
            grants.get("confinement", False),
            _RESTARTS | restarts,
            _size("quotas.output", quotas.get("output", 0)),
            {name: _size(f"quotas.plugins.{name}", size) for name, size in own_quotas.items()},
            {name: _strings(outputs, name, "grants.outputs") for name in outputs},
        )

    def quota_of(self, plugin: str) -> int:
        return self.own_quotas.get(plugin, self.quota)

    def lets_read(self, plugin: str, source: str) -> bool:
        """For output that may hold what was read under a grant."""
        return plugin in self.readers.get(source, ())

    def settle(self, own: dict[str, Any], directory: Path) -> dict[str, Any]:
        """A plugin's settings: its `own`, if they are allowed, over the defaults, with every path absolute."""
        for key in own.get("supervisor", {}).keys() - set(_OPEN_SETTINGS):
            raise ConfigError(f"only the policy's defaults may set `supervisor.{key}`")
        if "confinement" in own and not self.may_set_confinement:
            raise ConfigError("the policy does not let a plugin set confinement")
        if "template" in own and own["template"] not in (*self.templates, self.defaults.get("template")):
            raise ConfigError(f"the policy does not grant the template {own['template']!r:.80}")
        check_number("inject_limit", own.get("inject_limit", 0))

        own = _dotted(own)
        settings = copy.deepcopy({"inject_limit": DEFAULT_INJECT_LIMIT, **Config(), **self.defaults, **own})
        for key, ceiling in self.ceilings.items():
            if exceeds(settings.get(key, 0), ceiling):
                if key in own:
                    raise ConfigError(f"{key} = {own[key]} is above the policy's ceiling of {ceiling}")
                settings[key] = ceiling
        # What the operator takes away stays away.
        for name in self.defaults.get("disabled_modules", ()):
            settings["disabled_modules"][name] = 1
        for name, keys in self.defaults.get("remove_entries", {}).items():
            settings["remove_entries"][name] = sorted({*keys, *settings["remove_entries"].get(name, ())})

        roots = [str(directory), *self.folders.get("path", ())]
        roots += [os.path.realpath(directory / folder_of(part)) for part in _parts(self.defaults.get("path"))]
        for key in PATH_GRANTS:
            entries = [os.path.join(directory, part) for part in _parts(settings.get(key))]
            for entry in entries if key in own else ():
                _check_granted(key, entry, roots if key == "path" else self.folders.get(key, []))
            settings[key] = (";".join(entries) or None) if key in ("path", "cpath") else entries
        return {"supervisor.module_roots": roots} | settings


def exceeds(value: float, ceiling: float) -> bool:
    return bool(ceiling) and (value == 0 or value > ceiling)


def check_number(key: str, value: Any) -> None:
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value <= 10**9:
        raise ConfigError(f"{key} must be a number from 0 to 1e9 (got {value!r:.80})")


def is_within(path: str, folder: str | Path) -> bool:
    return Path(path).is_relative_to(folder)


def folder_of(template: str) -> str:
    """The part of a search template that no module name can change."""
    return os.path.dirname(template.partition("?")[0]) if "?" in template else template


def _check_granted(key: str, entry: str, folders: list[str]) -> None:
    is_search = key in ("path", "cpath")
    climbs = is_search and ".." in entry.partition("?")[2].split("/")
    real = os.path.realpath(folder_of(entry) if is_search else entry)
    if climbs or not any(is_within(real, folder) for folder in folders):
        where = "is outside the plugin folder, and " if key == "path" else ""
        raise ConfigError(f"{key}: {entry!r:.200} {where}is not granted by the policy")


def _dotted(settings: dict[str, Any]) -> dict[str, Any]:
    """With a key for each entry of the table `supervisor`."""
    entries = _table(settings.get("supervisor", {}), "supervisor")
    others = {key: value for key, value in settings.items() if key != "supervisor"}
    return others | {f"supervisor.{key}": value for key, value in entries.items()}


def _parts(setting: str | list[str] | None) -> list[str]:
    return [part for part in (setting.split(";") if isinstance(setting, str) else setting or ()) if part]


def _table(value: Any, name: str, keys: tuple[str, ...] = ()) -> dict[str, Any]:
    if not isinstance(value, dict) or not all(isinstance(key, str) for key in value):
        raise ConfigError(f"{name} must be a table")
    for key in value if keys else ():
        if key not in keys:
            raise ConfigError(f"{name} may hold {', '.join(keys)}; not {key!r}")
    return value


def _size(name: str, value: Any) -> int:
    try:
        with notices.gathering([]):  # any warning would be about the setting that is borrowed here
            return int(Config(log_limit=value)["log_limit"])
    except ConfigError as error:
        raise ConfigError(str(error).replace("log_limit", name, 1)) from None


def _strings(grants: dict[str, Any], key: str, table: str = "grants") -> list[str]:
    value = grants.get(key) or []
    if not isinstance(value, list) or not all(isinstance(entry, str) and entry for entry in value):
        raise ConfigError(f"{table}.{key} must be a list of strings")
    return value
