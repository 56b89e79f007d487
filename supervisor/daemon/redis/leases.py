"""Shares the partitions among daemons by expiring leases.

Safety does not rest on anything here: a commit checks the lease itself. This only decides who works on what. Every
daemon signs an attendance list, works out its share from its rank there, takes free leases up to that share, and
hands back any beyond it.
"""

import itertools
import logging
import threading
import uuid
from collections.abc import Callable
from typing import Any

from supervisor.daemon.backend import LaneLost, StoreError
from supervisor.daemon.redis.connection import Away, Connection, Keys

_log = logging.getLogger("supervisor.daemon")
_BEATS = 10  # in a lease's lifetime


class Leases:
    def __init__(
        self,
        connection: Connection,
        stream: str,
        partitions: int,
        seconds: float,
        is_drained: Callable[[Any, Keys], bool] | None,
    ) -> None:
        """With `is_drained`, a partition that another live daemon has drained counts as done."""
        self._connection, self._seconds, self._is_drained = connection, seconds, is_drained
        self._beyond = Keys(stream, partitions).input
        self._expiries: dict[int, int] = {}  # of other daemons' leases, as last seen
        self._keys = [Keys(stream, partition) for partition in range(partitions)]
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

    def is_done(self) -> bool:
        return len(self._done) == len(self._keys)

    def close(self) -> None:
        self._closing.set()
        self._wake.set()
        self._thread.join()
        try:
            for partition, token in (*self._returned, *self._held.items()):
                self._renew(partition, token, 0)
            self._connection.attempt(lambda client: client.zrem(self._keys[0].daemons, self._name))
        except (Away, StoreError):
            pass  # they expire by themselves

    def _give_back(self, partition: int) -> None:
        self._surplus.discard(partition)
        if token := self._held.pop(partition, None):
            self._returned.append((partition, token))

    def _keep(self) -> None:
        lifetime = int(self._seconds * 1000)
        first = self._keys[0]
        try:
            if self._connection.persist(lambda client: client.exists(self._beyond), self._closing):
                _log.warning("the stream %s exists and is not read; is --partitions too low?", self._beyond)
            while not self._closing.is_set():
                self._wake.clear()
                arguments = [self._name, lifetime, len(self._keys)]
                rank, daemons = self._connection.run(
                    "attend", [first.daemons, first.partitions], arguments, self._closing
                )
                try:
                    self._balance(len(self._keys) // daemons + (rank < len(self._keys) % daemons), lifetime)
                    self._connection.attempt(self._note_drained)
                except Away as away:
                    self._connection.note(away)
                self._wake.wait(self._seconds / _BEATS)
        except LaneLost:
            pass  # closed while Redis was away
        except BaseException as error:
            self._failure = error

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
        for partition, keys in enumerate(self._keys):
            if wanted > 0 and partition not in self._held and partition not in self._done:
                token = f"{self._name}:{next(self._numbers)}"
                if self._connection.attempt(lambda client: client.set(keys.lease, token, nx=True, px=lifetime)):  # noqa: B023
                    _log.info("took partition %d", partition)
                    with self._mutex:
                        self._held[partition] = token
                    wanted -= 1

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
