"""What supervision needs of the place where input comes from and commits go to: files and SQLite, or Redis."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import msgspec

from supervisor import StateError
from supervisor.daemon.chunks import Chunk, Position

MOST_PATIENCE = 20.0  # seconds after which an idle plugin reads, though nothing has told of new input


class StoreError(StateError):
    """Nothing more can be committed, so the daemon must stop."""


class LaneLost(Exception):
    """This worker may commit no more. Whoever has the partition starts again from the last commit."""


class Unreadable(Exception):
    """The input cannot be read just now, for the reason given. Nothing is lost: read again later."""


class Progress(msgspec.Struct):
    """What is committed with a plugin's state. It is stored as JSON, so fields may be added but not changed."""

    position: Position
    messages: int = 0
    failures: int = 0
    rejected: int = 0
    gaps: int = 0
    injected: int = 0
    payload: bytes = b""  # what add_to_payload had gathered
    stopped_version: str | None = None  # the version of the plugin that asked to stop
    finished_version: str | None = None  # the version whose final timer is the last thing that ran
    input: str = ""  # the plugin in whose output `position` is; "" for the daemon's own input
    parked: dict[str, Position] = {}  # where it left each input that it had before
    is_private: bool = False  # its output may hold what was read under a grant, now or ever
    written: int = 0  # bytes of output, on files; see files/journal.py

    def reading(self, source: str, start: Callable[[], Position]) -> "Progress":
        """With `source` as its input: where it left that, or else at the start."""
        parked = self.parked | {self.input: self.position}
        position = parked.pop(source, None) or start()
        return msgspec.structs.replace(self, position=position, input=source, parked=parked)


class Status(msgspec.Struct):
    """What `luasup status` shows."""

    plugin: str
    partition: int | None = None
    condition: str = "starting"
    messages: int = 0
    failures: int = 0
    rejected: int = 0
    gaps: int = 0
    injected: int = 0
    restarts: int = 0
    lag: int = 0
    peak_memory: int = 0
    peak_instructions: int = 0
    last_error: str | None = None


ACTIVE_CONDITIONS = ("starting", "running", "restarting", "waiting")  # true only while a daemon runs
HALTED_CONDITIONS = ("failed", "stopped", "removed", "paused")


@dataclass
class Commit:
    progress: Progress
    state: bytes | None  # None leaves the stored state as it is
    output: list[bytes]  # each a line, or several with line ends between them
    rejected: list[bytes]
    keep_former_state: bool = False


class Lane(Protocol):
    """One plugin's view of one partition. One thread uses it."""

    bell: threading.Event  # is set when there may be new input; the worker may set it too, and clears it

    def load(self, source: str | None = None) -> tuple[Progress, bytes | None]:
        """The last commit, or a start if there is none. Reading goes on from there.

        `source` is a `Progress.input` to change to.
        """

    def read(self, line_limit: int) -> Chunk | None:
        """The next entries, or None if there are none for now. May raise Unreadable."""

    def patience(self) -> float:
        """After a read that found nothing: how long to wait for the bell. 0 if it cannot be relied on just now."""

    def is_input_private(self) -> bool:
        """See `Progress.is_private`. The answer covers all that has been read."""

    def pause(self) -> bool:
        """Called again and again while all is committed and no more is wanted, so that no input is held for it.

        Returns whether reading has gone back to the last commit. The next `read` ends the pause.
        """

    def lag(self, position: Position) -> int:
        """Bytes or entries that are yet to be read."""

    def commit(self, commit: Commit) -> None:
        """All of it or none of it."""

    def output_size(self) -> int:
        """The bytes that the plugin's output and rejections take now."""

    def former_status(self) -> Status | None: ...

    def report(self, status: Status) -> None: ...

    def close(self) -> None: ...


class Backend(Protocol):
    is_partitioned: bool
    pulse_seconds: float  # between two calls of `pulse`

    def is_ending(self) -> bool:
        """Whether the input is complete, so that finding nothing more to read means the end."""

    def pulse(self) -> object:
        """Is asked very often. When it changes, `assignments` is called at once; and else within a second."""

    def assignments(self) -> dict[int, str]:
        """The partitions to work on now, each with a token that changes if it was lost and won again.

        It also rings the bells of lanes that have new input.
        """

    def release(self, partition: int, is_done: bool) -> None:
        """Called once no worker is left on a partition that is no longer assigned, or is drained."""

    def is_done(self) -> bool:
        """Whether every partition has been released as done."""

    def plugins_on(self, partition: int) -> list[str]:
        """The plugins that have a status on an assigned partition; removed ones may be left out. It does not wait."""

    def lane(self, plugin: str, partition: int, token: str, hurry: threading.Event) -> Lane:
        """Once `hurry` is set, the lane gives up with LaneLost where it would have waited."""

    def close(self) -> None: ...
