"""What the blocking and the asyncio sandbox share: all but the waiting.

Jobs of several steps are generators. They yield a `Step` to have it sent to the child, or a callable to have it run
where blocking is allowed, and get the result back.
"""

import copy
import functools
import logging
import os
from collections.abc import Callable, Generator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from math import inf
from typing import IO, Any, NamedTuple, TypeVar

from supervisor import ipc, usage
from supervisor.data import stateformat
from supervisor.data.text import lua_source, printable
from supervisor.errors import ConversionError, LuaError, SandboxError, SandboxTerminated, StateError
from supervisor.host import launcher, outcomes
from supervisor.host.protocol import Conversation
from supervisor.host.settings import Settings, settings_of
from supervisor.host.startup import Blueprint, Functions
from supervisor.host.state import StateFile
from supervisor.templates.template import Template

T = TypeVar("T")
StrPath = str | os.PathLike[str]

_LOGGER = logging.getLogger("supervisor")
_REMEMBERED_NOTICES = 1000


@dataclass(frozen=True)
class Script:
    """A file that has been read. A pool passes one for a path, so that all its children run the same text."""

    name: str
    code: bytes

    @classmethod
    def read(cls, path: StrPath, config: Settings) -> "Script":
        """Of a file far past message_limit, only enough is read for it to be refused."""
        if isinstance(path, Script):
            return path
        limit = config.values["message_limit"] and 4 * (
            config.values["message_limit"] + ipc.READ_SIZE
        )  # UTF-32 shrinks to a quarter
        with open(path, "rb") as file:
            return cls(os.fsdecode(path), file.read(limit or -1))

    def __fspath__(self) -> str:
        return self.name


class Step(NamedTuple):
    request: ipc.Message
    extra: tuple[float, int] | None = None


Job = Generator[Step | Callable[[], Any], Any, T]


class Session:
    def __init__(
        self,
        template: Template,
        config: Mapping[str, Any] | None = None,
        *,
        script: StrPath | None = None,
        source: str | bytes | None = None,
        functions: Functions | None = None,
        state_file: StrPath | None = None,
        logger: logging.Logger | None = None,
    ) -> None:
        if script is not None and source is not None:
            raise TypeError("give either script or source, not both")
        self._config = settings_of(config)
        self._settings = self._config.values
        self._logger = logger or _LOGGER
        self._blueprint = Blueprint(template, self._config, functions)
        self._talk = Conversation(self._blueprint, self._config, self._logger)
        self._script, self._source, self._state_path = script, source, state_file
        self._state_file: StateFile | None = None
        self._child: launcher.ChildProcess
        self._walls: frozenset[str] = frozenset()
        self._error: SandboxTerminated | None = None
        self._is_launched = self._is_over = self._has_started_up = False
        self._notices: set[bytes] = set()

    @property
    def pid(self) -> int:
        if not self._is_launched:
            raise SandboxError("the sandbox has not been opened")
        return self._child.pid

    @property
    def confinement(self) -> frozenset[str]:
        """The walls in force, of "rlimits", "seccomp" and "landlock"."""
        return self._walls

    @property
    def alive(self) -> bool:
        if self._is_over or not self._is_launched:
            return False
        if not self._child.has_exited():
            return True
        if self._child.lock.acquire(blocking=False):
            try:
                if self._talk.request is None and not self._talk.depth:  # else the running call will find out
                    self._end(launcher.ChildGone())
            finally:
                self._child.lock.release()
        return False

    @property
    def error(self) -> SandboxTerminated | None:
        """What ended the sandbox; None while it lives, and after an orderly `close`."""
        return None if self.alive else self._error

    @property
    def usage(self) -> usage.Usage:
        (instructions, most_instructions, *kib), base, output, most_output = self._talk.meters()
        memory, most_memory = (max(0, int(reading * 1024) - base) for reading in kib)
        process = usage.measure(self.pid) if self.alive else None
        fate = self._child.fate if self._is_launched else None
        return usage.Usage(
            usage.Meter(memory, most_memory, self._settings["memory_limit"]),
            usage.Meter(int(instructions), int(most_instructions), self._settings["instruction_limit"]),
            usage.Meter(output, most_output, self._settings["output_limit"]),
            *(process or (fate[1:] if fate else (0.0, 0))),
        )

    def __repr__(self) -> str:
        condition = (
            "not started" if not self._is_launched else f"pid {self.pid}, {'ended' if self._is_over else 'running'}"
        )
        return f"<{type(self).__name__} of {self._blueprint.template_name}, {condition}>"

    def __reduce__(self) -> Any:
        raise TypeError("a sandbox cannot be pickled or copied; its template, its config and its snapshot() can")

    # Requests

    def _execute_request(
        self, code: str | bytes, args: tuple[Any, ...], name: str | None, expression: bool = False
    ) -> ipc.Execute:
        name = os.fspath(name or ("eval" if expression else "script"))
        source = lua_source(code, name, expression=expression)
        if len(source) > (self._settings["message_limit"] or inf) and len(source) > ipc.READ_SIZE:
            raise ConversionError(
                f"{name}: the code is larger than message_limit ({self._settings['message_limit']} bytes)"
            )
        request = ipc.Execute(source, b"@" + os.fsencode(name), self._talk.packer().arguments(args), False)
        if not expression and not self._has_started_up:
            request.is_startup = self._has_started_up = True
        self._talk.errors.remember(name, source)
        return request

    def _opening(self) -> Job[None]:
        """The driver must end the sandbox if this raises."""
        request = None
        if self._script is not None:
            script = Script.read(self._script, self._config)
            request = self._execute_request(script.code, (), script.name)
        elif self._source is not None:
            request = self._execute_request(self._source, (), None)
        self._script = self._source = None
        if self._state_path is not None:
            self._state_file = StateFile(self._state_path)
        if launcher.is_running(self._settings["lua"]):
            self._launch()
        else:
            yield self._launch
        ready = yield Step(self._blueprint.start, (self._blueprint.extra_seconds, 0))
        self._walls = self._blueprint.walls_in_force(ready)
        if request is not None:
            with suppress(ConversionError):  # of what the script returned, which nobody asked for
                yield Step(request)
        if self._state_file is not None:
            yield from self._restoring_file(self._state_file)

    def _launch(self) -> None:
        self._child = launcher.launch(self._settings["lua"])
        self._is_launched = True

    def _running_once(self, code: str | bytes, args: tuple[Any, ...], output: IO[bytes] | None) -> Job[Any]:
        """For `run`: the result of `code`, with its output written out however it ends."""
        self._has_started_up = True
        request = self._execute_request(code, tuple(args), None)
        try:
            return (yield Step(request)).value
        except SandboxTerminated as error:
            if output is not None:
                output.write(error.output)
            raise
        finally:
            if (output is not None or self._settings["allow_write"]) and not self._is_over:
                data = yield from self._taking_output()
                if output is not None:
                    output.write(data)

    def _closing(self) -> Job[None]:
        if self._settings["allow_write"] and self.alive:
            yield from self._taking_output()  # which flushes the script's files
        if self._state_file is not None and self.alive:
            yield from self._saving()

    def _warming_up(self) -> Job[None]:
        """Take the page faults of a first call now, while nobody waits."""
        yield Step(ipc.Execute(b"local t = {...} return t", b"=warm", [1], False))

    def _taking_output(self) -> Job[bytes]:
        data: bytes = (yield Step(ipc.TakeOutput(), (0, self._settings["output_limit"] or ipc.MAX_FRAME))).data
        return data

    # State

    def _state_allowance(self) -> tuple[float, int]:
        memory_limit = self._settings["memory_limit"]
        return 10 + memory_limit / (1 << 20) if memory_limit else inf, stateformat.size_allowance(memory_limit)

    def _snapshotting(self) -> Job[bytes]:
        allowance = self._state_allowance()
        reply = yield Step(ipc.Capture(allowance[1]), allowance)
        self._log_notices("saving", reply.notices)
        return stateformat.seal(reply.data)

    def _restoring(self, data: bytes) -> Job[bool]:
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(f"state must be bytes, not {type(data).__name__}")
        if self._talk.depth:
            raise StateError("state cannot be restored from inside a host function")
        allowance = self._state_allowance()
        if len(data) > allowance[1] + stateformat.HEADER_SIZE:
            raise StateError(f"the state is larger than {allowance[1]} bytes, the allowance for this memory_limit")
        reply = yield Step(ipc.Restore(*stateformat.unseal(bytes(data))), (allowance[0], 0))
        self._log_notices("restoring", reply.notices)
        if not reply.versions_match:
            self._logger.warning("state was not restored: it was saved under another _PRESERVATION_VERSION")
        return bool(reply.versions_match)

    def _restoring_file(self, file: StateFile) -> Job[None]:
        data = yield functools.partial(file.read, self._state_allowance()[1] + stateformat.HEADER_SIZE)
        if data is None:
            return
        try:
            restored = yield from self._restoring(data)
        except (StateError, LuaError) as error:
            raise StateError(f"{file.path}: {error}") from None
        if not restored:
            yield functools.partial(file.write, data, ".previous")
            self._logger.warning("the former state is kept as %s.previous", file.path)

    def _saving(self) -> Job[None]:
        if self._state_file is None:
            raise StateError("this sandbox has no state_file to save to; snapshot() gives its state as bytes")
        data = yield from self._snapshotting()
        yield functools.partial(self._state_file.write, data)

    def _log_notices(self, doing: str, notices: list[bytes]) -> None:
        """Each once, since a daemon saves the same state again and again."""
        for notice in (notice[:1000] for notice in notices[:32]):
            if notice not in self._notices and len(self._notices) < _REMEMBERED_NOTICES:
                self._notices.add(notice)
                self._logger.warning("%s state: %s", doing, printable(notice))

    # Ends

    def _ended(self) -> SandboxTerminated:
        """The exception for one more use of a sandbox that is over."""
        if self._error is None:
            return SandboxTerminated("the sandbox is closed")
        error = copy.copy(self._error)
        error.index = None
        return error

    def _condemn(self, error: SandboxTerminated | None) -> None:
        """Settle why the sandbox ends, unless that is settled, and kill the child. Any thread may."""
        if not self._is_over:
            self._error, self._is_over = error, True
        if self._is_launched:
            self._child.kill()

    def _end(self, cause: BaseException | None) -> BaseException:
        """End the sandbox and free all that it holds. Returns what to raise in place of `cause`.

        The caller holds the child's lock.
        """
        is_ours = isinstance(cause, SandboxTerminated | launcher.ChildGone | launcher.Overdue)
        if self._is_launched and self._child.is_foreign:
            self._condemn(SandboxTerminated("the sandbox belongs to the process that started it, not to its fork"))
        if self._is_over or cause is None:
            is_ours = isinstance(cause, Exception)
            self._condemn(None)
        elif isinstance(cause, launcher.ChildGone):
            self._condemn(outcomes.death(self._child.reap(), self._settings))
        elif isinstance(cause, launcher.Overdue):
            self._condemn(self._talk.overdue())
        elif isinstance(cause, SandboxTerminated):
            self._condemn(copy.copy(cause))
        else:
            self._condemn(SandboxTerminated(f"the sandbox was killed because of {type(cause).__name__} in the host"))
        try:
            if self._is_launched:
                self._child.reap()
                self._child.close_pipes()
        finally:
            if self._state_file is not None:
                self._state_file.release()
        return self._ended() if is_ours or cause is None else cause


def stopped(reason: str | None) -> SandboxTerminated:
    return SandboxTerminated(f"the sandbox was stopped: {reason}" if reason else "the sandbox was stopped")
