"""What it takes to have a child compile a script and run none of it."""

from collections.abc import Mapping
from typing import Any

from supervisor.data.text import lua_source
from supervisor.host.settings import settings_of

_BEAR_ON_COMPILING = ("lua", "memory_limit", "time_limit", "cpu_limit", "message_limit", "confinement")


def never_run(code: str | bytes, name: str) -> bytes:
    """Lua compiles a whole chunk before it runs any, so this has the errors of `code`, on the same lines.

    Nothing after the `return` can be reached: the block is closed, and no label comes before it.
    """
    return b"do return end; " + lua_source(code, name)


def compiler_settings(config: Mapping[str, Any] | None) -> dict[str, Any]:
    """Without the grants and restrictions, which are meant for a template that is not at hand."""
    values = settings_of(config).values
    return {key: values[key] for key in _BEAR_ON_COMPILING}
