"""Starts children, and is the host's handle on each."""

import errno
import itertools
import os
import resource
import select
import signal
import sys
import weakref
from contextlib import suppress
from io import FileIO
from time import monotonic
from typing import NamedTuple

from supervisor import ipc
from supervisor.errors import ConfinementError
from supervisor.host import forks, interpreter, servers
from supervisor.host.page import Page
from supervisor.host.polling import Poller
from supervisor.host.servers import Server
from supervisor.host.waiting import Wait, block, is_readable, until
from supervisor.host.watch import ORDER_SIGNAL
from supervisor.ipc import READ_SIZE, SHORT_READ
from supervisor.walls.libc import pidfd_send_signal

_servers: dict[str, Server] = {}  # by engine
_children: weakref.WeakSet["ChildProcess"] = weakref.WeakSet()
_serials = itertools.count(1)


class Fate(NamedTuple):
    status: int | None  # as from wait(); None if the fork server is not there to tell
    cpu_time: float
    peak_rss: int


UNKNOWN_FATE = Fate(None, 0.0, 0)


class ChildGone(Exception):
    """The reply pipe has closed."""


class Overdue(Exception):
    """The deadline has passed."""


class ChildProcess:
    """A child and its pipes. Dropping the last reference kills it."""

    def __init__(self, server: Server, serial: int, pid: int, files: list[FileIO], memory: FileIO | None) -> None:
        self.pid, self._memory = pid, memory
        self._handle, self.replies, self.requests = files[:3]  # the handle becomes readable when the child has ended
        self._page: Page | None = None
        self.fate: Fate | None = None
        self.is_foreign = False  # this process is a fork of the one that started it
        self._server: Server | None = server
        self._serial, self._files, self._owner = serial, files, os.getpid()
        self.poller = Poller(pid)
        self._read, self._write = self.replies.read, self.requests.write
        _children.add(self)

    @property
    def page(self) -> Page | None:
        if self._memory is not None:
            self.map_page()
        return self._page

    def map_page(self) -> None:
        """Until this is done the page takes a descriptor. Most runs of one script never need it."""
        with servers.lock:
            if self._memory is not None:
                with suppress(OSError):  # then a batch goes an item at a time
                    self._page = Page(self._memory.fileno())
                self._drop_memory()

    def exchange(self, frame: bytes, deadline: float) -> bytes:
        """Write `frame`, if there is one, and read what comes; nothing, if the deadline comes first."""
        if frame:
            try:
                written = self._write(frame)
                if written != len(frame):
                    self._write_rest(memoryview(frame)[written or 0 :], deadline)
            except BrokenPipeError:
                pass  # why the child is gone shows when it is read from
        read, poller, data = self._read, self.poller, None
        size = SHORT_READ if 0 < len(frame) < SHORT_READ else READ_SIZE
        poller.waits += 1
        if not poller.is_resting:
            for _ in poller.bare_reads:
                if data := read(size):
                    return data
        poller.begin()
        while data is None and poller.pause():
            data = read(size)
        if data:
            poller.caught()
        while data is None:
            if not block(self.replies, select.POLLIN, deadline):
                return b""
            poller.woke()
            data = read(size)
        if not data:
            raise ChildGone
        return data

    def write(self, frame: bytes, deadline: float) -> None:
        self._write_rest(self.write_some(frame), deadline)

    def _write_rest(self, rest: memoryview | None, deadline: float) -> None:
        while rest and not self.has_exited():
            if block(self.requests, select.POLLOUT, min(deadline, monotonic() + 1)):
                rest = self.write_some(rest)
            if rest and monotonic() >= deadline:
                raise Overdue

    def write_some(self, data: bytes | memoryview) -> memoryview | None:
        """Write what fits, and return the rest. A child that is gone shows when it is read from."""
        try:
            written = self._write(data) or 0
        except BrokenPipeError:
            return None
        return None if written == len(data) else memoryview(data)[written:]

    def is_waiting(self) -> bool:
        """For a child that nobody is talking to: whether it lives, and has said nothing. Quicker than `has_exited`."""
        return not self.replies.closed and self._read(1) is None

    def has_exited(self) -> bool:
        forks.notice()
        with servers.lock:
            return self._handle.closed or is_readable(self._handle)

    def kill(self) -> None:
        forks.notice()
        with servers.lock:
            self._signal()

    def nudge(self) -> None:
        """Have the child look at the orders in its page."""
        forks.notice()
        with servers.lock, suppress(OSError):
            if not self._handle.closed and not is_readable(self._handle):
                try:
                    pidfd_send_signal(self._handle.fileno(), ORDER_SIGNAL)
                except ProcessLookupError:
                    pass
                except OSError:  # the handle is no pidfd
                    os.kill(self.pid, ORDER_SIGNAL)

    async def reap(self, wait: Wait) -> Fate:
        """Kill the child if it lives, and wait until no trace of it is left."""
        self.kill()
        if server := self._server:
            try:
                await self.learn_fate(wait, servers.PATIENCE)
            except OSError as error:
                if isinstance(error, TimeoutError):
                    await server.bury(wait)
                await until(self.has_exited, wait, monotonic() + servers.PATIENCE)
            self.let_go()
        return self.fate or UNKNOWN_FATE

    async def learn_fate(self, wait: Wait, seconds: float) -> None:
        """Raises OSError if the fork server does not tell in that time."""
        if self.fate is None and (server := self._server):
            (status, microseconds, rss), _ = await server.ask(ipc.REPORT, self._serial, wait, seconds)
            if status >= 0:
                self.fate = Fate(status, microseconds / 1e6, rss)

    def let_go(self) -> None:
        """Leave the child to its fork server, without waiting."""
        with servers.lock:
            server, self._server = self._server, None
            self._handle.close()
            self._drop_memory()
        if server and self.fate is None:
            server.tell(ipc.FORGET, self._serial)

    def close_pipes(self) -> None:
        _close_all(self._files[1:])

    def _signal(self) -> None:
        try:
            if self._server and not self._handle.closed:  # the collector may have closed it first
                pidfd_send_signal(self._handle.fileno(), signal.SIGKILL)
        except ProcessLookupError:
            pass
        except OSError:  # the handle is no pidfd
            if self._server:
                self._server.tell(ipc.KILL, self._serial)

    def _drop_memory(self) -> None:
        if self._memory is not None:
            self._memory.close()
            self._memory = None

    def _disown(self) -> None:
        self.is_foreign, self._server = True, None
        self._drop_memory()
        if self._page:
            self._page.disown()
        _close_all(self._files)

    def __del__(self) -> None:
        if self._server and self._owner == os.getpid() and not sys.is_finalizing():
            self._signal()
            self._server.tell(ipc.FORGET, self._serial)
        self._drop_memory()
        for file in self._files:
            file.close()


async def launch(engine: str, wait: Wait) -> ChildProcess:
    """Start a child, and its fork server if there is none or it has died."""
    forks.notice()
    try:
        try:
            return await _launch(engine, wait)
        except (ConnectionError, TimeoutError):
            return await _launch(engine, wait)
    except OSError as error:
        raise ConfinementError(f"cannot start a sandbox: {error.strerror or error}{_advice(error.errno)}") from error


async def _launch(engine: str, wait: Wait) -> ChildProcess:
    server, serial = _server_for(engine), next(_serials)
    try:
        (pid, serial, _), files = server.take_spare() or await server.ask(ipc.SPAWN, serial, wait, servers.PATIENCE)
        if len(files) < 4:
            _close_all(files)
            number = -pid if pid < 0 else errno.EMFILE
            raise OSError(number, os.strerror(number))
        memory = files.pop() if len(files) > 4 else None
        if signal.getsignal(signal.SIGPIPE) == signal.SIG_IGN:
            files.pop().close()  # else this end is kept, so that writing to a dead child cannot kill the host
        return ChildProcess(server, serial, pid, files, memory)
    except (ConnectionError, TimeoutError) as error:
        with servers.lock:
            if _servers.get(engine) is server:
                del _servers[engine]
        await server.bury(wait)
        raise (server.boot_failure(error) or error) from None
    except BaseException:
        server.tell(ipc.FORGET, serial)
        raise


def _server_for(engine: str) -> Server:
    with servers.lock:
        if engine not in _servers:
            if reason := interpreter.why_unusable(engine):
                raise ConfinementError(f'{reason}; choose another engine, such as lua = "5.1"')
            _servers[engine] = Server(engine)
        return _servers[engine]


def _close_all(files: list[FileIO]) -> None:
    for file in files:
        file.close()


def _advice(number: int | None) -> str:
    if number in (errno.EMFILE, errno.ETOOMANYREFS):
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        return f"; each takes three descriptors, so raise RLIMIT_NOFILE (`ulimit -n`, now {limit})"
    if number == errno.EAGAIN:
        return (
            "; each is a process, so raise RLIMIT_NPROC (`ulimit -u`) or the cgroup's pids.max (TasksMax= in systemd)"
        )
    if number == errno.ENFILE:
        return "; raise the sysctl fs.file-max or fs.pipe-user-pages-hard"
    return ""


def _disown_all() -> None:
    _servers.clear()
    for child in list(_children):
        child._disown()


forks.on_fork(_disown_all)
