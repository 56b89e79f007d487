"""What a file's name says about whether, and when, it was rotated from the input."""

import re
from pathlib import Path
from typing import NamedTuple

_PACKED = re.compile(r"\.(gz|bz2|xz|lzma|zst|zstd|lz4|lz|lzo|zip|Z|br|sz|7z|gpg)$")
_DIGITS = re.compile(r"[0-9]+")
_YEAR_FIRST = (
    r"(19|20)\d\d[._-]?(0[1-9]|1[0-2])([._-]?[0-3]\d([._T -]?\d[\d._:T-]*)?Z?)?"  # perhaps with a time or a count
    r"|20\d\d[._-]W?[0-5]\d"  # a week
    r"|[12]\d{9}(\d{3}){0,3}"  # since 1970
)
_DATE = re.compile(rf"[._-]?({_YEAR_FIRST})", re.ASCII)
_HAS_DATE = re.compile(r"(?<!\d)20\d\d[._-]?[01]\d[._-]?[0-3]\d", re.ASCII)
_YEAR_LAST = re.compile(r"[._-]?[0-3]\d[._-]?[0-3]\d[._-]?20\d\d([._T-]\d[\d._:-]*)?", re.ASCII)
_SHORT_YEAR = re.compile(r"[._-][23]\d(0[1-9]|1[0-2])[0-3]\d", re.ASCII)  # or it is a process id
_WORD = re.compile("Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec|Mon|Tue|Wed|Thu|Fri|Sat|Sun")
_IN_WORDS = re.compile(rf"[._-][\d._:-]*(?:(?:{_WORD.pattern})[\d._:-]*)+", re.ASCII)
_TAI64N = re.compile(r"@([0-9a-f]{24})\.[su]")  # as svlogd, multilog and s6-log name their files
_NUMBER = re.compile(r"([._-])(\d+)", re.ASCII)
_ARCHIVE = re.compile(r"(\w+[._-])?(old|archive[ds]?|rotated|backups?)([._-]?logs?)?", re.IGNORECASE)


class Name(NamedTuple):
    plain: Path  # without the suffix of a compression
    family: tuple[Path, str]  # the folder, and the name without its digits: one scheme of rotation
    number: int | None = None
    date: tuple[int, ...] | None = None  # sorts in the order of time
    is_usual: bool = False  # logrotate gives such names, and programs that are still writing hardly do

    @property
    def is_of_a_rotation(self) -> bool:
        """As opposed to a backup's."""
        return self.is_usual or self.number is not None or self.date is not None


def may_be_rotated(name: str, original: str) -> bool:
    """Whether a file of this name deserves a look."""
    if name == original:
        return False
    stem, _, extension = original.rpartition(".")
    if name.startswith(original) or _is_dated_like(name, original) or _has_date_before(name, original):
        return True
    if stem and name.startswith(stem) and not name[len(stem) : len(stem) + 1].isalpha():
        return _PACKED.sub("", name).endswith(f".{extension}")
    return False


def dated_scheme(name: str) -> str | None:
    """What this name has in common with those of other days, if it has a date. It need not resemble the input's."""
    found = name_of(Path(name), ())
    return found.family[1] if found.date else None


def is_archive(folder: str) -> bool:
    return bool(_ARCHIVE.fullmatch(folder))


def name_of(path: Path, originals: tuple[str, ...]) -> Name:
    """`originals` are the names of the input: its own, and its target's if it is a link."""
    plain = _PACKED.sub("", path.name) or path.name
    name = Name(path.with_name(plain), (path.parent, _DIGITS.sub("#", plain)))
    digits = tuple(map(int, _DIGITS.findall(plain)))
    if stamp := _TAI64N.fullmatch(plain):
        return name._replace(family=(path.parent, "@#"), date=(int(stamp[1], 16),))
    for original in originals:
        if _has_date_before(plain, original):
            return name._replace(date=digits, is_usual=True)
        for label in _labels(plain, _PACKED.sub("", original)):
            if _DATE.fullmatch(label):
                return name._replace(date=digits, is_usual=True)
            if _YEAR_LAST.fullmatch(label):  # which of the others is the month, the name does not say
                return name._replace(is_usual=True)
            if _SHORT_YEAR.fullmatch(label):
                return name._replace(family=(path.parent, _DIGITS.sub("/#", plain)), date=digits)
            if _IN_WORDS.fullmatch(label):
                family = path.parent, _WORD.sub("/", name.family[1])
                return name._replace(family=family, is_usual=bool(re.search(r"20\d\d", label)))
            if found := _NUMBER.fullmatch(label):
                family = path.parent, _DIGITS.sub("/", plain)  # not that of a date in the same place
                return name._replace(family=family, number=int(found[2]), is_usual=found[1] == ".")
            if label == ".old":
                return name._replace(is_usual=True)
    if _HAS_DATE.search(plain):
        return name._replace(date=digits, is_usual=any(_is_dated_like(plain, original) for original in originals))
    return name


def _labels(name: str, original: str) -> list[str]:
    """What a rotation may have put after the original name, or before its extension."""
    stem, dot, extension = original.rpartition(".")
    labels = []
    if name.startswith(original):
        label = name[len(original) :]
        labels += [label, re.sub(r"(?<=\d)\.[a-z]\w*$", "", label)]
    if stem and name.startswith(stem) and name.endswith(dot + extension):
        labels.append(name[len(stem) : -len(dot + extension)])
    return labels


def _has_date_before(name: str, original: str) -> bool:
    plain = _PACKED.sub("", name)
    return plain.endswith(original) and bool(_DATE.fullmatch(plain.removesuffix(original).rstrip("._-")))


def _is_dated_like(name: str, original: str) -> bool:
    """For a link that is pointed at each day's file in turn."""
    undated, dates = _HAS_DATE.subn("#", original)
    return bool(dates) and _HAS_DATE.sub("#", _PACKED.sub("", name)) == undated
