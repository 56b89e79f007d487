"""The whitelist of a template."""

from collections.abc import Iterable, Iterator, Mapping, MutableSet
from collections.abc import Set as AbstractSet
from typing import Any

from supervisor.errors import TemplateError

EVERYTHING = {"": True}  # as rules


def check_name(name: object) -> str:
    if not isinstance(name, str) or "" in name.split(".") or not name.isprintable():
        raise TemplateError(f"{name!r} is not a name such as 'print' or 'string.rep'")
    return name


def frozen_error() -> TemplateError:
    return TemplateError("a preset cannot be changed; derive a template from it with templates.new(preset)")


class Keeps(MutableSet[str]):
    """A set of dotted names, in which a name stands for all that is beneath it.

    It is held as rules, name to kept or dropped, of which the most specific decides. A table's entries need not be
    known to drop one of them. A rule for the empty name covers the whole env.
    """

    def __init__(self, names: Iterable[str] = ()) -> None:
        if isinstance(names, str):
            raise TemplateError(f"keeps must be a set of names, not the string {names!r}")
        self._frozen = False
        self._rules: dict[str, bool] = {}
        self._entries: dict[str, list[str]] = {}  # of the tables whose entries are known
        if isinstance(names, Keeps):
            self._rules.update(names._rules)
            self._entries.update(names._entries)
        else:
            for name in sorted(map(check_name, names)):
                if not self._covers(name):
                    self._rules[name] = True

    def __contains__(self, name: object) -> bool:
        """Whether all or part of `name` is kept."""
        return isinstance(name, str) and (self._covers(name) or any(self._rules[rule] for rule in self._beneath(name)))

    def __iter__(self) -> Iterator[str]:
        """A table that was split shows as those of its entries that are known, so a copy never holds more."""
        names: dict[str, None] = {}
        for name in (name for name, kept in self._rules.items() if kept and name):
            for part in [name] if self._is_whole(name) else self._entries.get(name, ()):
                if self._is_whole(part):
                    names[part] = None
        return iter(names)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __bool__(self) -> bool:
        return any(self._rules.values())

    def __repr__(self) -> str:
        dropped = sorted(name for name, kept in self._rules.items() if name and not kept)
        return f"Keeps({sorted(self)}{f' without {dropped}' if dropped else ''})"

    # The inherited operators would go through __iter__, and so forget what was dropped from a table kept whole.
    def __or__(self, names: AbstractSet[Any]) -> "Keeps":
        result = Keeps(self)
        result.update(names)
        return result

    def __sub__(self, names: AbstractSet[Any]) -> "Keeps":
        result = Keeps(self)
        result.difference_update(names)
        return result

    def __and__(self, names: AbstractSet[Any]) -> "Keeps":
        other, result = Keeps(names), Keeps()
        result._rules = {name: self._covers(name) and other._covers(name) for name in (*self._rules, *other._rules)}
        return result

    def __iand__(self, names: AbstractSet[Any]) -> "Keeps":
        self._check_open()
        self._rules = (self & names)._rules
        return self

    def add(self, name: str) -> None:
        self._decide(name, True)

    def discard(self, name: str) -> None:
        self._decide(name, False)

    def update(self, names: Iterable[str]) -> None:
        if isinstance(names, Keeps):
            self._check_open()
            self._rules = {name: self._covers(name) or names._covers(name) for name in (*self._rules, *names._rules)}
            return
        for name in names:
            self.add(name)

    def difference_update(self, names: Iterable[str]) -> None:
        for name in list(names):
            self.discard(name)

    def clear(self) -> None:
        self._check_open()
        self._rules.clear()

    def copy(self) -> "Keeps":
        return Keeps(self)

    def _decide(self, name: str, kept: bool) -> None:
        self._check_open()
        for rule in (check_name(name), *self._beneath(name)):
            self._rules.pop(rule, None)
        if self._covers(name) != kept:
            self._rules[name] = kept

    def _covers(self, name: str) -> bool:
        while name and name not in self._rules:
            name = name.rpartition(".")[0]
        return self._rules.get(name, False)

    def _is_whole(self, name: str) -> bool:
        return self._covers(name) and all(self._rules[rule] for rule in self._beneath(name))

    def _beneath(self, name: str) -> list[str]:
        prefix = name + "."
        return [rule for rule in self._rules if rule.startswith(prefix)]

    def _check_open(self) -> None:
        if self._frozen:
            raise frozen_error()


def rules_of(keeps: Keeps) -> Mapping[str, bool]:
    return keeps._rules


def everything() -> Keeps:
    keeps = Keeps()
    keeps._rules.update(EVERYTHING)
    return keeps


def inherited(kept: Keeps, sets: Mapping[str, Any]) -> Keeps:
    """All that a parent with these keeps and sets is known to give."""
    keeps = Keeps(kept)
    keeps.update(sets)
    for name, value in sets.items():
        if isinstance(value, dict):
            keeps._entries[name] = [f"{name}.{key}" for key in value if str(key).isidentifier()]
    return keeps


def freeze(keeps: Keeps) -> None:
    keeps._frozen = True
