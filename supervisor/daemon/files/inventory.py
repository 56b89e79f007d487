"""Sorts the files of a survey, for one plugin, into those that it has accounted for and those that are new."""

from msgspec.structs import replace

from supervisor.daemon.files import order
from supervisor.daemon.files.compression import MAGIC_SIZE
from supervisor.daemon.files.logfile import LogFile
from supervisor.daemon.files.pairing import Pairing
from supervisor.daemon.files.position import History, Place
from supervisor.daemon.files.survey import FollowedFile, Sibling


class Inventory:
    """`held` are the open files that are known to come from the place on, in order; `tails` are past ones."""

    def __init__(
        self, source: FollowedFile, place: Place, history: History, held: list[LogFile], tails: dict[int, LogFile]
    ) -> None:
        for file in (*held, *tails.values()):
            file.refresh()
        self.source, self.place, self.history, self._tails = source, place, history, tails
        self.live, self.siblings, self.changes = source.survey(place, [*held, *tails.values()])
        self.names = {each.file: each for each in _without_twins(self.siblings, history.past or ())}
        self.held = [file for file in held if file is not self.live]
        self.past, self.copies = Pairing(history.past or (), self.names), Pairing(history.copies, self.names)
        self.heirs: dict[LogFile, Sibling] = {}  # what deleted files that are still open were compressed or moved to
        self.passed_over: list[LogFile] = []  # new files that join the past unread
        files = [*self.held, *self.names, *filter(None, [self.live])]
        # The file in which the place was taken; and the same, if it holds the place still.
        self.inode = next((file for file in files if file.is_at(place) and file not in self.past.known), None)
        self.own = self.inode if self.inode and self.inode.holds(place) else None
        self._recognise()

    @property
    def has_past(self) -> bool:
        return self.history.past is not None

    def sibling(self, file: LogFile) -> Sibling | None:
        return self.heirs.get(file) or self.names.get(file)

    def new(self) -> list[LogFile]:
        """Those that have names, roughly oldest first."""
        taken = self.past.known | {each.file for each in self.heirs.values()}
        families = order.by_family(each for file, each in self.names.items() if file not in taken)
        return [each.file for family in families.values() for each in order.oldest_first(family, False)]

    def mere_copies(self) -> set[LogFile]:
        return {file for index, file in self.copies.files.items() if not self.copies.entries[index].is_rotated}

    def pass_over(self, file: LogFile) -> None:
        """For a file that comes before the place. If it is one that was read, and has grown since, that is read."""
        for index, entry in self.past.unpaired():
            if entry.serial is not None and (entry.offset or (file.kind and entry.seal is None)) and file.holds(entry):
                self.past.pair(index, file)
                return
        for index, entry in enumerate(self.copies.entries):
            was_empty = entry.is_blank and entry.seal is None
            if was_empty and self.copies.files.get(index, file if file.kind else None) is file:
                self.copies.files[index] = file
                self.past.add(file.start(-file.key[1]), file)  # it was no copy in the making, but had a writer
                return
        self.ignore(file, f"it comes before what was read of {self.source.path}")

    def ignore(self, file: LogFile, reason: str) -> None:
        self.passed_over.append(file)
        if self.has_past and not file.is_empty and file not in self.copies.known:
            self.source.say_once(f"{file.path} is not read: {reason}")

    def settled_past(self) -> tuple[tuple[Place, ...], dict[int, LogFile], list[Place]]:
        """The entries to keep; the files that were read, by serial; and those whose last lines are lost."""
        entries, behind, unfinished = [], {}, []
        for index, entry in enumerate(self.past.entries):
            file = self.past.files.get(index)
            if (serial := entry.serial) is not None:
                tail, size = self._tails.get(serial), entry.size if file else entry.offset
                if tail and tail not in self.names and tail.holds(entry):
                    file, size = tail, entry.size
                elif file and file.kind and (index in self.past.by_content or entry.size > entry.offset):
                    size = file.end.offset  # it is stored, so that the file need not be unpacked again
                if entry.size > max(size, entry.offset):
                    unfinished.append(entry)
                entry = replace(entry, size=size)
                if file and not file.is_opaque:
                    behind[serial] = file
            if file:
                entries.append(entry)
        earlier = (file.whole() for file in dict.fromkeys(self.passed_over) if file.status.st_size)
        return (*earlier, *entries), behind, unfinished

    def _recognise(self) -> None:
        past, live, place = self.past, self.live, self.place
        for index, file in list(past.files.items()):
            entry = past.entries[index]
            if not self.own and entry.seal is None and entry.offset < place.offset and file.holds(place):
                past.unpair(index)  # a new copy was written over it
        for index, entry in past.unpaired():
            was_read = entry.serial is not None and entry.offset and entry.birth is not None
            if was_read and live and live is not self.inode and live.is_at(entry) and live.holds(entry):
                past.pair(index, live)  # it was moved back
        self.held = [file for file in self.held if file not in past.known]
        self._find_heirs(is_exact=True)
        past.pair_by_content(self._unclaimed(), were_copied=not past.files and not self.inode)
        self._find_heirs(is_exact=False)
        self._find_grown()
        self.copies.pair_by_content(self._unclaimed(), were_copied=False)
        if not self.has_past and place.is_blank:
            past.known.update(file for file in self.names if file.key[1] == self.history.follows)
            self.passed_over += past.known

    def _unclaimed(self) -> list[LogFile]:
        return [file for file in self.new() if file is not self.own and file not in self.held]

    def _find_grown(self) -> None:
        """A file that was read may have got late lines, and then been compressed."""
        place = self.place
        for index, entry in self.past.unpaired():
            if entry.serial is None or entry.seal is not None or not entry.offset:
                continue
            files = self._unclaimed()
            if (file := next((file for file in files if file.kind and file.holds(entry)), None)) is None:
                continue
            if entry.offset <= place.offset and file.holds(place):  # it may as well be the place's own
                others = (other for other in (*files, self.own, self.live) if other and other is not file)
                if entry.offset < place.offset or not any(other.holds(place) for other in others):
                    continue
            self.past.pair(index, file)

    def _find_heirs(self, is_exact: bool) -> None:
        for index, entry in self.past.unpaired():
            tail = self._tails.get(entry.serial) if entry.serial is not None else None
            heir = self._heir_of(tail, is_exact) if tail else None
            if tail and heir and (tail.is_at(entry) or heir.is_at(entry)):
                self.past.pair(index, heir)
        for file in self.held:
            if file not in self.heirs and (heir := self._heir_of(file, is_exact)):
                self.heirs[file] = self.names[heir]

    def _heir_of(self, file: LogFile, is_exact: bool) -> LogFile | None:
        if file in self.names or file is self.live or (file.kind and not file.was_live):
            return None
        mere_copies = self.mere_copies()
        new = [other for other in self.new() if other not in mere_copies and not other.was_live]
        opaque = [other for other in new if other.is_opaque and self.names[other].name.is_of_a_rotation]
        found = [other for other in new if other is not self.own and file.begins_with(other)]
        if is_exact:
            same = [other for other in found if other.end == file.end and (other.kind or other not in self.held)]
            same += [other for other in new if file.is_empty and other.kind and other.is_empty]
            same += [other for other in opaque if other.mtime // 10**9 == file.mtime // 10**9]
            return min(same, key=lambda other: other.mtime != file.mtime, default=None)
        if any(other and other is not file and other.begins_with(file) for other in (*self.held, self.live, *new)):
            return None  # a longer copy took its place
        # The heir may be unfinished, or a writer may have gone on with the deleted file.
        packed = [other for other in found if other.kind]
        return max(packed, key=lambda other: other.end.offset) if packed else next(iter(opaque), None)


def _without_twins(siblings: list[Sibling], past: tuple[Place, ...]) -> list[Sibling]:
    """A file that is being compressed or unpacked is there twice, and only the earlier one is sure to be whole."""
    by_path, twins = {each.path: each.file for each in siblings}, set()
    sealed = {(entry.inode, entry.seal) for entry in past if entry.seal is not None}
    for sibling in siblings:
        packed, plain = sibling.file, by_path.get(sibling.name.plain)
        if plain is None or plain is packed or packed.was_live:
            continue
        if (packed.key[1], packed.seal) in sealed:
            if not plain.was_live and plain.mtime <= packed.mtime and packed.begins_with(plain):
                twins.add(plain)
        elif packed.status.st_size < MAGIC_SIZE or plain.head.startswith(packed.head):
            twins.add(packed)
    return [each for each in siblings if each.file not in twins]
