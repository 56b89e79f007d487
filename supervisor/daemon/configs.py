"""Turns the text of each plugin's config into settings. A `.cfg` is a program, so it is run apart from the rest."""

import difflib
import re
import threading
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from math import inf
from pathlib import Path
from time import monotonic
from typing import Any

from supervisor import Config, ConfigError, SandboxError
from supervisor.daemon import notices

DAEMON_KEYS = ("filename", "template", "message_matcher", "ticker_interval", "preserve_data", "inject_limit")

_SPELLINGS = {key.replace("_", ""): key for key in DAEMON_KEYS} | {"matcher": "message_matcher"}
_UNNAMED = re.compile(r"^config(?=:)")  # what `Config.from_lua` calls its text
_HEAD_START_SECONDS = 0.1  # before the next is run beside it; all at once would starve each other of their time
_RETRY_SECONDS = 2


@dataclass
class Reading:
    """Of one version of one file."""

    text: bytes
    settings: dict[str, Any] = field(default_factory=dict)
    error: str | None = None
    warnings: list[str] = field(default_factory=list)
    is_done: threading.Event = field(default_factory=threading.Event)
    expires_at: float = inf  # set if the fault was the machine's, and not the file's


class ConfigReader:
    """For one thread. `on_done` is called from others."""

    def __init__(self, on_done: Callable[[], None]) -> None:
        self._on_done = on_done
        self._readings: dict[str, Reading] = {}  # by the file's name
        self._mutex = threading.Lock()
        self._waiting: deque[tuple[Path, Reading]] = deque()
        self._is_dispatching = False

    def read(self, path: Path, text: bytes) -> Reading:
        """That of a `.cfg` may not be done yet."""
        reading = self._readings.get(path.name)
        if reading is None or (reading.is_done.is_set() and (reading.text != text or monotonic() > reading.expires_at)):
            reading = self._readings[path.name] = Reading(text)
            if path.suffix == ".cfg":
                self._enqueue(path, reading)
            else:
                _fill(reading, path)
        return reading

    def keep_only(self, names: set[str]) -> None:
        self._readings = {name: reading for name, reading in self._readings.items() if name in names}

    def has_retries(self) -> bool:
        return any(reading.expires_at < inf for reading in self._readings.values())

    def forget_failures(self) -> None:
        self.keep_only({name for name, reading in self._readings.items() if reading.error is None})

    def _enqueue(self, path: Path, reading: Reading) -> None:
        with self._mutex:
            self._waiting.append((path, reading))
            if not self._is_dispatching:
                self._is_dispatching = True
                threading.Thread(target=self._dispatch, name="configs", daemon=True).start()

    def _dispatch(self) -> None:
        while True:
            with self._mutex:
                if not self._waiting:
                    self._is_dispatching = False
                    return
                path, reading = self._waiting.popleft()
            threading.Thread(target=self._run, args=(path, reading), name=f"config-{path.name}", daemon=True).start()
            reading.is_done.wait(_HEAD_START_SECONDS)

    def _run(self, path: Path, reading: Reading) -> None:
        _fill(reading, path)
        self._on_done()


def _fill(reading: Reading, path: Path) -> None:
    is_program = path.suffix == ".cfg"

    def placed(text: str) -> str:
        return _UNNAMED.sub(lambda _: str(path), text) if _UNNAMED.match(text) else f"{path}: {text}"

    try:
        with notices.gathering(reading.warnings):
            # A program runs later, when something else may stand at its path.
            reading.settings = (Config.from_lua(reading.text) if is_program else Config.from_file(path)).explicit()
        reading.warnings += near_misses(reading.settings)
    except (ConfigError, ValueError) as error:
        reading.error = placed(str(error)) if is_program else str(error)
    except (SandboxError, OSError) as error:
        reading.error, reading.expires_at = str(error), monotonic() + _RETRY_SECONDS
    except Exception as error:  # no file may end the thread and leave its plugin waiting
        reading.error = f"{path}: it cannot be read: {error!r}"
    reading.warnings = [_UNNAMED.sub(lambda _: path.name, text) for text in reading.warnings]
    reading.is_done.set()


def near_misses(keys: Iterable[str]) -> list[str]:
    """A warning for each of `keys` that looks like a slip for one of the daemon's own."""
    found, settings = [], Config()
    for key in keys:
        letters = re.sub(r"[\W_]", "", key[:100].lower())
        if key in DAEMON_KEYS or key in settings:
            continue
        if letters == "outputquota":
            found.append(f"{key!r} is only passed to the script; a quota is set under [quotas] in the policy")
        for match in difflib.get_close_matches(letters, _SPELLINGS, n=1, cutoff=0.85):
            found.append(
                f"{key!r} is not a setting and is only passed to the script; did you mean {_SPELLINGS[match]!r}?"
            )
    return found
