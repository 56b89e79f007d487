"""`Template`: a pattern that its owner can change, until `pattern_of` reads it."""

from collections.abc import Iterable, Mapping, MutableMapping
from typing import Any

from supervisor.errors import TemplateError
from supervisor.templates import inprocess, keeps, shipping
from supervisor.templates.keeps import Keeps, frozen_error
from supervisor.templates.pattern import Layer, Pattern

# Older pickles look for these classes here.
from supervisor.templates.sets import Builtin, Lua, PerEnv, Sets, Special  # noqa: F401

PRESETS: dict[str, "Template"] = {}
_PATTERNS: dict[str | None, Pattern] = {}  # of those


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
                self._keeps = keeps.inherited(parent.keeps, parent.sets)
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
        return inprocess.create_env(pattern_of(self), lua)

    def __repr__(self) -> str:
        return f"<{self._description()}>"

    def __reduce__(self) -> tuple[Any, ...]:
        if self._preset:
            return by_name, (self._preset,)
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
        if self._inherits and keeps.rules_of(self._keeps) == keeps.EVERYTHING:
            return self._inherits._description()
        presets = [template._preset for template in self._chain() if template._preset]
        return f"this template (derived from {presets[-1]})" if presets else "this template"

    def _check_open(self) -> None:
        if self._preset:
            raise frozen_error()


def new(inherits: Template | None = None) -> Template:
    """A template that starts out giving the same env as `inherits`; without one, an empty table."""
    return Template(inherits)


def extend(inherits: Template) -> Template:
    """Like `new`, but it keeps all of the parent's env, the names that specials add too. For wrapping any template."""
    template = Template(inherits)
    template.keeps = keeps.everything()
    return template


def pattern_of(template: Template) -> Pattern:
    if not isinstance(template, Template):
        raise TemplateError(f"expected a template such as templates.restricted, not {template!r:.60}")
    if template._preset in _PATTERNS:
        return _PATTERNS[template._preset]
    layers = [Layer(one._preset, keeps.rules_of(one.keeps), one.sets, one.special) for one in template._chain()]
    return Pattern(layers, template._description())


def make_preset(name: str, template: Template) -> Template:
    """Nothing can change `template` from now on, and it pickles as its name."""
    template._preset, template._sets = name, Sets(template.sets, is_frozen=True)
    keeps.freeze(template.keeps)
    PRESETS[name], _PATTERNS[name] = template, pattern_of(template)
    return template


def by_name(name: str) -> Template:
    return PRESETS[name]


def _rebuild(inherits: Template | None, kept: Keeps, rest: bytes) -> Template:
    template = Template(inherits)
    template.keeps = kept
    template.sets, template.special = shipping.loads(rest)
    return template
