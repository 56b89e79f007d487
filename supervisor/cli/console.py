"""Connects a script's `print` and `output` to standard output, and shows its values."""

import json
import math
from typing import IO, Any

from supervisor import Config, output_sink, templates
from supervisor.cli import exits
from supervisor.data.text import blanked, printable

# Under the name of all our own Lua, which tracebacks and profiles leave out.
_PRINT = templates.Lua("""(loadstring or load)([[return function(env)
    local flush, write_line = env._flush, env._write_line
    env._flush, env._write_line = nil, nil
    if env.print ~= nil and env.print ~= print then return end  -- the template has a print of its own
    env.print = function(...)
        local fields = {}
        for index = 1, select("#", ...) do fields[index] = (env.tostring or tostring)((select(index, ...))) end
        flush()
        write_line(fields)
    end
end]], "=[supervisor]")()""")


class Console:
    def __init__(self, stream: IO[bytes], config: Config) -> None:
        self._stream, self._config, self._is_terminal = stream, config, stream.isatty()
        self._printed = 0
        self._at_line_start = True

    def derive(self, parent: templates.Template) -> templates.Template:
        """`parent`, with a `print` that first flushes the output buffer."""
        template = templates.extend(parent)
        template.sets.update(_flush=output_sink(self.write), _write_line=self._print)
        template.special = _PRINT
        return template

    def new_call(self) -> None:
        self._printed = 0

    def write(self, data: bytes) -> None:
        """Bytes pass to a file or a pipe as they are, and to a terminal with control characters escaped."""
        if data:
            self._at_line_start = data.endswith(b"\n")
            try:
                self._stream.write(printable(data, "\n\t").encode() if self._is_terminal else data)
                self._stream.flush()
            except OSError as error:  # in a host function an ordinary exception would go to the script, to be caught
                raise SystemExit(exits.report_os_error(error)) from None

    def end_line(self) -> None:
        if not self._at_line_start:
            self.write(b"\n")

    def show(self, result: Any) -> None:
        if result is not None:
            self.end_line()
            values = result if isinstance(result, tuple) else (result,)
            self.write("\t".join(map(as_text, values)).encode() + b"\n")

    def _print(self, fields: list[Any] | dict[Any, Any]) -> None:
        limit = self._config["log_limit"] or math.inf
        if self._config["log_level"] < 7 or self._printed > limit:
            return
        texts = [field if isinstance(field, bytes) else str(field).encode() for field in fields]
        line = "\t".join(blanked(text.partition(b"\0")[0], keep="\n\t") for text in texts).encode()
        line = line[: self._config["output_limit"] or None].decode(errors="ignore").encode()
        self._printed += len(line) + 1
        if self._printed > limit:
            exits.say(f"log_limit ({limit} bytes) exceeded; the rest that the script prints is dropped")
        else:
            self.write(line + b"\n")


def as_text(value: Any) -> str:
    """One result."""
    if isinstance(value, str | bytes):
        return printable(value, "\n")
    return "nil" if value is None else readable_json(value)


def readable_json(value: Any) -> str:
    """For people: keys are sorted, and only what cannot be printed is escaped."""
    text = json.dumps(_jsonable(value), ensure_ascii=False, default=_opaque)
    return text.translate({ord(char): _escape(char) for char in set(text) if not char.isprintable()})


def to_json(document: dict[str, Any]) -> str:
    """For programs: ASCII, with the document's own fields in the order given."""
    return json.dumps({key: _jsonable(value) for key, value in document.items()}, default=_opaque)


def key_order(key: Any) -> tuple[int, Any]:
    """Numbers, then strings, then booleans, then all else."""
    if isinstance(key, str | bytes):
        return 1, _jsonable(key)
    if isinstance(key, int | float):
        return 2 if isinstance(key, bool) else 0, key
    return 3, str(key)


def as_key(key: Any) -> str:
    plain = _jsonable(key)
    return plain if isinstance(plain, str) else json.dumps(plain)


def _escape(char: str) -> str:
    return json.dumps(char)[1:-1]


def _opaque(_: object) -> str:
    return "function"  # with supervisor.handles


def _jsonable(value: Any) -> Any:
    if isinstance(value, dict):
        return {_jsonable(key): _jsonable(value[key]) for key in sorted(value, key=key_order)}
    if isinstance(value, list | tuple):
        return [_jsonable(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value
