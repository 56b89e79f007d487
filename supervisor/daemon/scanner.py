"""Keeps the list of plugins up to date, in threads of its own, so that nothing in the folder holds the daemon up."""

import logging
import os
import threading
from pathlib import Path

from supervisor.daemon.catalog import Catalog, Entry
from supervisor.daemon.policy import Policy
from supervisor.data.text import printable

_log = logging.getLogger("supervisor.daemon")
_RESCAN_SECONDS = 2.0  # makes up for a change that no event tells of: a swapped link, a lost event, a network share
_PAUSE_SECONDS = 0.05  # between two scans, at least


class Scanner:
    def __init__(self, directory: Path, policy: Policy, ignored: list[Path]) -> None:
        self.entries: dict[str, Entry] = {}  # replaced, never changed
        self.failure: BaseException | None = None
        self.directory, self._policy = directory, policy
        self._changed, self._over = threading.Event(), threading.Event()
        self._catalog = Catalog(directory, policy, ignored, on_change=self._changed.set)
        self._threads: list[threading.Thread] = []
        self._is_asked = False
        self._complaint: str | None = None

    @property
    def has_misnamed(self) -> bool:
        return bool(self._catalog.misnamed)

    def start(self, watch: bool) -> None:
        """The first scan is done when this returns."""
        self._scan()
        if not self.entries:
            _log.warning("%s holds no NAME.cfg or NAME.toml, and so no plugin", self.directory)
        for name in sorted(self._policy.own_quotas.keys() - self.entries.keys()):
            _log.warning("the policy has a quota for %r, and there is no such plugin", name)
        self._threads.append(threading.Thread(target=self._keep_scanning, args=(watch,), name="scanner", daemon=True))
        if watch:
            self._threads.append(threading.Thread(target=self._watch, name="watcher", daemon=True))
        for thread in self._threads:
            thread.start()

    def rescan(self) -> None:
        """Also reads again the configs that could not be read."""
        self._is_asked = True
        self._changed.set()

    def close(self) -> None:
        self._over.set()
        self._changed.set()
        for thread in self._threads:
            thread.join()

    def _keep_scanning(self, watch: bool) -> None:
        try:
            while not self._over.wait(_PAUSE_SECONDS):
                while not self._changed.wait(_RESCAN_SECONDS if watch else None):
                    if self._complaint or self._catalog.may_have_changed():
                        break
                self._changed.clear()
                if self._is_asked:
                    self._is_asked = False
                    _log.info("looking at %s again", self.directory)
                    self._catalog.forget_failures()
                if not self._over.is_set():
                    self._scan()
        except BaseException as error:
            self.failure = error

    def _scan(self) -> None:
        try:
            entries = self._catalog.scan(wait=False)
            while Path(os.path.realpath(self.directory)) != self._catalog.home:
                entries = self._catalog.scan(wait=False)  # the link was swapped, and the old folder may be half gone
            self.entries, self._complaint = entries, None
        except OSError as error:
            if error.strerror != self._complaint:
                self._complaint = error.strerror
                _log.error("cannot read %s (%s); the plugins stay as they are", self.directory, error.strerror)

    def _watch(self) -> None:
        complaint = None
        while not self._over.is_set():
            try:
                self._watch_folder(self._catalog.home)
            except (OSError, RuntimeError) as error:
                if complaint is None:
                    complaint = printable(str(error))
                    _log.warning("cannot watch %s (%s); it is looked at every two seconds", self.directory, complaint)
                self._over.wait(_RESCAN_SECONDS)

    def _watch_folder(self, home: Path) -> None:
        """Until the plugin folder is another."""
        import watchfiles

        for changes in watchfiles.watch(
            home,
            watch_filter=None,
            debounce=500,
            step=100,
            stop_event=self._over,
            rust_timeout=1000,
            yield_on_timeout=True,
            raise_interrupt=False,
        ):
            if any(path.endswith((".lua", ".cfg", ".toml")) for _, path in changes):
                self._changed.set()
            if self._catalog.home != home:
                return
