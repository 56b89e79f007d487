"""A sandbox's state file: held by one sandbox at a time, and replaced whole or not at all."""

import fcntl
import os
import stat
import weakref
from io import FileIO

from supervisor.errors import StateError
from supervisor.host import forks

_held: weakref.WeakSet["StateFile"] = weakref.WeakSet()


class StateFile:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._lock: FileIO | None = None
        self._owner = os.getpid()
        self.path = os.path.realpath(path)
        # The lock is on a file of its own, since each save replaces the state file.
        self._lock_path = self.path + ".lock"
        try:
            while self._lock is None:
                self._lock = self._try_lock()
        except BlockingIOError:
            raise StateError(f"{self.path} is in use by another sandbox") from None
        except OSError as error:
            raise StateError(f"{self.path} cannot be used: {error.strerror}") from error
        _held.add(self)

    def _try_lock(self) -> FileIO | None:
        lock = FileIO(os.open(self._lock_path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600))
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            lock.close()
            raise
        if os.fstat(lock.fileno()).st_nlink:
            return lock
        lock.close()  # its last holder removed it after we had opened it
        return None

    def read(self, limit: int) -> bytes | None:
        try:
            with open(os.open(self.path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
                status = os.fstat(file.fileno())
                if not stat.S_ISREG(status.st_mode):
                    raise StateError(f"{self.path} is not a regular file")
                if status.st_size > limit:
                    raise StateError(f"{self.path} is larger than {limit} bytes, the allowance for this memory_limit")
                return file.read()
        except FileNotFoundError:
            return None
        except OSError as error:
            raise StateError(f"{self.path} cannot be read: {error.strerror}") from error

    def write(self, data: bytes, suffix: str = "") -> None:
        """Replace the state file, or with `suffix` the file of that name beside it."""
        target, temporary = self.path + suffix, self.path + ".tmp"
        try:
            _remove(temporary)
            with open(os.open(temporary, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                if os.path.exists(self.path):
                    os.fchmod(file.fileno(), stat.S_IMODE(os.stat(self.path).st_mode))
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            os.replace(temporary, target)
            folder = os.open(os.path.dirname(target), os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
        except OSError as error:
            _remove(temporary)
            raise StateError(f"{target} cannot be written: {error.strerror}") from error

    def release(self) -> None:
        lock, self._lock = self._lock, None
        if lock is not None:
            if self._owner == os.getpid():
                _remove(self._lock_path)
            lock.close()

    __del__ = release


def _remove(path: str) -> None:
    try:
        os.unlink(path)
    except OSError:
        pass


def _disown_all() -> None:
    for state_file in list(_held):
        state_file.release()


forks.on_fork(_disown_all)
