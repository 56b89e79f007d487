"""Wakes the plugins that have nothing to do as soon as their stream gets an entry, with one blocking read for all."""

import logging
import threading
from time import sleep

import redis

from supervisor.daemon.redis.connection import Connection
from supervisor.data.text import printable

_log = logging.getLogger("supervisor.daemon")
_BLOCK_MILLISECONDS = 5000  # well within the socket's timeout
_PAUSE_SECONDS = 0.2  # after a failure, which the plugins' own reads then meet and tell of

Id = tuple[int, ...]


class Listener:
    """A stream has a thread for as long as someone waits on it."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._mutex = threading.Lock()
        self._bells: dict[str, set[threading.Event]] = {}  # by stream
        self._ids: dict[str, Id] = {}  # after which each thread waits
        self._is_forbidden = False

    def expect(self, stream: str, after: Id, bell: threading.Event) -> bool:
        """Have `bell` set once there may be an entry after that id. False if this Redis does not allow it."""
        with self._mutex:
            if self._is_forbidden:
                return False
            if stream not in self._bells:
                self._bells[stream], self._ids[stream] = {bell}, after
                threading.Thread(target=self._listen, args=(stream, after), name="listener", daemon=True).start()
            self._bells[stream].add(bell)
            return after >= self._ids[stream]  # else an entry has just come, or the stream was made anew

    def forget(self, bell: threading.Event) -> None:
        with self._mutex:
            for bells in self._bells.values():
                bells.discard(bell)

    def _listen(self, stream: str, after: Id) -> None:
        streams = {stream: "-".join(map(str, after))}
        try:
            while self._bells[stream] and not self._connection.client.xread(streams, 1, _BLOCK_MILLISECONDS):
                pass
        except redis.exceptions.NoPermissionError as error:
            with self._mutex:
                if not self._is_forbidden:
                    _log.warning("%s; so idle plugins poll for input", printable(str(error)))
                self._is_forbidden = True
        except (redis.RedisError, OSError):
            sleep(_PAUSE_SECONDS)
        finally:
            with self._mutex:
                for bell in self._bells.pop(stream):
                    bell.set()
