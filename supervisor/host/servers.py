"""The host's end of a fork server.

Nothing here blocks. An order that has an answer carries a socket of its own for it, so threads, greenlets and tasks
need not take turns, and one that gives up leaves nothing behind for the next.
"""

import _socket  # which gevent leaves alone
import errno
import os
import signal
import struct
import threading
import weakref
from collections import deque
from contextlib import ExitStack, closing, suppress
from io import FileIO
from time import monotonic

from supervisor import ipc
from supervisor.data.text import printable
from supervisor.errors import ConfinementError
from supervisor.host import forks, interpreter
from supervisor.host.waiting import Wait, is_readable, until

PATIENCE = 30.0  # seconds that a fork server may take over an order
_SECONDS_TO_DIE = 2

Answer = tuple[tuple[int, ...], list[FileIO]]

lock = threading.RLock()  # keeps fork() and other threads off descriptors while they change; never held over a wait
_all: weakref.WeakSet["Server"] = weakref.WeakSet()


class Server:
    """Lives as long as any child of its own does, since closing the lifeline kills them."""

    def __init__(self, engine: str) -> None:
        """Orders may be given at once. They wait for the server to boot."""
        self._resources = ExitStack()
        self._engine, self._python = engine, interpreter.find()
        self._untold: deque[bytes] = deque()
        self._complaint = b""
        self._has_booted = self._is_buried = False
        with lock, ExitStack() as ours, ExitStack() as theirs:
            self._control, far_control = _socket_pair()
            ours.callback(self._control.close)
            theirs.callback(far_control.close)
            self._hatch, far_hatch = _socket_pair()
            ours.callback(self._hatch.close)
            theirs.callback(far_hatch.close)
            far_hatch.setblocking(False)
            far_lifeline, _ = _pipe(theirs, ours)
            self._stderr, far_stderr = _pipe(ours, theirs)
            os.set_blocking(self._stderr.fileno(), False)
            self.pid = interpreter.spawn(
                self._python, engine, far_stderr, far_lifeline, far_control, far_hatch, self._hatch
            )
            self._resources = ours.pop_all()
            _all.add(self)

    def close(self) -> None:
        self._resources.close()

    __del__ = close

    async def ask(self, order: int, serial: int, wait: Wait, seconds: float) -> Answer:
        """Raises ConnectionError or TimeoutError if the server is gone or stuck."""
        deadline, message, tickets = monotonic() + seconds, ipc.ORDER.pack(order, serial), list[_socket.socket]()
        if not await until(lambda: self._post(message, tickets), wait, deadline):
            raise TimeoutError(errno.ETIMEDOUT, "the fork server takes no orders")
        with closing(tickets[0]) as ticket:
            await wait(ticket, deadline)
            try:
                answer = _read_answer(ticket)
            except BlockingIOError:
                raise TimeoutError(errno.ETIMEDOUT, "the fork server does not answer") from None
        if not self._has_booted:
            self._listen()
        return answer

    def take_spare(self) -> Answer | None:
        """One that the server has ready, as if SPAWN had been asked. Raises ConnectionError if the server is gone."""
        try:
            numbers, files = _read_answer(self._hatch)
        except BlockingIOError:
            return None
        is_heard = self.tell(ipc.TAKEN, numbers[1])
        if is_heard and files and not is_readable(files[0]):
            return numbers, files
        for file in files:
            file.close()
        if not self.tell(ipc.FORGET, numbers[1]):  # it has died while it waited
            raise _gone()
        return None

    def tell(self, order: int, serial: int) -> bool:
        """Safe in a finalizer. If the server is far behind, this goes with a later order. False if it has gone."""
        self._untold.append(ipc.ORDER.pack(order, serial))
        return self._catch_up()

    async def bury(self, wait: Wait) -> None:
        """End a server that is gone or stuck, and leave no trace of it."""
        with lock:
            self._listen()
            self._hatch.close()  # which ends any spares
            # A server that has hung up is ending by itself, and its pid may soon be another's.
            if not self._is_reaped(os.WNOWAIT) and not (self._has_booted and is_readable(self._control)):
                with suppress(ProcessLookupError):
                    if not self._has_booted and os.getpgid(self.pid) == self.pid:
                        os.killpg(self.pid, signal.SIGKILL)  # it may be a wrapper, with processes of its own
                    os.kill(self.pid, signal.SIGKILL)
        await until(self._is_reaped, wait, monotonic() + _SECONDS_TO_DIE)

    def boot_failure(self, cause: OSError) -> ConfinementError | None:
        if self._has_booted:
            return None
        lines = self._complaint.strip().splitlines()
        silence = "it did not answer in time" if isinstance(cause, TimeoutError) else "it ended without a word"
        return ConfinementError(
            f"the fork server for Lua {self._engine} did not start: {printable(lines[-1][:500]) if lines else silence} "
            f"(it is run by {self._python}; to use another Python, {interpreter.ADVICE})"
        )

    def _post(self, message: bytes, tickets: list[_socket.socket]) -> bool:
        """Send an order, and add the socket for its answer to `tickets`; or return False if there is no room yet."""
        self._catch_up()
        with lock:
            ticket, far_ticket = _socket_pair()
            try:
                rights = (_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack("i", far_ticket.fileno()))
                self._control.sendmsg([message], [rights], _socket.MSG_NOSIGNAL)
                tickets.append(ticket)
            except BlockingIOError:
                pass
            finally:
                far_ticket.close()
                if not tickets:
                    ticket.close()
        return bool(tickets)

    def _catch_up(self) -> bool:
        with suppress(IndexError):  # another thread may take the last
            while self._untold:
                message = self._untold.popleft()
                try:
                    self._control.send(message, _socket.MSG_NOSIGNAL)
                except BlockingIOError:
                    self._untold.appendleft(message)
                    break
                except OSError:
                    return False
        return True

    def _listen(self) -> None:
        with lock:
            if not self._stderr.closed:
                self._complaint += self._stderr.read(ipc.READ_SIZE) or b""
                self._has_booted = self._complaint.endswith(ipc.BOOTED)
                if self._has_booted:
                    self._stderr.close()

    def _is_reaped(self, options: int = 0) -> bool:
        """With WNOWAIT, only whether it has been."""
        try:
            if not self._is_buried and os.waitid(os.P_PID, self.pid, os.WEXITED | os.WNOHANG | options):
                self._is_buried = not options
        except ChildProcessError:
            self._is_buried = True  # by others, perhaps because the host ignores SIGCHLD
        return self._is_buried


def _read_answer(source: _socket.socket) -> Answer:
    if source.fileno() < 0:
        raise _gone()
    data, attached, _, _ = source.recvmsg(ipc.ORDER_REPLY.size, 64, _socket.MSG_CMSG_CLOEXEC)
    if not data:
        raise _gone()
    files = [FileIO(descriptor, "r+") for _, _, packed in attached for descriptor in memoryview(packed).cast("i")]
    return ipc.ORDER_REPLY.unpack(data), files


def _gone() -> ConnectionError:
    return ConnectionResetError(errno.ECONNRESET, "the fork server has gone")


def _socket_pair() -> tuple[_socket.socket, _socket.socket]:
    near, far = _socket.socketpair(_socket.AF_UNIX, _socket.SOCK_SEQPACKET)
    near.setblocking(False)
    return near, far


def _pipe(reader: ExitStack, writer: ExitStack) -> tuple[FileIO, FileIO]:
    read, write = os.pipe()
    return reader.enter_context(FileIO(read, "r")), writer.enter_context(FileIO(write, "w"))


def _disown_all() -> None:
    global lock
    lock = threading.RLock()
    for server in list(_all):
        server.close()


forks.on_fork(_disown_all)
os.register_at_fork(before=lambda: lock.acquire(), after_in_parent=lambda: lock.release())
