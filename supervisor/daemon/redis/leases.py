"""Shares the partitions among daemons by expiring leases.

Safety does not rest on anything here: a commit checks the lease itself. This only decides who works on what. Every
daemon signs an attendance list, works out its share from its rank there, takes free leases up to that share, and
hands back any beyond it.
"""

import functools
import itertools
import logging
import threading
import uuid
from collections.abc import Callable
from typing import Any

from supervisor.daemon.backend import LaneLost, StoreError
from supervisor.daemon.redis.connection import Away, Connection, Keys
from supervisor.daemon.redis.partitions import PartitionCount

_log = logging.getLogger("supervisor.daemon")
_BEATS = 10  # in a lease's lifetime


class Leases:
    def __init__(
        self,
        connection: Connection,
        stream: str,
        partitions: PartitionCount,
        seconds: float,
        is_drained: Callable[[Any, Keys], bool] | None,
    ) -> None:
        """With `is_drained`, a partition that another live daemon has drained counts as done."""
        self._connection, self._seconds, self._is_drained = connection, seconds, is_drained
        self._stream, self._partitions = stream, partitions
        self._expiries: dict[int, int] = {}  # of other daemons' leases, as last seen
        self._attendance = Keys(stream, 0).daemons
        self._keys: list[Keys] = []  # until the partitions have been counted
        self._plugins: dict[int, list[str]] = {}  # that had a status on each partition when it was taken
        self._name, self._numbers = uuid.uuid4().hex, itertools.count()
        self._mutex = threading.Lock()
        self._held: dict[int, str] = {}
        self._surplus: set[int] = set()  # held until their workers have committed
        self._shown: set[int] = set()  # ever assigned, and not released since
        self._returned: list[tuple[int, str]] = []
        self._done: set[int] = set()
        self._failure: BaseException | None = None
        self._closing, self._wake = threading.Event(), threading.Event()
        # A thread of its own, so that no plugin's start-up can make a lease lapse.
        self._thread = threading.Thread(target=self._keep, name="leases", daemon=True)
        self._thread.start()

    def pulse(self) -> object:
        with self._mutex:
            return self._held.copy(), self._surplus.copy(), self._failure

    def assignments(self) -> dict[int, str]:
        if self._failure is not None:
            raise self._failure
        with self._mutex:
            for partition in self._surplus - self._shown:
                self._give_back(partition)
            assigned = {partition: token for partition, token in self._held.items() if partition not in self._surplus}
            self._shown |= assigned.keys()
            return assigned

    def release(self, partition: int, is_done: bool) -> None:
        with self._mutex:
            if is_done:
                self._done.add(partition)
            if is_done or partition in self._surplus:
                self._give_back(partition)
            self._shown.discard(partition)
        self._wake.set()

    def plugins_on(self, partition: int) -> list[str]:
        return self._plugins[partition]

    def is_done(self) -> bool:
        return 0 < len(self._keys) == len(self._done)

    def close(self) -> None:
        self._closing.set()
        self._wake.set()
        while self._thread.is_alive() and not self._connection.is_stalled():
            self._thread.join(0.05)

    def _sign_off(self) -> None:
        try:
            for partition, token in (*self._returned, *self._held.items()):
                self._renew(partition, token, 0)
            self._connection.attempt(lambda client: client.zrem(self._attendance, self._name))
        except (Away, StoreError):
            pass  # they expire by themselves

    def _give_back(self, partition: int) -> None:
        self._surplus.discard(partition)
        if token := self._held.pop(partition, None):
            self._returned.append((partition, token))

    def _keep(self) -> None:
        lifetime = int(self._seconds * 1000)
        try:
            while not self._closing.is_set():
                self._wake.clear()
                count = self._connection.persist(self._partitions.current, self._closing)
                self._keys += [Keys(self._stream, partition) for partition in range(len(self._keys), count)]
                rank, daemons, run = self._connection.run(
                    "attend", [self._attendance], [self._name, lifetime], self._closing
                )
                try:
                    self._balance(len(self._keys) // daemons + (rank < len(self._keys) % daemons), lifetime)
                    self._connection.attempt(self._note_drained)
                    self._connection.note_health(run)
                except Away as away:
                    self._connection.note(away)
                self._wake.wait(self._seconds / _BEATS)
        except LaneLost:
            pass  # closed while Redis was away
        except BaseException as error:
            self._failure = error
        self._closing.wait()  # the workers need their leases for their last commits
        self._sign_off()

    def _balance(self, share: int, lifetime: int) -> None:
        while self._returned:
            self._renew(*self._returned.pop(), 0)
        for partition, token in self._held.copy().items():
            if not self._renew(partition, token, lifetime):
                _log.warning("lost partition %d: its lease ran out", partition)
                with self._mutex:
                    self._give_back(partition)
        with self._mutex:
            kept = sorted(self._held.keys() - self._surplus)
            self._surplus.update(kept[share:])
        wanted = share - len(kept)
        for partition in range(len(self._keys)):
            if wanted > 0 and partition not in self._held and partition not in self._done:
                token = f"{self._name}:{next(self._numbers)}"
                if self._connection.attempt(functools.partial(self._take, partition, token, lifetime)):
                    _log.info("took partition %d", partition)
                    with self._mutex:
                        self._held[partition] = token
                    wanted -= 1

    def _take(self, partition: int, token: str, lifetime: int, client: Any) -> bool:
        keys = self._keys[partition]
        if not client.set(keys.lease, token, nx=True, px=lifetime):
            return False
        self._plugins[partition] = [name.decode(errors="replace") for name in client.hkeys(keys.statuses)]
        return True

    def _note_drained(self, client: Any) -> None:
        for partition, keys in enumerate(self._keys):
            if self._is_drained and partition not in self._held and partition not in self._done | self._shown:
                former, self._expiries[partition] = self._expiries.get(partition), client.pexpiretime(keys.lease)
                is_renewed = former is not None and 0 < former < self._expiries[partition]  # so its holder lives
                if is_renewed and self._is_drained(client, keys):
                    self._done.add(partition)

    def _renew(self, partition: int, token: str, lifetime: int) -> bool:
        return bool(
            self._connection.attempt(self._connection.script("renew", [self._keys[partition].lease], [token, lifetime]))
        )
