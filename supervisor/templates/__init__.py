"""Templates: patterns for the table of globals that a script sees."""

from supervisor.templates.inprocess import attach
from supervisor.templates.presets import minimal, plugin, protected, restricted, unprotected
from supervisor.templates.template import Lua, Template, extend, new, per_env

__all__ = [
    "Lua",
    "Template",
    "attach",
    "extend",
    "minimal",
    "new",
    "per_env",
    "plugin",
    "protected",
    "restricted",
    "unprotected",
]
