"""The fork server: a fresh interpreter that prepares one Lua engine, then forks a child for each order.

It has no threads, and never sees a script or a sandbox's settings: those go straight to the child. It is the
children's parent, so it reaps them and keeps each one's fate until the host has had it.

While sandboxes are wanted in quick succession it keeps a few spare children, forked ahead and with their pages already
copied, which is most of the cost of a start. They wait in the hatch, a socket from which the host takes one without
asking. The server can read from it too, and so takes back what is left as soon as the starts pause.

Nothing outlives the host. The server and every child hold the lifeline, a pipe whose other end only the host has. The
kernel sends SIGIO to the whole process group when that end closes, and a child can neither block nor handle it.

The host's handle on a child is a pidfd, which outlives the server. Where the kernel gives none, the handle is a pipe
that the server closes when it has reaped the child; the server then does all the killing, and its children die with it.
So it keeps no spares, which the host might take from a server that is dying.
"""

import _signal  # type: ignore[import-not-found]
import _socket
import ctypes
import fcntl
import itertools
import os
import resource
import select
import struct
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic
from typing import NamedTuple, NoReturn

from supervisor import ipc
from supervisor.child import Child
from supervisor.runtime import heap
from supervisor.walls.libc import (
    close_from,
    libc,
    pidfd_open,
    pidfd_send_signal,
    reap_any,
    sealed_memory,
    signal_descriptor,
)

_raw_fork = ctypes.PyDLL(None, use_errno=True).fork
_SPARE_SECONDS = 0.5
_MOST_SPARES, _STARTS_FOR_A_SPARE = 8, 4  # one for two starts in that time, and another for so many more
_PR_SET_PDEATHSIG = 1
_UNKNOWN_FATE = (-1, 0, 0)


class _Forked(NamedTuple):
    pid: int
    # For the host: the handle, the replies, the requests, the child's end of the requests, and any shared page.
    descriptors: list[int]


class ForkServer:
    def __init__(self, engine: str) -> None:
        self._child = Child(engine)
        self._control, self._hatch, self._hatch_outlet = (
            _socket.socket(fileno=descriptor) for descriptor in (ipc.CONTROL_FD, ipc.HATCH_FD, ipc.HATCH_OUTLET_FD)
        )
        self._control.setblocking(True)
        self._serials: dict[int, int] = {}  # of live children, by pid
        self._pids: dict[int, int] = {}  # of live children that the host still cares about, by serial
        self._fates: dict[int, Sequence[int]] = {}
        self._askers: dict[int, list[int]] = {}  # sockets that wait for a live child's fate, by pid
        self._stand_ins: dict[int, int] = {}  # our ends of the handles that are pipes, by pid
        self._pid, self._has_pidfds = os.getpid(), _has_pidfds()
        self._spares: set[int] = set()  # the serials of those that the host has not said that it took
        self._spare_serials = itertools.count(-1, -1)
        # For each recent start, when it will be _SPARE_SECONDS old.
        self._lapses: deque[float] = deque(maxlen=_MOST_SPARES * _STARTS_FOR_A_SPARE)

    def serve(self) -> None:
        _signal.pthread_sigmask(_signal.SIG_BLOCK, [_signal.SIGCHLD])
        woken = signal_descriptor(_signal.SIGCHLD)
        events = select.poll()
        events.register(woken, select.POLLIN)
        events.register(ipc.CONTROL_FD, select.POLLIN)
        heap.settle()
        try:
            while True:
                ready = events.poll(max(0, self._lapses[-1] - monotonic()) * 1000 if self._spares else None)
                if not ready:
                    self._dismiss_spares()
                for descriptor, _ in ready:
                    if descriptor == woken:
                        os.read(woken, 128)
                        self._reap()
                    else:
                        self._obey()
        except (EOFError, ConnectionError):
            for pid in self._serials:
                os.kill(pid, _signal.SIGKILL)
            for pid in self._serials:
                os.waitpid(pid, 0)

    def _obey(self) -> None:
        data, askers = _receive(self._control, ipc.ORDER.size)
        if not data:
            raise EOFError
        order, serial = ipc.ORDER.unpack(data)
        if order == ipc.SPAWN:
            for asker in askers:
                self._spawn(serial, asker)
            self._restock()
        elif order == ipc.TAKEN:
            self._spares.discard(serial)
            self._restock()
        elif pid := self._pids.get(serial):
            os.kill(pid, _signal.SIGKILL)
            self._askers.setdefault(pid, []).extend(askers)
        else:
            self._report(serial, askers)
        if order == ipc.FORGET:
            self._forget(serial)

    def _spawn(self, serial: int, asker: int) -> None:
        try:
            forked = self._take_back() or self._fork(1, is_spare=False)[0]
        except OSError as error:
            _answer(asker, (-(error.errno or 1), 0, 0))
            return
        self._serials[forked.pid], self._pids[serial] = serial, forked.pid
        _answer(asker, (forked.pid, serial, 0), forked.descriptors)
        _close_all(forked.descriptors)

    def _restock(self) -> None:
        """After each start. A fork that closely follows another costs about half as much, so they go in batches."""
        now, lapses = monotonic(), self._lapses
        lapses.append(now + _SPARE_SECONDS)
        while lapses[0] < now:
            lapses.popleft()
        wanted = 1 + (len(lapses) - 2) // _STARTS_FOR_A_SPARE
        if wanted and self._has_pidfds and len(self._spares) <= wanted // 2:
            with suppress(OSError):  # the next order will meet the same error, and report it
                for forked in self._fork(wanted - len(self._spares), is_spare=True):
                    self._offer(forked)

    def _offer(self, spare: _Forked) -> None:
        serial = next(self._spare_serials)
        with suppress(OSError):  # too many descriptors are in flight
            _send(self._hatch, (spare.pid, serial, 0), spare.descriptors)
            self._serials[spare.pid], self._pids[serial] = serial, spare.pid
            self._spares.add(serial)
        _close_all(spare.descriptors)

    def _take_back(self) -> _Forked | None:
        """A live spare, if the hatch has one. It exits when its descriptors are closed."""
        with suppress(BlockingIOError):
            while self._spares:
                data, descriptors = _receive(self._hatch_outlet, ipc.ORDER_REPLY.size)
                pid, serial, _ = ipc.ORDER_REPLY.unpack(data)
                self._spares.discard(serial)
                if self._forget(serial):
                    return _Forked(pid, descriptors)
                _close_all(descriptors)
        return None

    def _dismiss_spares(self) -> None:
        while spare := self._take_back():
            _close_all(spare.descriptors)
        self._spares.clear()

    def _forget(self, serial: int) -> int | None:
        """Returns its pid, if it lives."""
        self._fates.pop(serial, None)
        return self._pids.pop(serial, None)

    def _fork(self, count: int, is_spare: bool) -> list[_Forked]:
        """All of them, or OSError. A child whose pipes are closed exits."""
        opened: list[list[int]] = []
        pids: list[int] = []
        try:
            for _ in range(count):
                opened.append(ends := [*os.pipe2(os.O_NONBLOCK)])
                ends += os.pipe()
                with suppress(OSError):  # a batch then goes an item at a time
                    ends.append(sealed_memory(ipc.PAGE_BYTES))
            # Each fork makes us copy again every page that we write to, so as little as can be is done between them.
            for ends in opened:
                pid = _raw_fork()  # Python's own handlers have nothing to do in a process of one thread
                if pid == 0:
                    self._become_child(ends, is_spare)
                if pid < 0:
                    raise OSError(ctypes.get_errno(), "fork failed")
                pids.append(pid)
            for pid, ends in zip(pids, opened, strict=True):
                os.set_blocking(ends[2], False)
                os.close(ends.pop(3))
                ends[:3] = self._handle_on(pid), *reversed(ends[:3])
        except OSError:
            for ends in opened:
                _close_all(ends)
            raise
        finally:
            self._serials.update(dict.fromkeys(pids, 0))
        return list(map(_Forked, pids, opened))

    def _handle_on(self, pid: int) -> int:
        if self._has_pidfds:
            return pidfd_open(pid)
        handle, self._stand_ins[pid] = os.pipe()
        return handle

    def _become_child(self, ends: list[int], is_spare: bool) -> NoReturn:
        try:
            if not self._has_pidfds and (
                libc.prctl(_PR_SET_PDEATHSIG, _signal.SIGKILL, 0, 0, 0) or os.getppid() != self._pid
            ):
                os._exit(1)
            os.dup2(ends[0], ipc.REQUEST_FD)
            os.dup2(ends[3], ipc.REPLY_FD)
            self._child.live(is_spare, *ends[4:])
        finally:
            os._exit(1)

    def _reap(self) -> None:
        while self._serials:
            pid, *fate = reap_any()
            if pid == 0:
                return
            serial = self._serials.pop(pid)
            if pid in self._stand_ins:
                os.close(self._stand_ins.pop(pid))
            if self._pids.pop(serial, None):
                self._fates[serial] = fate
            self._report(serial, self._askers.pop(pid, []))

    def _report(self, serial: int, askers: list[int]) -> None:
        delivered = [_answer(asker, self._fates.get(serial, _UNKNOWN_FATE)) for asker in askers]
        if any(delivered):
            self._fates.pop(serial, None)


def _receive(connection: _socket.socket, size: int) -> tuple[bytes, list[int]]:
    data, attached, _, _ = connection.recvmsg(size, 64)
    return data, [descriptor for _, _, packed in attached for descriptor in memoryview(packed).cast("i")]


def _send(connection: _socket.socket, numbers: Sequence[int], descriptors: Sequence[int]) -> None:
    rights = (_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack(f"{len(descriptors)}i", *descriptors))
    connection.sendmsg([ipc.ORDER_REPLY.pack(*numbers)], [rights] if descriptors else [])


def _answer(asker: int, numbers: Sequence[int], descriptors: Sequence[int] = ()) -> bool:
    """And close `asker`. Returns whether it took the answer."""
    connection = _socket.socket(_socket.AF_UNIX, _socket.SOCK_SEQPACKET, 0, asker)
    try:
        _send(connection, numbers, descriptors)
        return True
    except ConnectionError:
        pass  # whoever asked has given up, and says so next
    except OSError as error:
        with suppress(OSError):  # too many descriptors are in flight
            connection.send(ipc.ORDER_REPLY.pack(-(error.errno or 1), 0, 0))
    finally:
        connection.close()
    return False


def _has_pidfds() -> bool:
    try:
        with open(pidfd_open(os.getpid()), "rb", buffering=0) as handle:
            pidfd_send_signal(handle.fileno(), 0)
    except OSError:
        return False
    return True


def _close_all(descriptors: list[int]) -> None:
    for descriptor in descriptors:
        os.close(descriptor)


def main(engine: str) -> None:
    if os.getsid(0) != os.getpid():
        os.setsid()  # away from the terminal and its signals, where posix_spawn could not see to that
    close_from(ipc.HATCH_OUTLET_FD + 1)  # whatever the host left inheritable
    with suppress(OSError, ValueError):  # the host may yet raise its own
        resource.setrlimit(resource.RLIMIT_NOFILE, 2 * resource.getrlimit(resource.RLIMIT_NOFILE)[1:])
    os.chdir("/")
    for name in set(os.environ) - {"TZ"}:
        del os.environ[name]
    sys.setrecursionlimit(4000)
    _signal.signal(_signal.SIGINT, _signal.SIG_DFL)
    fcntl.fcntl(ipc.LIFELINE_FD, fcntl.F_SETOWN, -os.getpid())
    fcntl.fcntl(ipc.LIFELINE_FD, fcntl.F_SETFL, os.O_ASYNC)
    server = ForkServer(engine)
    os.write(2, ipc.BOOTED)
    os.dup2(1, 2)  # until here the host was told of a failure
    server.serve()
    os._exit(0)
