"""The host's end of the fork servers, and its handle on each child."""

import errno
import fcntl
import importlib.util
import itertools
import os
import resource
import select
import signal
import socket
import sys
import threading
import weakref
from contextlib import ExitStack
from io import FileIO
from time import monotonic
from typing import NamedTuple

from supervisor import ipc
from supervisor.data.text import printable
from supervisor.errors import ConfinementError
from supervisor.ipc import READ_SIZE, SHORT_READ
from supervisor.polling import Poller

_BOOT = "import sys; sys.path += sys.argv[2:]; from supervisor.forkserver import main; main(sys.argv[1])"
_NEEDED_TO_BOOT = ("LD_LIBRARY_PATH", "PYTHONHOME")
_PATIENCE = 30  # seconds that a fork server, or a killed child, may take

_lock = threading.RLock()  # over all talk with fork servers, and over fork()
_servers: dict[str, "_Server"] = {}
_all_servers: weakref.WeakSet["_Server"] = weakref.WeakSet()
_children: weakref.WeakSet["ChildProcess"] = weakref.WeakSet()
_serials = itertools.count(1)


class Fate(NamedTuple):
    status: int | None  # as from wait(); None if the fork server is not there to tell
    cpu_time: float
    peak_rss: int


class ChildGone(Exception):
    """The reply pipe has closed."""


class Overdue(Exception):
    """The deadline has passed."""


def _pipe(stack: ExitStack) -> tuple[FileIO, FileIO]:
    read, write = os.pipe()
    return stack.enter_context(FileIO(read, "r")), stack.enter_context(FileIO(write, "w"))


def _wait(descriptor: FileIO | socket.socket, event: int, deadline: float) -> bool:
    waiting = select.poll()
    waiting.register(descriptor, event)
    while not waiting.poll(min(max(deadline - monotonic(), 0), 3600) * 1000):
        if monotonic() >= deadline:
            return False
    return True


class _Server:
    """Lives as long as any child of its own does, since closing the lifeline kills them."""

    def __init__(self, engine: str) -> None:
        with ExitStack() as ours, ExitStack() as theirs:
            self.control, far_control = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
            ours.enter_context(self.control)
            theirs.enter_context(far_control)
            far_lifeline, self.lifeline = _pipe(ours)
            complaints, far_complaints = _pipe(theirs)
            self.pid = _spawn_server(engine, far_complaints, far_lifeline, far_control)
            far_lifeline.close()
            far_complaints.close()
            self.handle = ours.enter_context(FileIO(os.pidfd_open(self.pid)))
            deadline, complaint = monotonic() + _PATIENCE, b""
            while _wait(complaints, select.POLLIN, deadline) and (more := complaints.read(READ_SIZE)):
                complaint += more
            far_control.close()
            if b"Traceback" in complaint or b"Fatal" in complaint:
                self.kill()
                cause = printable(complaint.strip().splitlines()[-1])
                raise ConfinementError(f"the fork server for Lua {engine} did not start: {cause}")
            self.control.settimeout(_PATIENCE)
            self._resources = ours.pop_all()
        _all_servers.add(self)

    def close(self) -> None:
        if hasattr(self, "_resources"):
            self._resources.close()

    __del__ = close

    def ask(self, order: int, serial: int) -> tuple[list[int], list[FileIO]]:
        """Raises ConnectionError or TimeoutError if the server is gone or stuck."""
        self.control.send(ipc.ORDER.pack(order, serial), socket.MSG_NOSIGNAL)
        while True:
            data, attached, _, _ = self.control.recvmsg(ipc.ORDER_REPLY.size, 64, socket.MSG_CMSG_CLOEXEC)
            received = [FileIO(fd, "r+") for _, _, packed in attached for fd in memoryview(packed).cast("i")]
            if not data:
                raise ConnectionResetError(errno.ECONNRESET, "the fork server has gone")
            answered, *numbers = ipc.ORDER_REPLY.unpack(data)
            if answered == serial:
                return numbers, received
            _close_all(received)  # the answer to a question that Ctrl-C cut short
            self.forget(answered)

    def forget(self, serial: int) -> None:
        """Safe without the lock, and so in a finalizer."""
        try:
            self.control.send(ipc.ORDER.pack(ipc.FORGET, serial), socket.MSG_NOSIGNAL)
        except OSError:
            pass

    def kill(self) -> None:
        try:
            signal.pidfd_send_signal(self.handle.fileno(), signal.SIGKILL)
            os.waitid(os.P_PIDFD, self.handle.fileno(), os.WEXITED)
        except (ProcessLookupError, ChildProcessError):
            pass  # reaped already, perhaps because the host ignores SIGCHLD


def _spawn_server(engine: str, *inherited: FileIO | socket.socket) -> int:
    """Start a server that has `inherited` as its descriptors 2, 3 and 4, and nothing else of the host's."""
    specs = [importlib.util.find_spec(name) for name in ("supervisor", "lupa", "msgspec")]
    homes = dict.fromkeys(os.path.dirname(os.path.dirname(spec.origin)) for spec in specs if spec and spec.origin)
    environment = {"TZ": "UTC0", "LD_BIND_NOW": "1"} | {
        name: os.environ[name] for name in _NEEDED_TO_BOOT if name in os.environ
    }
    with ExitStack() as stack:
        # Out of the way first, in case one of them already has the number that another is to get.
        copies = [stack.enter_context(FileIO(fcntl.fcntl(file, fcntl.F_DUPFD_CLOEXEC, 10))) for file in inherited]
        return os.posix_spawn(
            sys.executable,
            [sys.executable, "-P", "-S", "-X", "utf8", "-c", _BOOT, engine, *map(os.path.abspath, homes)],
            environment,
            file_actions=[
                (os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0),
                (os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0),
                *((os.POSIX_SPAWN_DUP2, copy.fileno(), number) for number, copy in enumerate(copies, 2)),
            ],
            setsid=True,  # away from the terminal and its signals
            setsigmask=(),
            setsigdef=signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP},
        )


class ChildProcess:
    """A child and its pipes. Dropping the last reference kills it."""

    def __init__(self, server: _Server, serial: int, pid: int, files: list[FileIO]) -> None:
        self.pid = pid
        self.handle, self.replies, self.requests = files[:3]  # the handle is a pidfd
        self.lock = threading.RLock()  # held by whoever is talking to it
        self.fate: Fate | None = None
        self.is_foreign = False  # this process is a fork of the one that started it
        self._server: _Server | None = server
        self._serial, self._files = serial, files
        self._poller = Poller()
        self._read, self._write = self.replies.read, self.requests.write
        _children.add(self)

    def exchange(self, frame: bytes, deadline: float) -> bytes:
        """Write `frame`, if there is one, and read what comes."""
        if frame:
            try:
                written = self._write(frame)
                if written != len(frame):
                    self._write_rest(memoryview(frame)[written or 0 :], deadline)
            except BrokenPipeError:
                pass  # why the child is gone shows when it is read from
        read, began = self._read, monotonic()
        size = SHORT_READ if 0 < len(frame) < SHORT_READ // 8 else READ_SIZE
        while (data := read(size)) is None and (data := read(size)) is None:  # a yield takes as long as a read
            if not self._poller.pause(began):
                if not _wait(self.replies, select.POLLIN, deadline):
                    raise Overdue
                self._poller.woke(began)
        if not data:
            raise ChildGone
        return data

    def write(self, frame: bytes, deadline: float) -> None:
        self._write_rest(self.write_some(frame), deadline)

    def _write_rest(self, rest: memoryview | None, deadline: float) -> None:
        while rest and not self.has_exited():
            if _wait(self.requests, select.POLLOUT, min(deadline, monotonic() + 1)):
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
        with _lock:
            return self.handle.closed or _wait(self.handle, select.POLLIN, 0)

    def kill(self) -> None:
        with _lock:
            self._signal()

    def reap(self) -> Fate:
        """Kill the child if it lives, and wait until no trace of it is left."""
        with _lock:
            self._signal()
            exited = select.poll()
            if not self.handle.closed:
                exited.register(self.handle, select.POLLIN)
        while self._server and not exited.poll(100):  # without the lock: a large child takes a while
            pass
        with _lock:
            if self.fate is None:
                self.fate = Fate(None, 0.0, 0)
                try:
                    if self._server:
                        (status, microseconds, rss), _ = self._server.ask(ipc.REPORT, self._serial)
                        self.fate = Fate(status if status >= 0 else None, microseconds / 1e6, rss)
                except ConnectionError:
                    pass
                except TimeoutError:
                    if self._server:
                        self._server.kill()
                self.handle.close()
                self._server = None
            return self.fate

    def close_pipes(self) -> None:
        _close_all(self._files[1:])

    def _signal(self) -> None:
        try:
            if not self.handle.closed:
                signal.pidfd_send_signal(self.handle.fileno(), signal.SIGKILL)
        except ProcessLookupError:
            pass

    def _disown(self) -> None:
        self.is_foreign, self.lock, self._server = True, threading.RLock(), None
        self.handle.close()
        self.close_pipes()

    def __del__(self) -> None:
        if self._server and not sys.is_finalizing():
            self._signal()
            self._server.forget(self._serial)
        for file in self._files:
            file.close()


def is_running(engine: str) -> bool:
    """Whether `launch` will be quick."""
    return engine in _servers


def launch(engine: str) -> ChildProcess:
    """Start a child, and its fork server if there is none or it has died."""
    try:
        with _lock:
            try:
                return _launch(engine)
            except (ConnectionError, TimeoutError):
                _servers.pop(engine).kill()
                return _launch(engine)
    except OSError as error:
        raise ConfinementError(f"cannot start a sandbox: {error.strerror or error}{_advice(error.errno)}") from error


def _launch(engine: str) -> ChildProcess:
    server = _servers.get(engine) or _servers.setdefault(engine, _Server(engine))
    serial = next(_serials)
    try:
        (pid, _, _), files = server.ask(ipc.SPAWN, serial)
        if len(files) < 4:
            _close_all(files)
            number = -pid if pid < 0 else errno.EMFILE
            raise OSError(number, os.strerror(number))
        if signal.getsignal(signal.SIGPIPE) == signal.SIG_IGN:
            files.pop().close()  # else this end is kept, so that writing to a dead child cannot kill the host
        return ChildProcess(server, serial, pid, files)
    except BaseException:
        server.forget(serial)
        raise


def _close_all(files: list[FileIO]) -> None:
    for file in files:
        file.close()


def _advice(number: int | None) -> str:
    if number == errno.EMFILE:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        return f"; each takes three descriptors, so raise RLIMIT_NOFILE (`ulimit -n`, now {limit})"
    if number == errno.EAGAIN:
        return (
            "; each is a process, so raise RLIMIT_NPROC (`ulimit -u`) or the cgroup's pids.max (TasksMax= in systemd)"
        )
    if number == errno.ENFILE:
        return "; raise the sysctl fs.file-max or fs.pipe-user-pages-hard"
    if number == errno.ENOSYS:
        return "; pidfds need Linux 5.4 or later"
    return ""


def _after_fork() -> None:
    global _lock
    _lock = threading.RLock()
    for server in list(_all_servers):
        server.close()
    _servers.clear()
    for child in list(_children):
        child._disown()


os.register_at_fork(before=lambda: _lock.acquire(), after_in_parent=lambda: _lock.release(), after_in_child=_after_fork)
