"""The daemon's main loop: keeps one worker running for each plugin on each partition that it is assigned."""

import logging
import threading
from collections import defaultdict
from collections.abc import Callable
from time import monotonic, sleep

from supervisor.daemon import chains
from supervisor.daemon.backend import Backend, Status
from supervisor.daemon.catalog import Broken, Entry, Spec
from supervisor.daemon.policy import Policy
from supervisor.daemon.scanner import Scanner
from supervisor.daemon.summary import summarize
from supervisor.daemon.tally import Tally
from supervisor.daemon.worker import Removed, Worker

_log = logging.getLogger("supervisor.daemon")
_TICK, _ROLL_CALL_SECONDS = 0.05, 0.7
_DEATH_SECONDS = 2

_Key = tuple[str, int]  # a plugin and a partition


class Daemon:
    def __init__(
        self, scanner: Scanner, policy: Policy, backend: Backend, is_json: bool, is_stalled: Callable[[], bool]
    ) -> None:
        """`is_stalled` says whether the store has stopped answering, so that no last commit is waited for."""
        # Plain flags, since signal handlers set them.
        self.is_stopping = self.wants_rescan = False
        self._scanner, self._policy, self._backend = scanner, policy, backend
        self._is_json, self._is_stalled = is_json, is_stalled
        self._workers: dict[_Key, Worker] = {}
        self._retired: dict[_Key, Status] = {}  # of partitions that are done
        self._tallies: defaultdict[_Key, Tally] = defaultdict(Tally)
        self._surveyed: dict[int, str] = {}  # the token under which each partition's former plugins were looked for
        self._worker_ended = threading.Event()
        self._looked_at = 0.0

    def statuses(self) -> list[Status]:
        live = {key: worker.status for key, worker in self._workers.copy().items()}
        return [status for _, status in sorted((self._retired | live).items())]

    def run(self, once: bool, on_tick: Callable[[], None]) -> bool:
        """Until the input ends or `is_stopping` is set. Returns False if a run that has an end went wrong."""
        try:
            self._scanner.start(watch=not once)
            while not self.is_stopping and not self._backend.is_done():
                if self.wants_rescan:
                    self.wants_rescan = False
                    self._scanner.rescan()
                pulse = self._pulse()
                self._reconcile()
                on_tick()
                self._rest(pulse)
        finally:
            self._dismiss_workers()
            self._scanner.close()
        self._raise_fatal()
        if not once and not self._backend.is_done():
            return True
        return summarize(self.statuses(), self._tallies, self._is_json) and not self._scanner.has_misnamed

    def _pulse(self) -> tuple[object, ...]:
        return self._backend.pulse(), self._scanner.entries

    def _rest(self, pulse: tuple[object, ...]) -> None:
        """Until there may be something to do."""
        if self._backend.is_ending():
            self._worker_ended.wait(0 if self._backend.is_done() else _TICK)
            return
        for _ in range(round(_ROLL_CALL_SECONDS / self._backend.pulse_seconds)):
            sleep(self._backend.pulse_seconds)
            if self.is_stopping or self.wants_rescan or self._worker_ended.is_set() or self._pulse() != pulse:
                return

    def _dismiss_workers(self) -> None:
        while running := [worker for worker in self._workers.values() if worker.is_alive()]:
            for worker in running:
                worker.leave("down", fire_timer=self.is_stopping)
            running[0].join(_TICK)
            if self._is_stalled():
                _log.warning("the store does not answer; what is not committed will be done again at the next start")
                return

    def _reconcile(self) -> None:
        self._worker_ended.clear()
        self._raise_fatal()
        assigned, is_ending, entries = self._backend.assignments(), self._backend.is_ending(), self._scanner.entries
        occupied = {partition for _, partition in self._workers}
        for (name, partition), worker in list(self._workers.items()):
            self._direct(worker, partition, entries.get(name), assigned.get(partition))
        self._look_for_deaths()
        for partition, token in assigned.items():
            wanted: dict[str, Entry | Removed] = dict(entries)
            if self._surveyed.get(partition) != token:
                self._surveyed[partition] = token
                wanted = {name: Removed(name) for name in self._backend.plugins_on(partition)} | wanted
            for name, entry in wanted.items():
                if (name, partition) not in self._workers:
                    self._employ(entry, partition, token)
        for partition in occupied | set(assigned):
            keys = [key for key in self._workers if key[1] == partition]
            workers = [self._workers[key] for key in keys]
            if is_ending:
                self._tell_readers(partition, assigned.get(partition))
            if partition not in assigned and not keys:
                self._backend.release(partition, is_done=False)
            elif is_ending and all(_is_through(worker, assigned.get(partition)) for worker in workers):
                self._retired |= {key: self._workers.pop(key).status for key in keys}
                self._backend.release(partition, is_done=True)

    def _look_for_deaths(self) -> None:
        """A plugin that has nothing to do would not notice its sandbox's."""
        if monotonic() > self._looked_at + _DEATH_SECONDS:
            self._looked_at = monotonic()
            for worker in self._workers.values():
                worker.wake_if_dead()

    def _tell_readers(self, partition: int, token: str | None) -> None:
        """A plugin's input is complete once the plugin that it reads is through."""
        workers = {name: worker for (name, where), worker in self._workers.items() if where == partition}
        for worker in workers.values():
            upstream = workers.get(worker.source)
            worker.note_complete(worker.source if upstream is None or _is_through(upstream, token) else "")

    def _direct(self, worker: Worker, partition: int, entry: Entry | None, token: str | None) -> None:
        """Tell a live worker what has changed. Drop or replace one that has ended, if there is cause."""
        name = worker.entry.name
        if entry is not None and entry is not worker.entry:
            entry = self._unless_cyclic(entry, partition)
        if not worker.is_over:
            if token != worker.token:
                worker.leave("down", fire_timer=False)
            elif entry is None:
                worker.leave("removed", fire_timer=True)
            elif not isinstance(worker.entry, Removed):
                worker.assign(entry)
        elif worker.fatal is None:
            is_removed = worker.status.condition == "removed"
            if token != worker.token or (entry and (entry != worker.tried or worker.is_lost or is_removed)):
                del self._workers[name, partition]
            elif entry is None and (worker.is_lost or not is_removed):
                self._employ(Removed(name), partition, token)
            # Otherwise it has failed, stopped, finished or gone, and waits for its files to change.

    def _unless_cyclic(self, entry: Entry, partition: int) -> Entry:
        if not isinstance(entry, Spec) or not entry.input:
            return entry
        workers = self._workers.items()
        running = {
            name: worker.source for (name, where), worker in workers if where == partition and not worker.is_over
        }
        fault = chains.fault_among_running(entry.name, entry.input, running)
        return Broken(entry.name, fault) if fault else entry

    def _employ(self, entry: Entry | Removed, partition: int, token: str) -> None:
        key = entry.name, partition
        worker = Worker(
            entry if isinstance(entry, Removed) else self._unless_cyclic(entry, partition),
            partition,
            token,
            self._backend,
            self._policy,
            self._is_json,
            self._tallies[key],
            self._worker_ended.set,
        )
        worker.start()
        self._workers[key] = worker

    def _raise_fatal(self) -> None:
        for failure in (self._scanner.failure, *(worker.fatal for worker in self._workers.values())):
            if failure is not None:
                raise failure


def _is_through(worker: Worker, token: str | None) -> bool:
    return worker.is_over and worker.token == token and not worker.is_lost and worker.fatal is None
