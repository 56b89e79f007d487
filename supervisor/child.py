"""The child's life: it puts up the walls, builds the env, and serves the host until the pipe closes."""

import os
import resource
import sys
from typing import Any, NoReturn

from supervisor import ipc
from supervisor.errors import ConfigError, ConfinementError, TemplateError
from supervisor.runtime.server import Server, decode, rejection, send
from supervisor.templates import plan, shipping
from supervisor.walls import confine
from supervisor.walls.libc import close_from, map_shared

_REHEARSALS = 12
_READY = ipc.frame(ipc.Ready({}))
_SAMPLE_WALLS = ipc.Walls(b"", [], [], None, 0, 0.0, 0, [])
_SAMPLE_LIMITS = ipc.Limits(10**6, 10**7, 10**4, 10**7, 1, False, False)
_SAMPLE_START = ipc.encode(
    ipc.Start(_SAMPLE_WALLS, _SAMPLE_LIMITS, plan.Plan(None, []), [], ipc.encode({}), [], {}, [], False, [])
)


class Child:
    """Made in the fork server. What is done here is done once; each page that a child writes to costs it a fault."""

    def __init__(self, engine: str) -> None:
        self._confinement = confine.Confinement()
        self._server = Server(engine)
        for _ in range(_REHEARSALS):
            self._rehearse()
        self._server.collect()
        self._mapped = _address_space()

    def live(self, is_spare: bool, memory: int | None = None) -> NoReturn:
        """`memory` is a descriptor of the page that is to be shared with the host."""
        try:
            page = 0 if memory is None else map_shared(memory, ipc.PAGE_BYTES)
            close_from(ipc.REPLY_FD + 1)
            if is_spare:
                self._rehearse()
            start = self._server.receive_start()
            try:
                missing = self._confine(start)
                if missing and not all(wall in start.walls.optional for wall in missing):
                    _end_with(ipc.Ready(missing))
                self._server.start(start)
            except (ConfigError, ConfinementError, TemplateError) as error:
                _end_with(rejection(error))
            send(ipc.frame(ipc.Ready(missing)) if missing else _READY)
            self._server.serve(page, b"" if missing else start.first)
        except BaseException as error:
            self._server.fail(error)

    def _confine(self, start: ipc.Start) -> dict[ipc.Wall, str]:
        if start.import_path:
            _unpickle_specials(plan.python_specials(start.plan), start.import_path)
            self._mapped = _address_space()
        return self._confinement.confine(start.walls, self._mapped)

    def _rehearse(self) -> None:
        """A child's usual steps: in the server they fill Python's caches, and in a spare they take the faults."""
        confine.rehearse()
        self._server.start(decode(_SAMPLE_START))


def _end_with(message: ipc.Message) -> NoReturn:
    send(ipc.frame(message))
    os._exit(0)


def _address_space() -> int:
    try:
        with open("/proc/self/statm", "rb") as file:
            return int(file.read().split()[0]) * resource.getpagesize()
    except OSError:
        return 256 << 20


def _unpickle_specials(specials: list[Any], import_path: list[str]) -> None:
    """Load the host's Python specials in place, with all that they import, while files can still be opened."""
    sys.path[:] = [*import_path, *sys.path]
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")
    for special in specials:
        try:
            special[1] = shipping.loads(special[1])
            shipping.import_ahead(special[1])
        except Exception as error:
            raise TemplateError(f"special {special[2]} cannot be loaded in the child: {error!r}") from None
    del os.environ["OPENBLAS_NUM_THREADS"], os.environ["OMP_NUM_THREADS"]
    if len(os.listdir("/proc/self/task")) > 1:
        raise TemplateError("a special's imports started a thread, which the walls would not cover")
    close_from(ipc.REPLY_FD + 1)
