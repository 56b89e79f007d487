"""Talks to Redis: the names of the keys, the scripts, and waiting for a server that is away."""

import logging
import re
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlsplit

import redis
from redis import exceptions
from redis.backoff import NoBackoff
from redis.retry import Retry

from supervisor import ConfigError
from supervisor.daemon.backend import LaneLost, StoreError

T = TypeVar("T")

_log = logging.getLogger("supervisor.daemon")
_DELAYS = (0.05, 2.0)  # the first and the longest
_PASSING = (exceptions.ConnectionError, exceptions.TimeoutError, exceptions.ReadOnlyError, exceptions.OutOfMemoryError)
_PASSING_REPLIES = re.compile(r"\b(BUSY|LOADING|MISCONF|MASTERDOWN|NOREPLICAS|OOM|READONLY|TRYAGAIN)\b")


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

    def rejected(self, plugin: str) -> str:
        return f"{self._tag}:rejected:{plugin}"


class Connection:
    """The URL may hold a password, so it is not kept, and no message is made from it."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            if "@" in parts.path + parts.query + parts.fragment and parts.scheme != "unix":
                raise ValueError  # a password with a bare / ? or # would be taken for the host
            self._client = redis.Redis.from_url(
                url,
                socket_timeout=10,
                socket_connect_timeout=5,
                retry=Retry(NoBackoff(), 0),
                protocol=2,
                max_connections=1 << 20,
            )
            self._client.connection_pool.connection_kwargs["decode_responses"] = False
            self._client.connection_pool.make_connection()  # which refuses an option that it does not know
            self.address = parts.path if parts.scheme == "unix" else f"{parts.hostname}:{parts.port or 6379}"
        except (ValueError, TypeError):
            raise ConfigError("--redis must be a URL such as redis://:PASSWORD@HOST:6379/0, percent-encoded") from None
        folder = Path(__file__).with_name("scripts")
        self._scripts = {path.stem: self._client.register_script(path.read_bytes()) for path in folder.glob("*.lua")}
        self._is_away = False

    def attempt(self, action: Callable[[Any], T]) -> T:
        """Raises Away for what may pass, and StoreError for what will not."""
        try:
            result = action(self._client)
        except exceptions.RedisError as error:
            is_passing = isinstance(error, _PASSING) or _PASSING_REPLIES.search(str(error))
            if not is_passing or isinstance(error, exceptions.AuthenticationError):
                raise StoreError(f"Redis at {self.address} refused: {error}") from None
            raise Away(f"Redis at {self.address} is away: {error}") from None
        if self._is_away:
            self._is_away = False
            _log.info("Redis at %s is back", self.address)
        return result

    def once(self, action: Callable[[Any], T]) -> T:
        try:
            return self.attempt(action)
        except Away as away:
            raise StoreError(str(away)) from None

    def persist(self, action: Callable[[Any], T], hurry: threading.Event) -> T:
        """Try until it works, or raise LaneLost if `hurry` is set while Redis is away."""
        delay = _DELAYS[0]
        while True:
            try:
                return self.attempt(action)
            except Away as away:
                self.note(away)
            if hurry.wait(delay):
                raise LaneLost
            delay = min(2 * delay, _DELAYS[1])

    def note(self, away: Away) -> None:
        if not self._is_away:
            self._is_away = True
            _log.warning("%s; waiting for it", away)

    def script(self, name: str, keys: list[str], arguments: list[Any]) -> Callable[[Any], Any]:
        return lambda client: self._scripts[name](keys, arguments, client)

    def run(self, name: str, keys: list[str], arguments: list[Any], hurry: threading.Event) -> Any:
        return self.persist(self.script(name, keys, arguments), hurry)
