"""The five presets."""

from supervisor.templates.names import HARMLESS, MINIMAL, STANDARD_NAMES
from supervisor.templates.sets import Builtin
from supervisor.templates.template import Template, by_name, make_preset  # noqa: F401  (older pickles name by_name)


def _preset(
    name: str, parent: Template | None, keeps: set[str] | None = None, builtins: str = "", special: str = ""
) -> Template:
    template = Template(parent)
    if keeps is not None:
        template.keeps = keeps
    template.sets = {builtin: Builtin(builtin) for builtin in builtins.split()}
    template.special = Builtin(special) if special else None
    return make_preset(name, template)


_root = _preset("root", None, special="standard_library")
unprotected = _preset("unprotected", _root, STANDARD_NAMES)
restricted = _preset("restricted", unprotected, HARMLESS)
minimal = _preset("minimal", restricted, MINIMAL)
protected = _preset(
    "protected", restricted, builtins="require package load loadstring loadfile dofile getmetatable setmetatable"
)
plugin = _preset(
    "plugin",
    protected,
    {*protected.keeps, *protected.sets} - {"package"},
    builtins="collectgarbage module getfenv setfenv io",
    special="libraries_by_require",
)
