"""Decides, for one plugin, which file holds its place and which files come after that.

A *generation* is what was written to the input between two rotations. It may be found at the path, renamed, copied,
compressed, deleted but still open, or in several of these ways at once.

1. Every rotated file is either in the plugin's *past*, which is stored with its position, or new. Content tells which.
2. The place lies in the oldest new file that holds the bytes before it. That the file at the path holds them too
   proves nothing, since it may have been truncated and begun again with the same header.
3. A file whose content is the start of the next is a *copy*, and is not read, unless it is known to be a generation.
4. Names give the order. Times decide only what neither content nor names can, and what a position without a past
   leaves open.
5. A new file that is not read, and is no copy, is named in the log.
"""

from dataclasses import dataclass, field
from itertools import pairwise

from msgspec.structs import replace

from supervisor.daemon.chunks import Position
from supervisor.daemon.files import order
from supervisor.daemon.files.inventory import Inventory
from supervisor.daemon.files.logfile import Handle, LogFile, Moved
from supervisor.daemon.files.position import History, Place, to_position
from supervisor.daemon.files.survey import FollowedFile, Sibling, decoded, encoded

_LONGEST_COPYTRUNCATE = 60 * 10**9  # ns from the copy to the last line that was read after it
_LOWEST_PORT = 80  # a file with a number from here on that merely looks like the input is another server's
_MOST_OPEN = 100  # of a backlog of rotated files
_RECENT = 3  # past files that are asked whether they began with the same header


@dataclass
class Generation:
    file: LogFile
    handle: Handle | None  # None if it may not be opened, or is far ahead
    sibling: Sibling | None  # its name; or if it was deleted, that of the file that took over its content
    start: Place
    copies: tuple[Place, ...]
    missing: list[str] = field(default_factory=list)  # files that should have come just before it

    @property
    def is_void(self) -> bool:
        """An empty file that was not seen at the path may be a copy that has only just been begun."""
        file = self.file
        if not self.start.is_blank or file.was_live:
            return False
        return not (file.status.st_size and (file.is_opaque or file.is_cut_short))


@dataclass
class Plan:
    changes: int  # it holds until `FollowedFile.changes` differs
    live: LogFile | None
    place: Place
    history: History  # without `current`, it holds only once the place is given up
    current: Generation | None  # None if no file holds the place
    ahead: list[Generation]
    is_lost: bool  # and lines after the place may have gone with it
    behind: dict[int, LogFile]  # the past files that were read, by serial
    unfinished: list[Place]  # past files that went before their last lines were read
    newest_copy: LogFile | None
    remnant: LogFile | None  # a compressed file that may come to hold the place, once it is written to its end


def origin(source: FollowedFile, is_from_oldest: bool = False) -> Position:
    """The beginning of the present file, with all rotated files in the past; or else of the oldest of those."""
    while True:
        try:
            live, siblings, changes = source.survey()
            files = sorted((each.file for each in siblings if not each.file.is_empty), key=lambda file: file.mtime)
            if is_from_oldest and files:
                live, files = min(files, key=lambda file: file.path), []
            place = live.start(0) if live else Place(0, 0, 0, 0, 0, serial=0)
            past = tuple(file.whole() for file in files)
            if source.changes() == changes:
                return to_position(place, History(past, input=encoded(source.path), target=encoded(source.target)))
        except Moved:
            continue


class Tracer:
    def __init__(self, found: Inventory, was_away: bool) -> None:
        """`was_away` says that there has been time for a file to come and go unseen."""
        self._found, self._was_away = found, was_away
        self._source, self._place, self._live, self._own = found.source, found.place, found.live, found.own
        self._copies: dict[LogFile, list[LogFile]] = {}  # by the file that they are copies of
        self._remnant: LogFile | None = None

    def plan(self) -> Plan:
        found = self._found
        everything = self._in_order()
        files = self._without_copies(everything)
        is_lost = self._may_be_another(files if found.inode else everything)
        holder = None if is_lost else self._holder(files)
        if holder:
            files = self._from(holder, files)
        else:
            files = self._after_the_loss(files)
            is_lost = is_lost or not (self._place.is_blank or self._was_copied())
        generations = [self._generation(file, index < _MOST_OPEN) for index, file in enumerate(files)]
        self._find_holes(generations)
        current = generations.pop(0) if holder else None
        place, copies = self._place, tuple(found.copies.entries[index] for index in found.copies.files)
        if current:
            place = replace(current.file.adopt(place), is_rotated=current.start.is_rotated, serial=place.serial or 0)
            copies = current.copies
            if current.file is not self._own and any(each.file.holds(place) for each in generations[:1]):
                place = replace(place, size=0)  # that may have been seen of the next file, which begins the same
        elif is_lost and not place.offset:
            copies = ()  # nothing of them has been read
        past, behind, unfinished = found.settled_past()
        paths = encoded(self._source.path), encoded(self._source.target), found.history.rotated_to
        history = History(past, copies, None, *paths)
        if self._source.changes() != found.changes or (holder and not holder.holds(self._place)):
            raise Moved
        watched = [file for file in found.names if file not in found.past.known and file not in files]
        newest = max(watched, key=lambda file: file.status.st_ctime_ns, default=None)
        return Plan(
            found.changes,
            self._live,
            place,
            history,
            current,
            generations,
            is_lost,
            behind,
            unfinished,
            newest,
            self._remnant,
        )

    # Their order

    def _rotated(self, new: list[LogFile]) -> set[LogFile]:
        """Those of the new files that are the input's. Where its own content has gone shows how it is rotated."""
        found = self._found
        own = {file for file in (*found.held, self._own, found.inode) if file and found.sibling(file)}
        if not self._place.is_blank and self._own in (None, self._live):
            named = [found.names[file] for file in new if (found.names[file].name.number or 0) < _LOWEST_PORT]
            usual = [each.file for each in named if each.name.is_usual]
            others = [] if self._live and self._live.holds(self._place) else [each.file for each in named]
            own.update(filter(None, [self._first_holder(usual) or self._first_holder(others)]))
        siblings = [each for file in own if (each := found.sibling(file))]
        proven = {each.name.family for each in siblings}
        if found.history.rotated_to:
            proven.add(self._source.name_of(decoded(found.history.rotated_to)).family)
        return order.rotated(list(found.names.values()), proven, {each.file for each in siblings})

    def _first_holder(self, files: list[LogFile]) -> LogFile | None:
        """Without a past, old files are among them, and only their times suggest which."""
        place = self._place
        if not self._found.has_past:
            recent = [file for file in files if file is self._own or file.mtime >= place.mtime]
            files = recent if self._own else [*recent, *reversed(files)]
        return next((file for file in files if file.holds(place)), None)

    def _in_order(self) -> list[LogFile]:
        found = self._found
        new = found.new()
        rotated, known = self._rotated(new), found.past.known
        for file in new:
            if file not in rotated:
                self._set_aside(file)
        certain = known - {found.past.files[index] for index in found.past.by_content}
        deleted = {each.file: file for file, each in found.heirs.items()}
        runs = [[file for file in found.held if not found.sibling(file)]]
        for family in order.by_family(each for file, each in found.names.items() if file in rotated).values():
            files = [each.file for each in order.oldest_first(family, self._is_rising(family))]
            last_known = max((index for index, file in enumerate(files) if file in certain), default=-1)
            run: list[LogFile] = []
            for index, file in enumerate(files):
                if file in known:
                    continue
                is_old = index < last_known and (file.mtime <= self._place.mtime or not found.has_past)
                is_new = file in deleted or file in found.held or any(not other.is_empty for other in run)
                if is_old and not (is_new or file.is_empty or self._is_proven_holder(file)):
                    found.pass_over(file)
                else:
                    run.append(deleted.get(file, file))
            runs.append(run)
        files = order.merged(runs, found.held)
        return [*files, self._live] if self._live and self._live not in known else files

    def _is_proven_holder(self, file: LogFile) -> bool:
        return file is self._own or (not self._own and not self._place.is_blank and file.holds(self._place))

    def _is_rising(self, family: list[Sibling]) -> bool:
        found = self._found
        if not found.has_past:
            return False
        own = found.sibling(self._own) if self._own else None
        older = [each for each in family if each.file in found.past.known]
        if not older and not found.past.unpaired():
            older = [each for each in family if each is own or self._is_proven_holder(each.file)]
        files = {each.file for each in older} | found.copies.known
        others = [each for each in family if each.file not in files and not each.file.is_empty]
        return order.is_rising(older, others, self._place.mtime)

    def _set_aside(self, file: LogFile) -> None:
        """For a file whose name is not a rotation's."""
        if whole := next((each for each in (self._own, self._live) if each and each.begins_with(file)), None):
            self._copies.setdefault(whole, []).append(file)  # it may yet be all that is left
            return
        self._found.ignore(file, f"its name is not one that {self._source.path} is rotated to")

    # Copies

    def _without_copies(self, files: list[LogFile]) -> list[LogFile]:
        if self._source.is_only_renamed:
            return files
        before: LogFile | None = None
        copies = set()
        filled = [file for file in files if not file.is_empty]
        for index, file in enumerate(filled):
            others = filled[index + 1 : index + 3]
            if file is not self._live and not self._found.sibling(file):  # deleted, perhaps for a longer copy
                others = filled[index + 1 :] + [other for other in filled[:index] if other not in copies]
            elif others and not file.begins_with(others[0]):
                others = others[:1]  # or else that one may be a copy in the making
            following = next((other for other in others if other.begins_with(file)), None)
            if following and not self._is_generation(file, before, following):
                self._copies.setdefault(following, []).extend([*self._copies.pop(file, ()), file])
                copies.add(file)
            else:
                before = file
        return [file for file in files if file not in copies]

    def _is_generation(self, file: LogFile, before: LogFile | None, following: LogFile) -> bool:
        """Whether there is proof of that, although the following file begins with all that it holds."""
        found = self._found
        sibling = found.sibling(file)
        if sibling is None or not sibling.name.is_of_a_rotation:
            return False
        if file.was_live or file is self._own:
            return True
        may_be_heir = file.kind and not before and not found.inode and file not in found.mere_copies()
        if may_be_heir and (self._place.is_rotated or following is self._live) and file.holds(self._place):
            return True  # it was renamed, and then compressed
        tail = file.end.tail
        if not tail.endswith(b"\n"):
            return False
        if following is self._live and following.mtime < file.mtime + (following.end == file.end):
            return False  # it has not been written to since it was copied
        # Likeness proves nothing if an earlier generation began with the same lines, or consists of such lines too.
        if before:
            last_line = tail[tail.rfind(b"\n", 0, -1) + 1 :]
            return before.begins_with(file) or (before.end.tail.endswith(last_line) and file.begins_with(before))
        recent = sorted(found.past.files.items())[-_RECENT:]
        return any(
            other.begins_with(file) and (found.past.entries[index].serial is not None or other.end != file.end)
            for index, other in recent
        )

    # The place

    def _holder(self, files: list[LogFile]) -> LogFile | None:
        place, own = self._place, self._own
        is_renamed = not self._found.has_past and own is not self._live
        if own in files and (place.is_rotated or is_renamed or self._source.is_only_renamed):
            return own
        if place.is_blank:
            if not self._found.has_past:
                files = [file for file in files if file is own or file.mtime > place.mtime or file is self._live]
            first = next((file for file in files if file is own or file is self._live or not file.is_empty), None)
            return first if first and not first.is_opaque else None
        return self._first_holder([file for file in files if not (place.is_rotated and file is self._live)])

    def _may_be_another(self, files: list[LogFile]) -> bool:
        """Whether any file would fit the place, which lies at a start or after a header, and its own may be gone."""
        found = self._found
        place, own = self._place, self._own
        if not found.has_past or not place.inode or not files or (own and own is not self._live):
            return False
        is_plain_and_new = not found.inode and not files[0].kind  # a file keeps its inode until it is compressed
        if place.is_blank and is_plain_and_new:
            return True
        if (first := next(filter(None, map(found.sibling, files)), None)) is None:
            return False
        for pairing in (found.past, found.copies):
            for index, file in pairing.files.items():
                is_kin = file in found.names and found.names[file].name.family == first.name.family
                if is_kin and not (index in pairing.by_content and files[0].begins_with(file)):
                    return False  # a rotation removes the oldest first, and this one is still there
        if not (is_plain_and_new or (self._was_away and (place.serial or found.past.unpaired()))):
            return False
        holders = (file for file in files if file.holds(place))
        return place.is_blank or bool(next(holders, None) and next(holders, None))

    def _from(self, holder: LogFile, files: list[LogFile]) -> list[LogFile]:
        found = self._found
        index, later = files.index(holder), []
        family = sibling.name.family if (sibling := found.sibling(holder)) else None
        for file in files[:index]:
            name = found.names[file].name if file in found.names else None
            is_ordered = name and name.family == family and (name.number is not None or name.date is not None)
            is_ordered = is_ordered and holder not in found.heirs  # its heir may be one that only looks the same
            if holder.begins_with(file):
                self._copies.setdefault(holder, []).append(file)
            elif holder is not self._live and (
                file in found.held or (found.has_past and not is_ordered and file.mtime >= self._place.mtime)
            ):
                later.append(file)
            elif file.is_empty and name:
                self._copies.setdefault(holder, []).append(file)
            elif name:
                found.pass_over(file)
        return [holder, *later, *files[index + 1 :]]

    def _after_the_loss(self, files: list[LogFile]) -> list[LogFile]:
        """The files to go on with if none holds the place."""
        found = self._found
        place = self._place
        later: list[LogFile] = []
        copies = found.copies.known if place.offset else set()
        for file in files:
            is_alike = place.offset and place.head and (place.fits_head(file.head) or len(file.head) < place.head[0])
            if file is not self._live and not later and is_alike and file.is_cut_short:
                self._remnant = file
                found.passed_over.append(file)
            elif file is self._live or (file in found.held and file not in copies):
                later.append(file)
            elif file not in copies:
                is_old = not found.has_past and file.mtime <= place.mtime
                (found.passed_over if is_old else later).append(file)
        if error := next((file.error for file in later if file.error), None):
            raise OSError(error.errno, error.strerror, error.filename)  # it may be there
        return later

    def _was_copied(self) -> bool:
        """Lines that are written between a copy and the truncation can be read, and then be in no file."""
        found = self._found
        place = self._place
        is_just_truncated = found.inode is not None and place.size <= place.offset
        return bool(place.offset) and any(
            found.copies.entries[index].is_rotated
            or (is_just_truncated and not file.is_empty and place.mtime - file.mtime < _LONGEST_COPYTRUNCATE)
            for index, file in found.copies.files.items()
        )

    # The result

    def _generation(self, file: LogFile, is_soon: bool) -> Generation:
        sibling = self._found.sibling(file)
        start = replace(file.start(None), is_rotated=bool(sibling and sibling.name.is_of_a_rotation))
        copies = [copy.whole() for copy in self._copies.get(file, ()) if copy in self._found.names]
        if sibling and sibling.file is not file:
            copies.append(replace(sibling.file.whole(), is_rotated=True))
        is_held = not file.error and (is_soon or file in self._found.held or file.was_live)
        return Generation(file, file.hold() if is_held else None, sibling, start, tuple(copies))

    def _find_holes(self, generations: list[Generation]) -> None:
        found = self._found
        families = order.by_family(found.siblings)
        numbers = {key: {each.name.number or 0 for each in family} for key, family in families.items()}
        last = self._source.name_of(decoded(found.history.rotated_to)) if found.history.rotated_to else None
        for older, newer in pairwise(generations):
            if (sibling := older.sibling) and (newer.sibling or newer.file is self._live):
                family = sibling.name.family
                lowest = last.number if last and last.family == family else None
                missing = order.missing_between(sibling, newer.sibling, numbers[family], lowest)
                before, _, after = sibling.name.plain.name.rpartition(str(sibling.name.number))
                newer.missing = [f"{before}{number}{after}" for number in missing]
