"""Talks to Redis: the names of the keys, the scripts, and waiting for a server that is away."""

import functools
import logging
import os
import threading
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import Any, TypeVar
from urllib.parse import urlsplit

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from supervisor import ConfigError
from supervisor.daemon.backend import LaneLost, StoreError
from supervisor.daemon.redis.faults import lasting_cause
from supervisor.data.text import printable

T = TypeVar("T")

_log = logging.getLogger("supervisor.daemon")
_DELAYS = (0.05, 2.0)  # the first and the longest
_STALL_SECONDS = 2.0
_TLS_FILES = ("ssl_ca_certs", "ssl_ca_path", "ssl_certfile", "ssl_keyfile")


class Away(Exception):
    """Redis cannot be used just now."""


class Keys:
    """Those of one partition. The braces put them all in the hash slot of its input stream."""

    def __init__(self, stream: str, partition: int) -> None:
        if not stream or "{" in stream or "}" in stream:
            raise ConfigError("--stream must be a name without braces")
        self.input = f"{stream}:{partition}"
        self._tag = f"{{{self.input}}}"
        self.lease, self.statuses = f"{self._tag}:lease", f"{self._tag}:status"
        self.daemons, self.partitions = f"{self._tag}:daemons", f"{self._tag}:partitions"  # of partition 0 only

    def state(self, plugin: str) -> str:
        return f"{self._tag}:state:{plugin}"

    def output(self, plugin: str) -> str:
        return f"{self._tag}:out:{plugin}"

    def source(self, plugin: str) -> str:
        """The stream of a `Progress.input`."""
        return self.output(plugin) if plugin else self.input

    def rejected(self, plugin: str) -> str:
        return f"{self._tag}:rejected:{plugin}"


class Connection:
    """The URL may hold a password, so no message is made from it."""

    def __init__(self, url: str) -> None:
        self._new_client = functools.partial(_client_for, url)
        try:
            parts = urlsplit(url)
            if "@" in parts.path + parts.query + parts.fragment and parts.scheme != "unix":
                raise ValueError  # a password with a bare / ? or # would be taken for the host
            self.client = self._new_client()
            self.client.connection_pool.make_connection()  # which refuses an option that it does not know
            self.address = parts.path if parts.scheme == "unix" else f"{parts.hostname}:{parts.port or 6379}"
        except (ValueError, TypeError, redis.RedisError):
            raise ConfigError("--redis must be a URL such as redis://:PASSWORD@HOST:6379/0, percent-encoded") from None
        options = self.client.connection_pool.connection_kwargs
        self._tls = options if parts.scheme == "rediss" else None
        for option in _TLS_FILES:
            path = options.get(option)
            if path and not os.access(path, os.R_OK):
                raise ConfigError(f"--redis: {option} names {path}, which is missing or cannot be read")
        sources = {path.stem: path.read_bytes() for path in Path(__file__).with_name("scripts").glob("*.lua")}
        shared = sources.pop("history")
        self._scripts = {name: self.client.register_script(shared + source) for name, source in sources.items()}
        self._hint = "" if parts.scheme == "unix" else " (rediss:// is for a server with TLS, redis:// for one without)"
        self._is_away = False
        self._retrying: set[int] = set()  # threads; a full Redis refuses some writes and takes others
        self._run = b""
        self._asked_at: dict[int, float] = {}  # by each thread that is waiting for an answer
        self._answered_at = 0.0

    def is_stalled(self) -> bool:
        """Whether Redis has been asked something, and has answered nobody, for so long that it may be frozen."""
        oldest = min(self._asked_at.copy().values(), default=monotonic())
        return monotonic() > max(oldest, self._answered_at) + _STALL_SECONDS

    def attempt(self, action: Callable[[Any], T]) -> T:
        """Raises Away for what may pass, and StoreError for what will not."""
        client, thread = self.client, threading.get_ident()
        self._asked_at[thread] = monotonic()
        try:
            result = action(client)
        except redis.RedisError as error:
            if cause := lasting_cause(error, self._tls):
                raise StoreError(printable(f"Redis at {self.address} refused: {cause}")) from None
            self._replace(client)
            is_unheard = isinstance(error, redis.ConnectionError | redis.TimeoutError) and not self._answered_at
            hint = self._hint if is_unheard and not isinstance(error.__context__, ConnectionRefusedError) else ""
            raise Away(printable(f"Redis at {self.address} is away: {str(error).rstrip('.')}{hint}")) from None
        finally:
            del self._asked_at[thread]
        self._answered_at = monotonic()
        return result

    def _replace(self, client: Any) -> None:
        """After a failover, only a new connection is sure to reach the new primary."""
        if client is self.client:
            self.client = self._new_client()
            client.connection_pool.disconnect(inuse_connections=False)

    def once(self, action: Callable[[Any], T]) -> T:
        try:
            return self.attempt(action)
        except Away as away:
            raise StoreError(str(away)) from None

    def persist(self, action: Callable[[Any], T], hurry: threading.Event) -> T:
        """Try until it works, or raise LaneLost if `hurry` is set while Redis is away."""
        delay = _DELAYS[0]
        try:
            while True:
                try:
                    return self.attempt(action)
                except Away as away:
                    self._retrying.add(threading.get_ident())
                    self.note(away)
                if hurry.wait(delay):
                    raise LaneLost
                delay = min(2 * delay, _DELAYS[1])
        finally:
            self._retrying.discard(threading.get_ident())

    def note_health(self, run: bytes) -> None:
        """Redis has taken a write, in this run of a server. A read proves nothing, since a replica answers it."""
        if self._is_away and not self._retrying:
            self._is_away = False
            _log.info("Redis at %s is back", self.address)
        if self._run and run != self._run:
            self._replace(self.client)
            _log.warning(
                "Redis at %s has restarted or failed over. Any entries and commits that it had not saved are lost; "
                "each plugin goes on from the last commit that it has",
                self.address,
            )
        self._run = run

    def note(self, away: Away) -> None:
        if not self._is_away:
            self._is_away = True
            _log.warning("%s; waiting for it", away)

    def script(self, name: str, keys: list[str], arguments: list[Any]) -> Callable[[Any], Any]:
        return lambda client: self._scripts[name](keys, arguments, client)

    def run(self, name: str, keys: list[str], arguments: list[Any], hurry: threading.Event) -> Any:
        return self.persist(self.script(name, keys, arguments), hurry)


def _client_for(url: str) -> Any:
    client = redis.Redis.from_url(
        url,
        socket_timeout=10,
        socket_connect_timeout=5,
        retry=Retry(NoBackoff(), 0),
        protocol=2,
        max_connections=1 << 20,
    )
    client.connection_pool.connection_kwargs["decode_responses"] = False
    return client
