"""Carries one plugin through the input's files, as `lineage` lays them out.

1. Lines are handed out only if, after they were read, their file still held what came before them and no file had come
   or gone. Otherwise the plan is made anew. So a poll costs a few system calls, however many rotated files there are.
2. Each position that is handed out is enough to go on from, with no line and no gap repeated.
3. A file is left only once a later one has data, and is watched for late lines after that.
4. The files from the last commit on stay open, so that deleting it takes nothing from a plugin that is running.
5. A rotation takes several steps, so a gap is reported only once the files have looked the same for a moment.
"""

import time
from collections import deque
from collections.abc import Hashable
from itertools import pairwise
from math import inf

from msgspec.structs import replace

from supervisor.daemon.backend import Unreadable
from supervisor.daemon.chunks import Position
from supervisor.daemon.files.cursor import Cursor, Lines, with_past
from supervisor.daemon.files.inventory import Inventory
from supervisor.daemon.files.lineage import Generation, Plan, Tracer
from supervisor.daemon.files.logfile import Handle, LogFile, Moved, version_of
from supervisor.daemon.files.position import SPAN, Place, history_of, place_of, to_position
from supervisor.daemon.files.survey import FollowedFile, Visit, encoded
from supervisor.daemon.files.tails import Tail, Tails
from supervisor.data.text import printable

_SETTLE_SECONDS = 0.5
_LONG_FACTOR = 10  # a compressed file may stand unfinished for so many times as long
_AWAY_SECONDS = 1  # without a look at the files, in which one could come and go
_MOST_ATTEMPTS = 10  # in one read, while files keep moving


class _Unsettled(Exception):
    """What looks like a loss may be a rotation that is under way."""


class Reader:
    def __init__(self, source: FollowedFile, position: Position, known_as: Position | None = None) -> None:
        """`known_as` is an earlier description of the same position, by which `advanced` will be asked for it."""
        self._source = source
        self._visit = source.visit
        self._tails = Tails()
        self._ahead: deque[Generation] = deque()
        self._current: Generation | None = None
        self._cursor: Cursor | None = None
        self._kept: list[tuple[int, Visit]] = []  # files that were left since the last commit, by serial
        self._holes: dict[tuple[Hashable, Hashable], str | None] = {}  # between the files of the plan
        self._next_start: Place | None = None  # of the file at the path, while that is still ahead
        self._looked_at = -inf
        self._doubts: dict[Hashable, float] = {}  # and since when
        self._copy: Handle | None = None
        self._copy_version: tuple[int, ...] = ()
        self._held = [self._visit] if self._visit.file and self._visit.file.is_at(place_of(position)) else []
        self.rewind(position)
        self._first = known_as or position

    def rewind(self, position: Position) -> None:
        """Go on from the last commit."""
        self._place, self._history = place_of(position), history_of(position)
        self._source.recall(self._history)
        serial = self._place.serial or 0
        self._held = [visit for number, visit in self._kept if number >= serial] + self._holdings()
        self._tails = Tails((number, tail) for number, tail in self._tails.items() if number < serial)
        self._kept, self._current, self._cursor, self._ahead = [], None, None, deque()
        self._gaps: list[str] = []
        self._first = position
        self._last: Lines | None = None
        self._plan: Plan | None = None
        try:
            self._trace()
        except (Moved, OSError):
            self._plan = None  # the first read tries again, and says what is wrong

    def advanced(self, position: Position) -> Position | None:
        """If nothing has been handed out since `position`, the same place with all that has been learnt since."""
        last = self._last.after(self._last.count) if self._last else self._first
        return None if self._gaps or position != last else to_position(self._place, self._history)

    def commit(self, position: Position) -> None:
        self._kept = [(serial, visit) for serial, visit in self._kept if serial >= position.get("serial", 0)]

    def is_settled(self) -> bool:
        """After a read that found nothing: whether the next will find the same, unless a file changes."""
        has_half_a_line = any(tail.cursor.has_half_a_line for tail in self._tails.values())
        return bool(self._plan and self._cursor and not self._doubts and not has_half_a_line)

    def note_calm(self) -> None:
        """No file has changed since it was settled, which is as good as a look of its own. Any thread may say so."""
        self._looked_at = time.monotonic()

    def lag(self, position: Position | None = None) -> int:
        """From `position`, or from what has been handed out. Any thread may ask."""
        cursor, place, visit = self._cursor, self._place, self._visit.next
        files = {each.file for each in list(self._ahead)}
        while visit and visit.file:
            files.add(visit.file)
            visit = visit.next
        total = sum(file.refresh().st_size for file in files)
        total += sum(tail.cursor.bytes_after(tail.cursor.scanned) for tail in list(self._tails.values()))
        offset = place.offset
        if position:
            offset = position["offset"] if position.get("serial", 0) == place.serial else 0
        return total + (cursor.bytes_after(offset) if cursor else 0)

    def read(self, line_limit: int, is_ending: bool) -> Lines | None:
        attempts = 0
        while True:
            try:
                chunk = self._read(line_limit or 1 << 62, is_ending)
                self._last = chunk or self._last
                self._doubts.clear()
                return chunk
            except Moved:
                self._plan, attempts = None, attempts + 1
                if attempts < _MOST_ATTEMPTS:
                    continue
                if self._has_lasted("moving", _LONG_FACTOR):
                    raise Unreadable(printable(f"{self._source.path}: its files keep changing")) from None
            except _Unsettled:
                self._plan = None
            except OSError as error:
                self._plan = None
                name = error.filename or self._source.path
                raise Unreadable(printable(f"{name}: {error.strerror}")) from None
            if not is_ending:
                return None
            time.sleep(0.05)  # None would mean that all has been read

    def _read(self, line_limit: int, is_ending: bool) -> Lines | None:
        while True:
            plan = self._plan or self._trace()
            cursor = self._cursor
            is_last = cursor is not None and is_ending and not self._is_followed()
            chunk = cursor.peek(line_limit, is_last) if cursor else None
            if self._is_outdated(plan, chunk):
                plan = self._trace()
                if self._cursor is not cursor:
                    continue
            if cursor:
                self._looked_at = time.monotonic()
            if self._gaps:
                gap, self._gaps = printable("; ".join(self._gaps)), []
                return Lines.of_gap(self._place, self._history, gap)
            if cursor and (late := self._read_tails(line_limit, bool(chunk or self._ahead), is_ending)):
                return late
            if cursor and any(tail.is_holding_up for tail in self._tails.values()):
                return None
            if cursor and chunk:
                cursor.take(chunk)
                chunk.belongs_to(self._history, None)
                self._place = cursor.place
                return chunk
            if not (self._end_file(plan, cursor, is_ending) if cursor else self._give_up_place(plan)):
                if error := self._source.error:
                    self._settle(error.errno)  # a new file is made first, and then handed over
                    raise OSError(error.errno, error.strerror, self._source.path)
                return None

    def _read_tails(self, line_limit: int, is_wanted: bool, is_ending: bool) -> Lines | None:
        for tail in self._tails.values():
            if chunk := tail.peek(line_limit, is_wanted, is_ending):
                tail.cursor.take(chunk)
                chunk.belongs_to(self._history, self._place)
                self._history = with_past(self._history, tail.cursor.place)
                return chunk
        self._tails.prune()
        return None

    # The plan

    def _holdings(self) -> list[Visit]:
        generations = [self._current, *self._ahead] if self._current else self._ahead
        return self._held + [Visit(each.file, each.handle) for each in generations if each.handle and not each.is_void]

    def _is_outdated(self, plan: Plan, chunk: Lines | None) -> bool:
        if self._source.changes() != plan.changes:
            return True
        if not self._cursor or (live := self._cursor.file) is not plan.live:
            return False
        if chunk and self._place.offset <= SPAN:
            return True  # it may be no more than a header, and an old copy can be written over without a new name
        if (copy := plan.newest_copy) is None or copy.error:
            return False
        if version_of(copy.refresh()) != self._copy_version:
            return True
        return chunk is not None and copy.end.offset > self._place.offset and not live.begins_with(copy)

    def _trace(self) -> Plan:
        self._plan = None
        self._source.look()
        self._held = self._holdings()
        self._current, self._ahead = None, deque()
        while self._visit.next:
            self._visit = self._visit.next
            self._held.append(Visit(self._visit.file, self._visit.handle))
        held = list(dict.fromkeys(visit.file for visit in self._held if visit.file))
        was_away = time.monotonic() > self._looked_at + _AWAY_SECONDS
        plan = Tracer(Inventory(self._source, self._place, self._history, held, self._tails.files()), was_away).plan()
        tails = self._tails.renewed(plan.behind, plan.history.past or ())
        cursor, copy = self._cursor, plan.newest_copy
        if plan.current is None:
            cursor = None
        elif cursor is None or cursor.is_void or cursor.file is not plan.current.file:
            cursor = Cursor(plan.current.file, plan.place)
        self._copy = copy.hold() if copy and not copy.error else None
        self._copy_version = version_of(copy.status) if copy else ()
        if cursor:
            cursor.place = plan.place
            self._place = plan.place
            self._adopt(plan)
        self._plan, self._cursor, self._tails = plan, cursor, tails
        self._held, self._current, self._ahead = [], plan.current, deque(plan.ahead)
        self._looked_at = -inf if plan.is_lost and was_away else time.monotonic()
        self._note_holes(plan, held, was_away)
        return plan

    def _adopt(self, plan: Plan) -> None:
        self._history = plan.history
        for place in plan.unfinished:
            self._gaps.append(f"a rotated file was removed, and what followed its line {place.line} is lost")

    def _note_holes(self, plan: Plan, held: list[LogFile], was_away: bool) -> None:
        """What is missing between two files is decided when they are first seen side by side."""
        holes: dict[tuple[Hashable, Hashable], str | None] = {}
        after = {key: hole for (key, _), hole in self._holes.items()}
        for older, newer in pairwise(filter(None, (plan.current, *plan.ahead))):
            pair = older.file.key, newer.file.key
            hole = f"{', '.join(newer.missing)} went before it was read" if newer.missing else None
            if was_away and not older.sibling and not newer.file.was_live and newer.file not in held:
                start = self._next_start
                if not (start and newer.file.holds(start) and not older.file.holds(start)):
                    hole = f"the files before {newer.file.path.name} were removed, and some may not have been read"
            was_whole = pair in self._holes and self._holes[pair] is None
            holes[pair] = None if was_whole else hole or (None if older.sibling else after.get(pair[0]))
        self._holes = holes
        self._next_start = plan.ahead[-1].start if plan.ahead else None

    def _settle(self, doubt: Hashable, factor: int = 1) -> None:
        if not self._has_lasted(doubt, factor):
            raise _Unsettled

    def _has_lasted(self, doubt: Hashable, factor: int) -> bool:
        now = time.monotonic()
        return now >= self._doubts.setdefault(doubt, now) + _SETTLE_SECONDS * factor

    # From one file to the next

    def _is_followed(self) -> bool:
        """Whether the next file has data, or is itself rotated, which shows that a writer has moved on."""
        return len(self._ahead) > 1 or bool(self._ahead and self._ahead[0].file.refresh().st_size)

    def _end_file(self, plan: Plan, cursor: Cursor, is_ending: bool) -> bool:
        """With all its whole lines read. Returns whether anything came of it."""
        file, place, is_followed = cursor.file, self._place, self._is_followed()
        if cursor.damage and not place.is_damaged and (is_followed or is_ending or cursor.is_broken):
            is_final = cursor.is_broken or (is_ending and file is plan.live)
            self._settle(("packing", file.key, file.status.st_size), 1 if is_final else _LONG_FACTOR)
            self._gaps.append(f"{file.path.name} cannot be read past line {place.line}: {cursor.damage}")
            self._place = cursor.place = replace(place, is_damaged=True, size=0)
            return True
        if cursor.scanned < place.size and not cursor.damage:
            self._settle(("shorter", file.key, file.status.st_size if file is not plan.live else 0))
            self._gaps.append(f"the input was cut short, and what followed line {place.line} is lost")
            self._place = cursor.place = replace(place, size=0)
            return True
        is_deleted = self._current is not None and self._current.sibling is None and file is not plan.live
        if not self._ahead or not (is_followed or is_deleted):  # after a restart, a deleted file would be a gap
            return False
        following = self._ahead[0].file
        if following is plan.live and not place.is_rotated and (following.is_empty or file.begins_with(following)):
            self._settle(("refilled", following.status.st_size))  # it may be on its way to a longer copy
        return self._go_on(plan, None)

    def _give_up_place(self, plan: Plan) -> bool:
        if not self._ahead:
            if not self._source.error:
                self._source.say_once(f"{self._source.path} is not there, and no rotated file holds what was read last")
            return False
        if self._source.error:
            return False
        place, live = self._place, plan.live
        is_refilling = live and live.status.st_size < place.offset and place.fits_head(live.head)
        sizes = [each.file.status.st_size for each in self._ahead if each.file is not live or is_refilling]
        if plan.remnant:
            self._settle(("packing", plan.remnant.status.st_size), _LONG_FACTOR)
        if plan.is_lost:
            self._settle(("lost", *sizes))
        lost = f"the input was truncated, replaced or removed, and whatever followed line {place.line} is lost"
        return self._go_on(plan, lost if plan.is_lost and not self._ahead[0].file.is_opaque else None)

    def _go_on(self, plan: Plan, gap: str | None) -> bool:
        """To the start of the next file that can be read, in one step with the gaps on the way there."""
        gaps = [gap] if gap else []
        skipped: list[Place] = []
        empty: list[Place] = []
        former = self._current.file if self._current else None
        for generation in self._ahead:
            file = generation.file
            if hole := self._holes.get((former and former.key, file.key)):
                self._settle(hole)
                gaps.append(hole)
            former = file
            if generation.is_void:
                if file.refresh().st_size and not file.kind:
                    raise Moved
                (skipped if file.kind else empty).append(file.adopt(generation.start))
                continue
            if error := file.error:
                self._settle(error.errno)
                raise OSError(error.errno, error.strerror, file.path)
            if not file.is_opaque:
                break
            if file is plan.live:
                raise OSError(0, f"it is compressed with {file.kind}, which cannot be unpacked here", file.path)
            gaps.append(f"{file.path.name} is compressed with {file.kind}, which cannot be unpacked here")
            skipped.append(file.whole())
        else:
            return False
        serial = self._place.serial or 0
        cursor = Cursor(file, replace(file.adopt(generation.start), serial=serial + 1))
        if plan.current is None:
            self._adopt(plan)
        left, rotated_to = self._leave(serial, generation.file is plan.live)
        past = (*(self._history.past or ()), *left, *skipped)
        self._history = replace(
            self._history, past=past, copies=(*empty[-1:], *generation.copies), rotated_to=rotated_to
        )
        self._place, self._cursor, self._current = cursor.place, cursor, generation
        while self._ahead.popleft() is not generation:
            pass
        self._gaps, self._looked_at = self._gaps + gaps, time.monotonic()
        if plan.current is None or file is plan.live:
            self._plan = None
        return True

    def _leave(self, serial: int, is_newest: bool) -> tuple[list[Place], str | None]:
        """What the past gains by the file that was being read, and the latest rotated name."""
        current, cursor = self._current, self._cursor
        copies = [copy for copy in self._history.copies if not copy.is_blank or copy.seal is not None]
        if current is None or cursor is None:
            return copies, self._history.rotated_to
        named = current.sibling.file if current.sibling else current.file
        entry = named.adopt(replace(self._place, size=cursor.scanned if cursor.has_half_a_line else 0))
        cursor.place, self._tails[serial] = entry, Tail(cursor)
        if current.handle:
            self._kept.append((serial, Visit(current.file, current.handle)))
        is_named = current.sibling and (is_newest or current.sibling.name.number is None)
        rotated_to = encoded(current.sibling.path) if current.sibling and is_named else self._history.rotated_to
        return [*(copy for copy in copies if not named.is_at(copy)), entry], rotated_to
