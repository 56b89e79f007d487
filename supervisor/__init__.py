"""Run other people's Lua from Python, each script in its own confined process.

The public API is `__all__` here and in `supervisor.templates` and `supervisor.testing`. Other modules are internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from supervisor.errors import (
    ConfigError,
    ConfinementError,
    ConversionError,
    HostError,
    LimitExceeded,
    LuaError,
    LuaSyntaxError,
    PolicyViolation,
    SandboxCrashed,
    SandboxError,
    SandboxTerminated,
    StateError,
    TemplateError,
)

if TYPE_CHECKING:
    from supervisor import templates
    from supervisor.aio import AsyncPool, AsyncSandbox
    from supervisor.config import Config
    from supervisor.data.functions import Results, output_sink
    from supervisor.host.handles import LuaFunction
    from supervisor.host.profiles import Profile
    from supervisor.pool import Pool
    from supervisor.sandbox import Sandbox, check, run
    from supervisor.usage import Meter, Usage

__all__ = [
    "AsyncPool",
    "AsyncSandbox",
    "Config",
    "ConfigError",
    "ConfinementError",
    "ConversionError",
    "HostError",
    "LimitExceeded",
    "LuaError",
    "LuaFunction",
    "LuaSyntaxError",
    "Meter",
    "PolicyViolation",
    "Pool",
    "Profile",
    "Results",
    "Sandbox",
    "SandboxCrashed",
    "SandboxError",
    "SandboxTerminated",
    "StateError",
    "TemplateError",
    "Usage",
    "check",
    "output_sink",
    "run",
    "templates",
]

# Imported on first use. The fork server imports this package too, and what it loads is paid for at every fork.
_HOMES = {
    "AsyncPool": "aio",
    "AsyncSandbox": "aio",
    "Config": "config",
    "LuaFunction": "host.handles",
    "Meter": "usage",
    "Pool": "pool",
    "Profile": "host.profiles",
    "Results": "data.functions",
    "Sandbox": "sandbox",
    "Usage": "usage",
    "check": "sandbox",
    "output_sink": "data.functions",
    "run": "sandbox",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "templates":
            return import_module("supervisor.templates")
        if name not in _HOMES:
            raise AttributeError(f"module 'supervisor' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"supervisor.{_HOMES[name]}"), name)
        return value


def __dir__() -> list[str]:
    return list(__all__)
