"""The fork server: a fresh interpreter that prepares one Lua engine, then forks a child for each order.

It has no threads, and never sees a script or a sandbox's settings: those go straight to the child. It is the
children's parent, so it reaps them and keeps each one's fate until the host has had it.

While sandboxes are wanted in quick succession it keeps one spare child, forked ahead and with its pages already
copied, which is most of the cost of a start. The spare goes as soon as the orders pause.

Nothing outlives the host. The server and every child hold the lifeline, a pipe whose other end only the host has. The
kernel sends SIGIO to the whole process group when that end closes, and a child can neither block nor handle it.

The host's handle on a child is a pidfd, which outlives the server. Where the kernel gives none, the handle is a pipe
that the server closes when it has reaped the child; the server then does all the killing, and its children die with it.
"""

import _signal  # type: ignore[import-not-found]
import _socket
import ctypes
import fcntl
import gc
import os
import resource
import select
import struct
import sys
from collections.abc import Sequence
from contextlib import suppress
from time import monotonic
from typing import NamedTuple, NoReturn

from supervisor import ipc
from supervisor.child import Child
from supervisor.walls.libc import (
    close_from,
    libc,
    map_shared,
    pidfd_open,
    pidfd_send_signal,
    reap_any,
    sealed_memory,
    signal_descriptor,
    unmap,
)

_raw_fork = ctypes.PyDLL(None, use_errno=True).fork
_MOST_HOLES, _POOL_SIZE = 5000, 16 << 10
_SPARE_SECONDS = 0.2
_PR_SET_PDEATHSIG = 1
_UNKNOWN_FATE = (-1, 0, 0)


class _Forked(NamedTuple):
    pid: int
    # For the host: the handle, the replies, the requests, the child's end of the requests, and any shared page.
    descriptors: list[int]


class ForkServer:
    def __init__(self, engine: str) -> None:
        self._child = Child(engine)
        self._control = _socket.socket(fileno=ipc.CONTROL_FD)
        self._control.setblocking(True)
        self._serials: dict[int, int] = {}  # of live children, by pid
        self._pids: dict[int, int] = {}  # of live children that the host still cares about, by serial
        self._fates: dict[int, Sequence[int]] = {}
        self._askers: dict[int, list[int]] = {}  # sockets that wait for a live child's fate, by pid
        self._stand_ins: dict[int, int] = {}  # our ends of the handles that are pipes, by pid
        self._pid, self._has_pidfds = os.getpid(), _has_pidfds()
        self._spare: _Forked | None = None
        self._busy_until = 0.0

    def serve(self) -> None:
        _signal.pthread_sigmask(_signal.SIG_BLOCK, [_signal.SIGCHLD])
        woken = signal_descriptor(_signal.SIGCHLD)
        events = select.poll()
        events.register(woken, select.POLLIN)
        events.register(ipc.CONTROL_FD, select.POLLIN)
        gc.collect()
        gc.freeze()  # or a child's first collection would copy every page that holds an object
        gc.set_threshold(50_000)  # a large message is many containers, and no cycles
        _fill_holes()
        try:
            while True:
                ready = events.poll(max(0, self._busy_until - monotonic()) * 1000 if self._spare else None)
                if not ready and self._spare:
                    self._dismiss(self._spare)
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
        data, attached, _, _ = self._control.recvmsg(ipc.ORDER.size, _socket.CMSG_SPACE(4))
        if not data:
            raise EOFError
        order, serial = ipc.ORDER.unpack(data)
        askers = [descriptor for _, _, packed in attached for descriptor in memoryview(packed).cast("i")]
        if order == ipc.SPAWN:
            for asker in askers:
                self._spawn(serial, asker)
        elif pid := self._pids.get(serial):
            os.kill(pid, _signal.SIGKILL)
            self._askers.setdefault(pid, []).extend(askers)
        else:
            self._report(serial, askers)
        if order == ipc.FORGET:
            self._pids.pop(serial, None)
            self._fates.pop(serial, None)

    def _spawn(self, serial: int, asker: int) -> None:
        try:
            forked, self._spare = self._spare or self._fork(is_spare=False), None
        except OSError as error:
            _answer(asker, (-(error.errno or 1), 0, 0))
            return
        self._serials[forked.pid], self._pids[serial] = serial, forked.pid
        _answer(asker, (forked.pid, 0, 0), forked.descriptors)
        _close_all(forked.descriptors)
        is_busy, self._busy_until = monotonic() < self._busy_until, monotonic() + _SPARE_SECONDS
        if is_busy:
            try:
                self._spare = self._fork(is_spare=True)
            except OSError:
                pass  # the next order will meet the same error, and report it

    def _fork(self, is_spare: bool) -> _Forked:
        opened: list[int] = []
        page = 0
        try:
            opened += os.pipe2(os.O_NONBLOCK)
            opened += os.pipe()
            far_requests, requests, replies, far_replies = opened
            try:
                opened.append(sealed_memory(ipc.PAGE_BYTES))
                page = map_shared(opened[4], ipc.PAGE_BYTES)
            except OSError:
                _close_all(opened[4:])  # a batch then goes an item at a time
                del opened[4:]
            # Without Python's own handlers, which have nothing to do in a process of one thread but touch many pages.
            pid = _raw_fork()
            if pid == 0:
                self._become_child(far_requests, far_replies, is_spare, page)
            if pid < 0:
                raise OSError(ctypes.get_errno(), "fork failed")
            self._serials[pid] = 0
            os.set_blocking(replies, False)
            if self._has_pidfds:
                handle = pidfd_open(pid)
            else:
                handle, self._stand_ins[pid] = os.pipe()
        except OSError:
            _close_all(opened)  # a child then reads the end of its pipe, and exits
            raise
        finally:
            if page:
                unmap(page, ipc.PAGE_BYTES)  # or the next child would have it too
        os.close(far_replies)
        return _Forked(pid, [handle, replies, requests, far_requests, *opened[4:]])

    def _become_child(self, requests: int, replies: int, is_spare: bool, page: int) -> NoReturn:
        try:
            if not self._has_pidfds and (
                libc.prctl(_PR_SET_PDEATHSIG, _signal.SIGKILL, 0, 0, 0) or os.getppid() != self._pid
            ):
                os._exit(1)
            os.dup2(requests, ipc.REQUEST_FD)
            os.dup2(replies, ipc.REPLY_FD)
            close_from(ipc.REPLY_FD + 1)
            self._child.live(is_spare, page)
        finally:
            os._exit(1)

    def _dismiss(self, spare: _Forked) -> None:
        self._spare = None
        _close_all(spare.descriptors)

    def _reap(self) -> None:
        while self._serials:
            pid, *fate = reap_any()
            if pid == 0:
                return
            serial = self._serials.pop(pid)
            if self._spare and self._spare.pid == pid:
                self._dismiss(self._spare)
            if pid in self._stand_ins:
                os.close(self._stand_ins.pop(pid))
            if self._pids.pop(serial, None):
                self._fates[serial] = fate
            self._report(serial, self._askers.pop(pid, []))

    def _report(self, serial: int, askers: list[int]) -> None:
        delivered = [_answer(asker, self._fates.get(serial, _UNKNOWN_FATE)) for asker in askers]
        if any(delivered):
            self._fates.pop(serial, None)


def _answer(asker: int, numbers: Sequence[int], descriptors: Sequence[int] = ()) -> bool:
    """And close `asker`. Returns whether it took the answer."""
    rights = (
        [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack(f"{len(descriptors)}i", *descriptors))]
        if descriptors
        else []
    )
    connection = _socket.socket(_socket.AF_UNIX, _socket.SOCK_SEQPACKET, 0, asker)
    try:
        connection.sendmsg([ipc.ORDER_REPLY.pack(*numbers)], rights)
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


def _fill_holes() -> None:
    """Use up the free blocks that lie among live ones, so that a child's allocations share a few fresh pages."""
    if not hasattr(libc, "gnu_get_libc_version"):
        return  # another malloc has another layout
    malloc, object_malloc = libc.malloc, ctypes.pythonapi.PyObject_Malloc
    malloc.restype = object_malloc.restype = ctypes.c_size_t
    beyond_the_holes = malloc(120 << 10)
    for size in range(1032, 8, -16):
        for _ in range(_MOST_HOLES):
            if malloc(size) > beyond_the_holes:
                break
    for size in range(512, 0, -16):
        for _ in range(_MOST_HOLES):
            if object_malloc(size) % _POOL_SIZE < 64:  # the first block of a pool
                break


def main(engine: str) -> None:
    if os.getsid(0) != os.getpid():
        os.setsid()  # away from the terminal and its signals, where posix_spawn could not see to that
    close_from(ipc.CONTROL_FD + 1)  # whatever the host left inheritable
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
