"""One plugin's view of the file backend. It reads the daemon's input, or else another plugin's journal."""

import dataclasses
import threading
from collections.abc import Callable

from msgspec.structs import replace

from supervisor.daemon.backend import HALTED_CONDITIONS, MOST_PATIENCE, Commit, Progress, Status
from supervisor.daemon.chunks import Chunk, Position
from supervisor.daemon.files.follow import Reader
from supervisor.daemon.files.journal import Follower, Journal
from supervisor.daemon.files.store import Store
from supervisor.daemon.files.survey import FollowedFile

NEVER = 1 << 63


class FileLane:
    def __init__(
        self,
        plugin: str,
        store: Store,
        source: FollowedFile,
        journals: Callable[[str], Journal],
        origin: Callable[[], Position],
        is_ending: Callable[[], bool],
    ) -> None:
        """`origin` is where a plugin begins that has never read the daemon's input."""
        self.bell = threading.Event()
        self.is_halted = self.is_removed = False
        self._plugin, self._store, self._source, self._journals = plugin, store, source, journals
        self._origin, self._is_ending = origin, is_ending
        self._reader: Reader | None = None
        self._settled: Reader | None = None  # while the plugin waits for the bell
        self._upstream: Journal | None = None  # which takes the place of the reader
        self._has_joined = False  # since it was last halted, when the journal may have let go of its lines
        stored = store.load(plugin)
        self._progress = stored[0] if stored else Progress(origin())  # as it is stored
        self._given = self._ahead = self.committed  # the position as the worker gave it; and in the journal
        self._changes: int | None = None  # of the source, when a paused plugin's reader was made

    @property
    def committed(self) -> Position:
        return self._progress.position

    def place_in_input(self) -> Position | None:
        """As committed; None unless it reads the daemon's input. Any thread may ask."""
        progress = self._progress
        return None if self.is_removed or progress.input else progress.position

    def load(self, source: str | None = None) -> tuple[Progress, bytes | None]:
        stored = self._store.load(self._plugin)
        progress, state = stored or (self._progress, None)
        former = progress.input
        if source is not None and source != former:
            progress = progress.reading(source, lambda: self._start_in(source))
            progress.parked = progress.parked if stored else {}
            self._reader = None
        if stored is None or progress.input != former:
            self._store.commit(self._plugin, Commit(progress, None, [], []))  # from now on it is owed every line
            if former:
                self._journals(former).follow(self._plugin, None)
        self._progress, self._given, self._ahead = replace(progress), progress.position, progress.position
        self._upstream = self._journals(progress.input) if progress.input else None
        if self._upstream:
            self._has_joined = False
            self._follow()
        elif self._reader is None:
            self._reader = Reader(self._source, self.committed)
        else:
            self._reader.rewind(self.committed)
        return replace(progress), state

    def read(self, line_limit: int) -> Chunk | None:
        self.is_halted, self._changes, self._settled = False, None, None
        if self._upstream:
            if not self._has_joined:  # not before it reads, since this may copy the whole output file
                self._upstream.join(self._plugin, self.committed["offset"])
                self._has_joined = True
                self._follow()
            lines = self._upstream.read(self._ahead["offset"], self._ahead["line"], line_limit)
            self._ahead = lines.after(lines.count) if lines else self._ahead
            return lines
        assert self._reader is not None
        chunk = self._reader.read(line_limit, self._is_ending())
        if chunk is None and (position := self._reader.advanced(self._given)) and position != self.committed:
            # A rotation that brought no line brings no commit, and yet the next start must know of it.
            self._progress = replace(self._progress, position=position)
            self._store.move(self._plugin, self._progress)
            self._reader.commit(position)
        return chunk

    def patience(self) -> float:
        self._settled = self._reader if self._reader and self._reader.is_settled() else None
        return MOST_PATIENCE if self._settled or self._upstream else 0

    def note_look(self, has_changed: bool) -> None:
        """The backend has looked at the daemon's input, for all plugins at once."""
        if has_changed and not self._upstream:
            self._settled = None
            self.bell.set()
        elif (reader := self._settled) and not self.bell.is_set():
            reader.note_calm()

    def is_input_private(self) -> bool:
        return self._upstream is not None and self._upstream.is_private

    def pause(self) -> bool:
        """A reader keeps every file open that it has yet to read, so it is replaced whenever one comes or goes."""
        self.is_halted, self._settled, self._has_joined = True, None, False
        if self._upstream or (changes := self._source.changes()) == self._changes:
            return False
        self._changes, self._reader = changes, Reader(self._source, self.committed, known_as=self._given)
        return True

    def lag(self, position: Position) -> int:
        if self._upstream:
            return max(0, int(self._upstream.end - position["offset"]))
        reader = self._reader
        return reader.lag(reader.advanced(position) or position) if reader else 0

    def unread(self) -> int:
        reader = self._reader
        return reader.lag() if reader else NEVER

    def commit(self, commit: Commit) -> None:
        given, reader = commit.progress.position, self._reader
        with self._journals(self._plugin).adding(commit.output, commit.progress.is_private) as written:
            progress = replace(commit.progress, position=(reader and reader.advanced(given)) or given, written=written)
            self._store.commit(self._plugin, dataclasses.replace(commit, progress=progress))
        self._progress, self._given = progress, given
        if reader is not None:
            reader.commit(progress.position)
        self._follow()

    def output_size(self) -> int:
        return self._store.output_size(self._plugin)

    def former_status(self) -> Status | None:
        return self._store.status(self._plugin)

    def report(self, status: Status) -> None:
        self._store.report(status)
        self.is_removed = status.condition == "removed"
        self._follow(status.condition in HALTED_CONDITIONS)

    def close(self) -> None:
        self._reader, self._settled, self.is_halted = None, None, True

    def _start_in(self, source: str) -> Position:
        return {"offset": self._journals(source).join(self._plugin), "line": 0} if source else self._origin()

    def _follow(self, is_halted: bool = False) -> None:
        if source := self._progress.input:
            self._journals(source).follow(self._plugin, Follower(self.committed["offset"], is_halted, self.bell))
