"""Reads the plugin folder. All in it comes from plugin authors, and is not trusted."""

import hashlib
import itertools
import os
import re
import stat
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from supervisor import Config, ConfigError, SandboxError, templates
from supervisor.daemon import matcher
from supervisor.daemon.policy import Policy, check_number, folder_of, is_within
from supervisor.templates.lookup import find_template

_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,99}")
_LARGEST_CONFIG, _LARGEST_SCRIPT = 256 << 10, 16 << 20
_MOST_MODULES = 2000
_SHORTEST_TICK = 0.01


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
    matcher: dict[str, Any] = field(compare=False)


@dataclass(frozen=True)
class Broken:
    name: str
    reason: str


class Catalog:
    def __init__(self, directory: Path, policy: Policy, ignored: list[Path]) -> None:
        self._directory, self._policy = directory.resolve(), policy
        self._ignored = [path.resolve() for path in ignored]
        self._configs: dict[str, tuple[bytes, dict[str, Any] | str]] = {}  # as last evaluated, by file name
        self._scripts: dict[str, str] = {}  # that each plugin last loaded
        self.misnamed: list[str] = []

    def scan(self) -> dict[str, Spec | Broken]:
        files: dict[str, list[Path]] = {}
        for path in sorted(self._directory.iterdir()):
            if (
                path.suffix in (".cfg", ".toml")
                and path.name[0] != "."
                and Path(os.path.realpath(path)) not in self._ignored
            ):
                files.setdefault(path.stem, []).append(path)
        self.misnamed = [name for name in files if not _NAME.fullmatch(name)]
        found: dict[str, Spec | Broken] = {}
        for name, paths in files.items():
            if name not in self.misnamed:
                try:
                    if len(paths) > 1:
                        raise ConfigError(f"both {name}.cfg and {name}.toml exist; remove one")
                    if spec := self._load(name, paths[0]):
                        found[name] = spec
                except (SandboxError, OSError, ValueError) as error:
                    found[name] = Broken(name, str(error))
        return found

    def _load(self, name: str, path: Path) -> Spec | None:
        """None if the script that it ran has been removed."""
        text = self._read(path, _LARGEST_CONFIG)
        if self._configs.get(path.name, (None,))[0] != text:
            try:
                self._configs[path.name] = text, Config.from_file(path).explicit()
            except ConfigError as error:
                self._configs[path.name] = text, str(error)
        own = self._configs[path.name][1]
        if isinstance(own, str):
            raise ConfigError(own)
        settings = {"filename": f"{name}.lua", "template": "plugin", "message_matcher": "TRUE"}
        config = Config(
            **{"ticker_interval": 0, "preserve_data": True, **settings, **self._policy.settle(own, self._directory)}
        )
        for key in settings:
            if not isinstance(config[key], str):
                raise ConfigError(f"{key} must be a string")
        if not isinstance(config["preserve_data"], bool):
            raise ConfigError("preserve_data must be true or false")
        check_number("ticker_interval", config["ticker_interval"])
        if 0 < config["ticker_interval"] < _SHORTEST_TICK:
            raise ConfigError(f"ticker_interval must be 0, or at least {_SHORTEST_TICK} seconds")

        script = self._directory / config["filename"]
        try:
            source = self._read(script, _LARGEST_SCRIPT)
        except FileNotFoundError:
            if self._scripts.get(name) == str(script):
                return None
            raise ConfigError(f"filename: {config['filename']!r} does not exist") from None
        self._scripts[name] = str(script)
        return Spec(
            name,
            hashlib.sha256(b"%d %s%s" % (len(text), text, source)).hexdigest()[:16],
            self._modules(config["path"] or ""),
            config["filename"],
            source,
            find_template(config["template"]),
            config,
            matcher.parse(config["message_matcher"]),
        )

    def _read(self, path: Path, limit: int) -> bytes:
        outside = ConfigError(f"{os.path.relpath(path, self._directory)!r:.200} leads outside the plugin folder")
        if not is_within(os.path.realpath(path), self._directory):
            raise outside
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            # Asked again of the open file, since a link may have been swapped in meanwhile.
            if not is_within(os.readlink(f"/proc/self/fd/{file.fileno()}"), self._directory):
                raise outside
            status = os.fstat(file.fileno())
            if not stat.S_ISREG(status.st_mode) or status.st_size > limit:
                raise ConfigError(f"{path.name} must be a regular file of at most {limit} bytes")
            return file.read(limit)

    def _modules(self, search_path: str) -> tuple[tuple[str, int, int], ...]:
        """Lua files in the plugin folder that are on the path, bar those that are plugins themselves."""
        folders = {os.path.realpath(folder_of(part)) for part in search_path.split(";") if part}
        files = (
            os.path.join(root, name)
            for folder in sorted(folders)
            if is_within(folder, self._directory)
            for root, _, names in os.walk(folder)
            for name in names
            if name.endswith(".lua")
        )
        modules = []
        for path in itertools.islice(files, _MOST_MODULES):
            stem = path.removesuffix(".lua")
            if os.path.isfile(path) and not (os.path.exists(f"{stem}.cfg") or os.path.exists(f"{stem}.toml")):
                status = os.stat(path)
                modules.append((path, status.st_mtime_ns, status.st_size))
        return tuple(sorted(modules))
