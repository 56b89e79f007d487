"""Templates: patterns for the table of globals that a script sees.

Templates are trusted, and the scripts in their envs are not. The host turns a template into a plan of plain data, which
the builder carries out in a child. This folder also works alone, in a user's own lupa runtime.
"""

from supervisor.templates.inprocess import attach
from supervisor.templates.presets import minimal, plugin, protected, restricted, standard, unprotected
from supervisor.templates.sets import Lua, per_env
from supervisor.templates.template import Template, extend, new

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
    "standard",
    "unprotected",
]
