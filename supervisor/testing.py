"""`UnitTestSandbox`: the unit-test API of Mozilla's lua_sandbox, and a worked example of defining an API."""

import logging
import os
from collections.abc import Mapping
from typing import Any, Self

from supervisor import LuaError, Sandbox, output_sink, templates

__all__ = ["UnitTestSandbox"]

# Results are checked in Lua, since some that a script may return cannot cross to Python.
_TEMPLATE = templates.new(templates.plugin)
_TEMPLATE.sets["_unit_test"] = templates.per_env(
    templates.Lua("""function(env)
        return function(name, number)
            if type(env[name]) ~= "function" then error(name .. "() function was not found", 0) end
            local status, message = env[name](number)
            if name == "report" then return end
            if type(status) ~= "number" or status ~= status or math.abs(status) == math.huge then
                error("process() must return a numeric error code", 0)
            end
            if message ~= nil and type(message) ~= "string" then
                error("process() must return a nil or string error message", 0)
            end
            return status, message
        end
    end""")
)


class UnitTestSandbox:
    """Runs a plugin's `process` and `report` under the `plugin` preset. Any error terminates it."""

    def __init__(
        self,
        script: str | os.PathLike[str],
        config: Mapping[str, Any] | None = None,
        *,
        state_file: str | os.PathLike[str] | None = None,
        logger: logging.Logger | None = None,
    ) -> None:
        self.message: str | bytes | None = None
        """The second result of the latest `process`."""
        self._written = [b""]  # not on self: the sandbox would then keep this object alive
        written = self._written
        functions = {"write_output": output_sink(lambda data: written.__setitem__(0, data))}
        self.sandbox = Sandbox(
            _TEMPLATE, config, script=script, functions=functions, state_file=state_file, logger=logger
        )

    @property
    def written(self) -> bytes:
        """What the latest `write_output` captured."""
        return self._written[0]

    def process(self, n: float) -> int:
        """Call the script's `process`, and return its status."""
        self.message = None
        status, self.message = self._call("process", n)
        return int(status)

    def report(self, n: float) -> None:
        self._call("report", n)

    def close(self) -> None:
        self.sandbox.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _call(self, name: str, n: float) -> Any:
        try:
            return self.sandbox.call("_unit_test", name, n)
        except LuaError as error:
            self.sandbox.stop(error.message)
            raise
