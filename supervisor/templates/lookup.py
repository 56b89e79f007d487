"""Finds a template by the name that a command line or a config gives."""

import functools
import os
import sys
from importlib import import_module

from supervisor.errors import TemplateError
from supervisor.templates.template import Template

PRESETS = ("unprotected", "restricted", "protected", "standard", "plugin", "minimal")


def find_template(name: str) -> Template:
    """A preset, or `module:attribute`."""
    module, colon, attribute = name.partition(":")
    if not colon:
        if name not in PRESETS:
            raise TemplateError(f"there is no template {name!r}; choose from {', '.join(PRESETS)}, or module:attribute")
        module, attribute = "supervisor.templates", name
    elif os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        template = functools.reduce(getattr, attribute.split("."), import_module(module))
    except Exception as error:
        raise TemplateError(f"template {name!r} cannot be loaded: {type(error).__name__}: {error}") from None
    if not isinstance(template, Template):
        raise TemplateError(f"{name!r} is a {type(template).__name__}, not a template")
    return template
