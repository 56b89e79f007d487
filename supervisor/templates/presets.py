"""The six presets."""

from supervisor.templates.names import HARMLESS, MINIMAL, STANDARD_NAMES
from supervisor.templates.sets import Builtin
from supervisor.templates.template import Template, by_name, make_preset  # noqa: F401  (older pickles name by_name)


def _preset(
    name: str, parent: Template | None, keeps: set[str] | None = None, builtins: str = "", special: str = ""
) -> Template:
    """Each of `builtins` is a name that builtins.lua has too, or else `name=its name there`."""
    template = Template(parent)
    if keeps is not None:
        template.keeps = keeps
    template.sets = {entry.partition("=")[0]: Builtin(entry.rpartition("=")[2]) for entry in builtins.split()}
    template.special = Builtin(special) if special else None
    return make_preset(name, template)


_root = _preset("root", None, special="standard_library")
unprotected = _preset("unprotected", _root, STANDARD_NAMES)
restricted = _preset("restricted", unprotected, HARMLESS)
minimal = _preset("minimal", restricted, MINIMAL)
protected = _preset(
    "protected", restricted, builtins="require package load loadstring loadfile dofile getmetatable setmetatable"
)
standard = _preset(
    "standard",
    protected,
    builtins="""getmetatable=any_getmetatable package=searching_package os.getenv=getenv io=buffered_io debug
        getfenv setfenv""",
)
plugin = _preset(
    "plugin",
    protected,
    {*protected.keeps, *protected.sets} - {"package"},
    builtins="getmetatable=any_getmetatable collectgarbage module getfenv setfenv io",
    special="libraries_by_require",
)
