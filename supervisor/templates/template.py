"""`Template`, and the kinds of value that its `sets` can hold."""

from collections.abc import Callable, Iterable, Iterator, Mapping, MutableMapping
from typing import Any

from supervisor.errors import TemplateError
from supervisor.templates.keeps import Keeps, check_name, frozen_error


class Lua:
    """A trusted Lua expression. Its globals are a private copy of the whole standard library."""

    def __init__(self, source: str | bytes) -> None:
        if not isinstance(source, str | bytes):
            raise TemplateError(f"Lua() takes source text, not {type(source).__name__}")
        self.source = source

    def __repr__(self) -> str:
        return f"Lua({self.source!r})"


class PerEnv:
    def __init__(self, function: Lua | Callable[[], Any]) -> None:
        self.function = function


class Builtin:
    """A value, or the root's special, that builtins.lua makes for each env."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __repr__(self) -> str:
        return f"<builtin {self.name}>"


def per_env(f: Lua | Callable[[], Any]) -> PerEnv:
    """A value made anew for each env, by a `Lua` function of the env or a Python callable without arguments."""
    if not isinstance(f, Lua) and not callable(f):
        raise TemplateError(f"per_env() takes Lua(...) or a callable, not {type(f).__name__}")
    return PerEnv(f)


class Sets(MutableMapping[str, Any]):
    """Dotted names, and the values that a template puts there."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        if not isinstance(values, Mapping):
            raise TemplateError(f"sets must be a mapping of names to values, not {type(values).__name__}")
        self._frozen = False
        self._values = {check_name(name): value for name, value in values.items()}

    def __getitem__(self, name: str) -> Any:
        return self._values[name]

    def __setitem__(self, name: str, value: Any) -> None:
        if self._frozen:
            raise frozen_error()
        self._values[check_name(name)] = value

    def __delitem__(self, name: str) -> None:
        if self._frozen:
            raise frozen_error()
        del self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)

    def clear(self) -> None:
        if self._frozen:
            raise frozen_error()
        self._values.clear()


Special = Lua | Builtin | Callable[[Any], object] | None


class Template:
    """The pattern for an env: its parent's env, cut down to `keeps`, plus `sets`, then changed by `special`."""

    __slots__ = ("_blank", "_inherits", "_keeps", "_preset", "_sets", "_special")

    def __init__(self, inherits: "Template | None" = None) -> None:
        self._preset: str | None = None
        self._inherits: Template | None = None
        self._keeps = Keeps()
        self._sets = Sets({})
        self._special: Special = None
        self._blank = True
        self.inherits = inherits

    @property
    def inherits(self) -> "Template | None":
        return self._inherits

    @inherits.setter
    def inherits(self, parent: "Template | None") -> None:
        self._check_open()
        if parent is not None:
            if not isinstance(parent, Template):
                raise TemplateError(f"only a template can be a parent, not a {type(parent).__name__}")
            if self in parent._chain():
                raise TemplateError("a template cannot inherit from itself: that would be a cycle")
            if self._blank and not self._keeps:
                self._keeps = Keeps(parent.keeps)
                self._keeps.update(parent.sets)
                for name, value in parent.sets.items():
                    if isinstance(value, dict):
                        self._keeps._entries[name] = [f"{name}.{key}" for key in value if str(key).isidentifier()]
            self._blank = False
        self._inherits = parent

    @property
    def keeps(self) -> Keeps:
        return self._keeps

    @keeps.setter
    def keeps(self, names: Iterable[str]) -> None:
        self._check_open()
        self._keeps, self._blank = Keeps(names), False

    @property
    def sets(self) -> MutableMapping[str, Any]:
        return self._sets

    @sets.setter
    def sets(self, values: Mapping[str, Any]) -> None:
        self._check_open()
        self._sets = Sets(values)

    @property
    def special(self) -> Special:
        return self._special

    @special.setter
    def special(self, special: Special) -> None:
        self._check_open()
        if not (special is None or isinstance(special, Lua | Builtin) or callable(special)):
            raise TemplateError(f"special must be Lua(...), a callable or None, not {type(special).__name__}")
        self._special = special

    def create_env(self, lua: Any) -> Any:
        """Build an env in `lua`, a lupa runtime of any engine, and return it as a plain table."""
        from supervisor.templates.inprocess import create_env

        return create_env(self, lua)

    def __repr__(self) -> str:
        return f"<{self._description()}>"

    def __reduce__(self) -> tuple[Any, ...]:
        from supervisor.templates import presets, shipping

        if self._preset:
            return presets.by_name, (self._preset,)
        return _rebuild, (self._inherits, self._keeps, shipping.dumps((self._sets, self._special), "the template"))

    def _chain(self) -> list["Template"]:
        """This template and its ancestors, the oldest first."""
        chain = [self]
        while (parent := chain[-1]._inherits) is not None:
            chain.append(parent)
        return chain[::-1]

    def _description(self) -> str:
        if self._preset:
            return f"the {self._preset} template"
        if self._inherits and self._keeps._rules == {"": True}:  # it leaves nothing out
            return self._inherits._description()
        presets = [template._preset for template in self._chain() if template._preset]
        return f"this template (derived from {presets[-1]})" if presets else "this template"

    def _freeze(self, name: str) -> "Template":
        self._preset = name
        self._keeps._frozen = self._sets._frozen = True
        return self

    def _check_open(self) -> None:
        if self._preset:
            raise frozen_error()


def new(inherits: Template | None = None) -> Template:
    """A template that starts out giving the same env as `inherits`; without one, an empty table."""
    return Template(inherits)


def extend(inherits: Template) -> Template:
    """Like `new`, but it keeps all of the parent's env, the names that specials add too. For wrapping any template."""
    template = Template(inherits)
    template.keeps = ()
    template.keeps._rules[""] = True
    return template


def _rebuild(inherits: Template | None, keeps: Keeps, rest: bytes) -> Template:
    from supervisor.templates import shipping

    template = Template(inherits)
    template.keeps = keeps
    template.sets, template.special = shipping.loads(rest)
    return template
