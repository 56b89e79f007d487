"""Reads the plugin folder. All in it comes from plugin authors, and is not trusted."""

import hashlib
import itertools
import logging
import os
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any

from supervisor import Config, ConfigError, SandboxError, ipc, templates
from supervisor.daemon import chains, matcher, notices
from supervisor.daemon.configs import ConfigReader, Reading
from supervisor.daemon.policy import PATH_GRANTS, Policy, check_number, folder_of, is_within
from supervisor.daemon.sources import Sources
from supervisor.host.settings import PLUGIN_NAME
from supervisor.templates.lookup import find_template

MISNAMED = "cannot be a plugin's name: use up to 100 letters, digits, and _ . -"

_log = logging.getLogger("supervisor.daemon")
_LARGEST_CONFIG, _LARGEST_SCRIPT = 256 << 10, 16 << 20
_MOST_MODULES = 2000
_SHORTEST_TICK = 0.01
_STRAY_SECONDS = 1.0  # for a new script's config to follow it


@dataclass(frozen=True)
class Spec:
    """One version of a plugin. It holds the script's text, so that it restarts as it is, whatever is in the folder."""

    name: str
    version: str  # a digest of its config and its script
    modules: tuple[tuple[str, int, int], ...]  # the files that its `path` reaches, with their times and sizes
    filename: str = field(compare=False)
    source: bytes = field(compare=False, repr=False)
    template: templates.Template = field(compare=False)
    config: Config = field(compare=False)
    matcher: ipc.Matcher = field(compare=False)
    places: str = ""  # the paths in its config, which change if the plugin folder is a link that is swapped
    warner: notices.Warner = field(default_factory=notices.Warner, compare=False)

    @property
    def input(self) -> str:
        """The plugin whose output it reads; "" for the daemon's own input."""
        return self.config["supervisor.input"] or ""

    @property
    def has_grants(self) -> bool:
        return any(self.config[key] for key in ("cpath", "allow_read", "allow_write"))


@dataclass(frozen=True)
class Broken:
    name: str
    reason: str


@dataclass(frozen=True)
class Pending:
    """A new plugin whose config is still being evaluated."""

    name: str


Entry = Spec | Broken | Pending


@dataclass
class _Memory:
    """What is kept of a plugin from scan to scan."""

    entry: Entry | None = None
    filename: str | None = None  # as its config has it, even if that is broken
    loaded: str | None = None  # the `filename` that it last loaded
    text: bytes | None = None  # of its config; all that follows is of this version
    warner: notices.Warner = field(default_factory=notices.Warner)
    settled: tuple[dict[str, Any], Config] | None = None


class Catalog:
    """For one thread at a time. It logs what is amiss but breaks no plugin, once."""

    def __init__(
        self, directory: Path, policy: Policy, ignored: list[Path], on_change: Callable[[], None] = lambda: None
    ) -> None:
        """`on_change` is called, from any thread, when another scan would find more."""
        self._directory, self._policy, self._ignored = directory.absolute(), policy, ignored
        self._configs = ConfigReader(on_change)
        self._memories: dict[str, _Memory] = {}
        self._strays: dict[str, float] | None = None  # when to warn of each
        self.home = directory.resolve()  # where the folder was at the latest scan
        self.misnamed: list[str] = []
        self._sources = Sources()  # of the latest scan

    def may_have_changed(self) -> bool:
        """Whether another scan could find anything new. This costs far less than one."""
        is_waiting = self._configs.has_retries() or any(when < inf for when in (self._strays or {}).values())
        return is_waiting or self._sources.may_have_changed()

    def scan(self, wait: bool = True) -> dict[str, Entry]:
        """Unless `wait`, a plugin whose `.cfg` is being evaluated is as it was, or Pending."""
        self._sources = Sources()
        self._sources.add(self._directory)
        self.home = Path(os.path.realpath(self._directory, strict=True))
        ignored = {os.path.realpath(path) for path in self._ignored}
        paths = [path for path in sorted(self.home.iterdir()) if path.name[0] != "."]
        files: dict[str, list[Path]] = {}
        for path in paths:
            if path.suffix in (".cfg", ".toml") and os.path.realpath(path) not in ignored:
                files.setdefault(path.stem, []).append(path)
        misnamed = [name for name in files if not PLUGIN_NAME.fullmatch(name)]
        for name in set(misnamed) - set(self.misnamed):
            _log.error("%r %s", name, MISNAMED)
        self.misnamed = misnamed
        self._configs.keep_only({path.name for path in paths})
        self._memories = {name: self._memories.get(name) or _Memory() for name in files if PLUGIN_NAME.fullmatch(name)}
        for name, memory in self._memories.items():
            try:
                memory.entry = self._load(name, files[name], memory, wait)
            except (SandboxError, OSError, ValueError) as error:
                memory.entry = Broken(name, str(error))
        self._warn_of_strays([path for path in paths if path.suffix == ".lua"])
        return self._linked({name: memory.entry for name, memory in self._memories.items() if memory.entry})

    def forget_failures(self) -> None:
        self._configs.forget_failures()

    def _linked(self, entries: dict[str, Entry]) -> dict[str, Entry]:
        specs = {name: entry for name, entry in entries.items() if isinstance(entry, Spec)}
        inputs = dict.fromkeys(entries, "") | {name: spec.input for name, spec in specs.items()}
        readers = [name for name in specs if inputs[name]]
        granted = {name for name, spec in specs.items() if readers and spec.has_grants}
        for name in readers:
            if fault := chains.fault_in_chain(name, inputs, granted, self._policy):
                entries[name] = Broken(name, fault)
        return entries

    def _load(self, name: str, paths: list[Path], memory: _Memory, wait: bool) -> Entry | None:
        """None if the script that it ran has been removed."""
        if len(paths) > 1:
            raise ConfigError(f"both {name}.cfg and {name}.toml exist; remove one")
        reading = self._configs.read(paths[0], self._read(paths[0], _LARGEST_CONFIG))
        if not reading.is_done.wait(None if wait else 0):
            return memory.entry or Pending(name)
        if memory.text != reading.text:
            memory.text, memory.warner, memory.settled = reading.text, notices.Warner(name), None
        later: list[str] = []  # settling the config repeats its own warnings, and the policy's
        try:
            with notices.gathering(later):
                config = self._settle(name, reading, memory)
        finally:
            memory.warner.say(reading.warnings + [text for text in later if text not in self._policy.warnings])

        try:
            source = self._read(self.home / config["filename"], _LARGEST_SCRIPT)
        except FileNotFoundError:
            if memory.loaded == config["filename"]:
                return None
            raise ConfigError(f"filename: {config['filename']!r} does not exist") from None
        memory.loaded = config["filename"]
        return Spec(
            name,
            hashlib.sha256(b"%d %s%s" % (len(reading.text), reading.text, source)).hexdigest()[:16],
            self._modules(config["path"] or ""),
            config["filename"],
            source,
            find_template(config["template"]),
            config,
            matcher.parse(config["message_matcher"]),
            repr([config[key] for key in PATH_GRANTS]),
            memory.warner,
        )

    def _settle(self, name: str, reading: Reading, memory: _Memory) -> Config:
        if reading.error is not None:
            raise ConfigError(reading.error)
        texts = {"filename": f"{name}.lua", "template": "plugin", "message_matcher": "TRUE"}
        memory.filename = str((texts | self._policy.defaults | reading.settings)["filename"])
        settled = self._policy.settle(reading.settings, self.home)
        if memory.settled is None or memory.settled[0] != settled:
            facts = {
                "Logger": f"analysis.{name}",
                "Hostname": os.uname().nodename,
                "Pid": os.getpid(),
            }  # as Hindsight's
            usual: dict[str, Any] = {"ticker_interval": 0, "preserve_data": True, **texts, **facts}
            memory.settled = settled, Config(**usual | settled)
        config = memory.settled[1]
        for key in texts:
            if not isinstance(config[key], str):
                raise ConfigError(f"{key} must be a string")
        if not isinstance(config["preserve_data"], bool):
            raise ConfigError("preserve_data must be true or false")
        check_number("ticker_interval", config["ticker_interval"])
        if 0 < config["ticker_interval"] < _SHORTEST_TICK:
            raise ConfigError(f"ticker_interval must be 0, or at least {_SHORTEST_TICK} seconds")
        return config

    def _warn_of_strays(self, scripts: list[Path]) -> None:
        memories = self._memories.values()
        if any(isinstance(memory.entry, Pending) for memory in memories):
            return
        used = [str(self.home / (memory.filename or f"{name}.lua")) for name, memory in self._memories.items()]
        used += [path for memory in memories if isinstance(memory.entry, Spec) for path, *_ in memory.entry.modules]
        real = {os.path.realpath(path) for path in used if "\0" not in path}
        now, known = monotonic(), self._strays
        self._strays = {
            path.name: now if known is None else known.get(path.name, now + _STRAY_SECONDS)
            for path in scripts
            if os.path.realpath(path) not in real and not os.path.isdir(path)
        }
        due = [name for name, when in self._strays.items() if when <= now]
        self._strays.update(dict.fromkeys(due, inf))
        notices.log_some(
            [f"{name} is not run: no config names it; an empty {name[:-4]}.toml makes it a plugin" for name in due]
        )

    def _read(self, path: Path, limit: int) -> bytes:
        self._sources.add(path)
        outside = ConfigError(f"{os.path.relpath(path, self.home)!r:.200} leads outside the plugin folder")
        if not is_within(os.path.realpath(path), self.home):
            raise outside
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            # Asked again of the open file, since a link may have been swapped in meanwhile.
            if not is_within(os.readlink(f"/proc/self/fd/{file.fileno()}"), self.home):
                raise outside
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode) or status.st_size > limit:
                raise ConfigError(f"{path.name} must be a regular file of at most {limit} bytes")
            return file.read(limit)

    def _modules(self, search_path: str) -> tuple[tuple[str, int, int], ...]:
        """Lua files in the plugin folder that are on the path, bar those that are plugins themselves."""
        folders = {os.path.realpath(folder_of(part)) for part in search_path.split(";") if part}
        files = (
            file for folder in sorted(folders) if is_within(folder, self.home) for file in self._scripts_in(folder)
        )
        modules = []
        for path in itertools.islice(files, _MOST_MODULES):
            stem = path.removesuffix(".lua")
            if os.path.isfile(path) and not (os.path.exists(f"{stem}.cfg") or os.path.exists(f"{stem}.toml")):
                status = os.stat(path)
                modules.append((path, status.st_mtime_ns, status.st_size))
        return tuple(sorted(modules))

    def _scripts_in(self, folder: str) -> Iterator[str]:
        self._sources.add(folder)
        for root, _, names in os.walk(folder):
            self._sources.add(root)
            for name in names:
                if name.endswith(".lua"):
                    self._sources.add(path := os.path.join(root, name))
                    yield path
