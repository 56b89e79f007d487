"""The daemon's main loop: keeps one worker running for each plugin on each partition that it is assigned."""

import logging
import threading
from collections.abc import Callable
from pathlib import Path

from supervisor.daemon.backend import Backend, Status
from supervisor.daemon.catalog import Broken, Catalog, Spec
from supervisor.daemon.policy import Policy
from supervisor.daemon.worker import Worker

_log = logging.getLogger("supervisor.daemon")
_TICK = 0.05


class Daemon:
    def __init__(self, directory: Path, catalog: Catalog, policy: Policy, backend: Backend, is_json: bool) -> None:
        self.is_stopping = False  # a plain flag, since a signal handler sets it
        self._directory, self._catalog, self._policy = directory, catalog, policy
        self._backend, self._is_json = backend, is_json
        self._entries: dict[str, Spec | Broken] = {}
        self._workers: dict[tuple[str, int], Worker] = {}
        self._retired: dict[tuple[str, int], Status] = {}  # of partitions that are done
        self._changed = threading.Event()
        self._over = threading.Event()

    def statuses(self) -> list[Status]:
        live = {key: worker.status for key, worker in self._workers.copy().items()}
        return [status for _, status in sorted((self._retired | live).items())]

    def run(self, watch: bool, on_tick: Callable[[], None]) -> bool:
        """Until the input ends or `is_stopping` is set. Returns whether every plugin was sound."""
        watcher = threading.Thread(target=self._watch, name="watcher")
        self._scan()
        if not self._entries:
            _log.warning("%s holds no NAME.cfg or NAME.toml, and so no plugin", self._directory)
        if watch:
            watcher.start()
        try:
            while not self.is_stopping and not self._backend.is_done():
                if self._changed.is_set():
                    self._changed.clear()
                    self._scan()
                self._reconcile()
                on_tick()
                self._over.wait(_TICK)
        finally:
            self._over.set()
            while running := [worker for worker in self._workers.values() if worker.is_alive()]:
                for worker in running:
                    worker.leave("down", fire_timer=self.is_stopping)
                running[0].join(_TICK)
            if watch:
                watcher.join()
        self._raise_fatal()
        return not self._catalog.misnamed and all(status.condition != "failed" for status in self.statuses())

    def _watch(self) -> None:
        import watchfiles

        # The time-out makes up for a change that no event tells of: one before the watch began, or on a network share.
        changes = watchfiles.watch(
            self._directory,
            watch_filter=lambda _, path: path.endswith((".lua", ".cfg", ".toml")),
            debounce=500,
            step=100,
            stop_event=self._over,
            rust_timeout=2000,
            yield_on_timeout=True,
            raise_interrupt=False,
        )
        try:
            for _ in changes:
                self._changed.set()
        except (OSError, RuntimeError) as error:
            _log.warning("cannot watch %s (%s); looking at it every two seconds instead", self._directory, error)
            while not self._over.wait(2):
                self._changed.set()

    def _scan(self) -> None:
        known = set(self._catalog.misnamed)
        try:
            self._entries = self._catalog.scan()
        except OSError as error:
            _log.error("cannot read %s (%s); the plugins stay as they are", self._directory, error.strerror)
        for name in set(self._catalog.misnamed) - known:
            _log.error("%r cannot be a plugin's name: use up to 100 letters, digits, and _ . -", name)

    def _reconcile(self) -> None:
        self._raise_fatal()
        assigned, is_ending = self._backend.assignments(), self._backend.is_ending()
        occupied = {partition for _, partition in self._workers}
        for (name, partition), worker in list(self._workers.items()):
            entry, is_alive = self._entries.get(name), worker.is_alive()
            if assigned.get(partition) != worker.token:
                worker.leave("down", fire_timer=False)
            elif entry is None and not worker.is_lost and (is_alive or worker.status.condition != "removed"):
                worker.leave("removed", fire_timer=True)
                if not is_alive:
                    worker.mark_removed()
                continue
            elif entry is not None and is_alive:
                worker.entry = entry
            elif entry == worker.tried and not worker.is_lost and worker.status.condition != "removed":
                continue  # it has failed, stopped or finished, and waits for its files to change
            if not is_alive and worker.fatal is None:
                del self._workers[name, partition]
        for partition, token in assigned.items():
            for name, entry in self._entries.items():
                if (name, partition) not in self._workers:
                    worker = self._workers[name, partition] = Worker(
                        entry, partition, token, self._backend, self._policy, self._is_json
                    )
                    worker.start()
        for partition in occupied | set(assigned):
            keys = [key for key in self._workers if key[1] == partition]
            workers = [self._workers[key] for key in keys]
            if partition not in assigned and not keys:
                self._backend.release(partition, is_done=False)
            elif is_ending and all(_is_through(worker, assigned.get(partition)) for worker in workers):
                self._retired |= {key: self._workers.pop(key).status for key in keys}
                self._backend.release(partition, is_done=True)

    def _raise_fatal(self) -> None:
        for worker in self._workers.values():
            if worker.fatal is not None:
                raise worker.fatal


def _is_through(worker: Worker, token: str | None) -> bool:
    return not worker.is_alive() and worker.token == token and not worker.is_lost and worker.fatal is None
