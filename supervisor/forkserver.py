"""The fork server: a fresh interpreter that prepares one Lua engine, then forks a child for each order.

It has no threads, and never sees a script or a sandbox's settings: those go straight to the child. It is the
children's parent, so it reaps them and keeps each one's fate until the host asks.

Nothing outlives the host. When the control socket closes, the server kills its children and exits. In case the
server is gone by then, every child also holds the lifeline, a pipe whose other end only the host has; the kernel
sends SIGIO to the whole process group when that end closes, and a child can neither block nor handle it.
"""

import _signal  # type: ignore[import-not-found]
import _socket
import fcntl
import gc
import os
import select
import struct
import sys

from supervisor import confine, ipc
from supervisor.child import Child

_FD_PAIR = struct.Struct("ii")


class ForkServer:
    def __init__(self, engine: str) -> None:
        self._child = Child(engine)
        self._control = _socket.socket(fileno=ipc.CONTROL_FD)
        self._control.setblocking(True)
        self._serials: dict[int, int] = {}  # of live children, by pid
        self._pids: dict[int, int] = {}  # of live children that the host still cares about, by serial
        self._fates: dict[int, tuple[int, int, int]] = {}

    def serve(self) -> None:
        woken, wake = os.pipe2(os.O_NONBLOCK)
        _signal.set_wakeup_fd(wake, warn_on_full_buffer=False)
        _signal.signal(_signal.SIGCHLD, lambda *_: None)
        events = select.poll()
        events.register(woken, select.POLLIN)
        events.register(ipc.CONTROL_FD, select.POLLIN)
        gc.collect()
        gc.freeze()  # or a child's first collection would copy every page that holds an object
        try:
            while True:
                for descriptor, _ in events.poll():
                    if descriptor == woken:
                        os.read(woken, 4096)
                        self._reap()
                    else:
                        self._obey()
        except (EOFError, ConnectionError):
            for pid in self._serials:
                os.kill(pid, _signal.SIGKILL)
            for pid in self._serials:
                os.waitpid(pid, 0)

    def _obey(self) -> None:
        data, attached, _, _ = self._control.recvmsg(ipc.ORDER.size, _socket.CMSG_SPACE(_FD_PAIR.size))
        if not data:
            raise EOFError
        order, serial = ipc.ORDER.unpack(data)
        if order == ipc.SPAWN:
            self._spawn(serial, *_FD_PAIR.unpack(attached[0][2]))
        elif order == ipc.REPORT:
            self._reap()
            self._control.send(ipc.ORDER_REPLY.pack(serial, *self._fates.pop(serial, (-1, 0, 0))))
        else:
            self._fates.pop(serial, None)
        if order != ipc.SPAWN and (pid := self._pids.pop(serial, None)):
            os.kill(pid, _signal.SIGKILL)

    def _spawn(self, serial: int, requests: int, replies: int) -> None:
        try:
            pid = os.fork()
            if pid == 0:
                self._become_child(requests, replies)
            self._serials[pid], self._pids[serial] = serial, pid
            handle = os.pidfd_open(pid)
        except OSError as error:
            self._control.send(ipc.ORDER_REPLY.pack(serial, -(error.errno or 1), 0, 0))
            return
        finally:
            os.close(requests)
            os.close(replies)
        rights = (_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack("i", handle))
        self._control.sendmsg([ipc.ORDER_REPLY.pack(serial, pid, 0, 0)], [rights])
        os.close(handle)

    def _become_child(self, requests: int, replies: int) -> None:
        try:
            _signal.signal(_signal.SIGIO, _signal.SIG_DFL)
            os.dup2(requests, ipc.REQUEST_FD)
            os.dup2(replies, ipc.REPLY_FD)
            os.closerange(ipc.REPLY_FD + 1, max(requests, replies) + 1)
            self._child.serve()
        finally:
            os._exit(1)

    def _reap(self) -> None:
        while self._serials:
            pid, status, usage = os.wait4(-1, os.WNOHANG)
            if pid == 0:
                return
            serial = self._serials.pop(pid)
            if self._pids.pop(serial, None):
                self._fates[serial] = (status, int((usage.ru_utime + usage.ru_stime) * 1e6), usage.ru_maxrss * 1024)


def main(engine: str) -> None:
    os.closerange(ipc.CONTROL_FD + 1, 1 << 30)  # whatever the host left inheritable
    os.chdir("/")
    for name in set(os.environ) - {"TZ"}:
        del os.environ[name]
    sys.setrecursionlimit(4000)
    _signal.signal(_signal.SIGINT, _signal.SIG_DFL)
    _signal.signal(_signal.SIGIO, _signal.SIG_IGN)
    fcntl.fcntl(ipc.LIFELINE_FD, fcntl.F_SETOWN, -os.getpid())
    fcntl.fcntl(ipc.LIFELINE_FD, fcntl.F_SETFL, os.O_ASYNC)
    confine.drop_bounding_set()
    server = ForkServer(engine)
    os.dup2(1, 2)  # until here a failure was reported on stderr; closing it tells the host that all is well
    server.serve()
    os._exit(0)
