"""One running plugin: its sandbox, and the host's half of its API."""

import json
import logging
import math
import re
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from supervisor import ConfigError, ConversionError, HostError, LuaError, Sandbox, SandboxError, output_sink, templates
from supervisor.daemon.catalog import Spec
from supervisor.daemon.messages import for_lua
from supervisor.data.text import printable

DONE, UNMATCHED, NOT_RUN = range(3)  # what a message can come to; or (whether to stop, why), or a Fault
ENOUGH_TO_COMMIT = 4 << 20

_MOST_IN_A_CALL = 64 << 20
_API = templates.Lua(Path(__file__).with_name("plugin.lua").read_bytes())
_OWN_POSITION = re.compile(r"Lua\([^)\n]{1,80}\):\d+: ")  # in plugin.lua, or in a template
_FRAME = re.compile(r"^\t(?!Lua\()(.+?:\d+): in ", re.MULTILINE)
_UNSAFE_IN_JSON = re.compile("[\x7f-\x9f\u2028\u2029]")


@dataclass(frozen=True)
class Fault:
    reason: str
    has_run: bool = True  # False if the message could not be converted, and so never got to Lua


class Plugin:
    """Raises a SandboxError if it does not start."""

    def __init__(self, spec: Spec, state: bytes | None, payload: bytes, logger: logging.Logger) -> None:
        self.spec = spec
        self.injections: dict[int, list[bytes]] = {}  # by the number of the call, from 1
        self._config = spec.config
        self._calls = 0  # that may inject now
        self._size, self._enough = 0, float(ENOUGH_TO_COMMIT)
        self._payload = b""
        self._has_integers = spec.config["lua"] in ("5.3", "5.4", "5.5")
        template = templates.extend(spec.template)
        template.special = _API
        template.sets["_daemon"] = {
            "inject": self._inject,
            "inject_payload": output_sink(self._keep_payload),
            "take_payload": output_sink(lambda payload: payload),
            "matcher": for_lua(spec.matcher, self._has_integers),
        }
        self.sandbox = sandbox = Sandbox(template, spec.config, logger=logger)
        try:
            sandbox.call("_daemon.prepare")
            try:
                sandbox.execute(spec.source, name=spec.filename)
            except ConversionError as error:
                if not str(error).startswith("result"):  # what the script returns is of no interest
                    raise
            self.dropped_state = state is not None and not sandbox.restore(state)
            if state is not None and not self.dropped_state:
                sandbox.read_output()
                if payload:
                    sandbox.call("_daemon.refill", payload)
            described = sandbox.call("_daemon.describe")
            if described not in ((True, True), (True, False)):
                raise ConfigError(f"{spec.filename} does not define process_message")
            self.has_timer: bool = described[1]
        except BaseException:
            sandbox.stop()
            raise

    def process(self, messages: list[Any], room: float = math.inf) -> list[Any]:
        """The outcome of each message. Those that follow the first `room` bytes of injections are not run.

        Raises SandboxTerminated, with `.index` if a message was running.
        """
        self._enough = min(room, ENOUGH_TO_COMMIT)
        self.injections, self._size, self._calls = {}, 0, len(messages)
        self.sandbox.call("_daemon.begin")
        results = self.sandbox.map("_process", messages, return_exceptions=True)
        filename = self.spec.filename
        return [each if type(each) is int and 0 <= each <= NOT_RUN else _outcome(each, filename) for each in results]

    def timer(self, shutdown: bool) -> list[bytes]:
        """What `timer_event` injected."""
        self.injections, self._size, self._calls = {}, 0, 1
        now = time.time_ns()
        self.sandbox.call("_daemon.timer", now if self._has_integers else float(now), shutdown)
        return self.injections.get(1, [])

    def snapshot(self) -> tuple[bytes, bytes]:
        """The state, and the payload gathered so far."""
        self._calls = 0
        self.sandbox.call("_daemon.settle")
        payload = self.sandbox.read_output()
        if payload:
            self.sandbox.call("_daemon.refill", payload)
        return self.sandbox.snapshot(), payload

    def _keep_payload(self, payload: bytes) -> None:
        self._payload = payload

    def _inject(self, call: Any, message: Any, kind: Any = None, name: Any = None, *_: Any) -> bool:
        """Returns whether enough has gathered to commit."""
        if type(call) is not int or not 0 < call <= self._calls:
            raise HostError("messages can be injected only from process_message and timer_event")
        lines = self.injections.setdefault(call, [])
        if 0 < self._config["inject_limit"] <= len(lines):
            raise HostError(f"inject_limit exceeded ({self._config['inject_limit']} messages in one call)")
        if message is None:
            if not all(isinstance(text, str | bytes) and len(text) <= 255 for text in (kind, name)):
                raise HostError("a payload's type and name must be strings of at most 255 characters")
            fields = {"payload_type": kind, "payload_name": name}
            line = json_line({"Type": "inject_payload", "Payload": self._payload, "Fields": fields})
        elif not isinstance(message, dict):
            raise HostError("bad argument #1 to 'inject_message' (a table with named keys expected, got a list)")
        elif 0 < self._config["output_limit"] < len(line := json_line(message)):
            raise HostError(f"output_limit exceeded: the message is {len(line)} bytes as JSON")
        if self._size + len(line) > ENOUGH_TO_COMMIT + _MOST_IN_A_CALL:
            raise HostError(f"one call may inject at most {_MOST_IN_A_CALL} bytes")
        self._size += len(line) + 100  # with what Python spends on holding it
        lines.append(line)
        return self._size > self._enough


def _outcome(result: Any, filename: str) -> tuple[bool, str] | Fault:
    """Of bounded size, since a plugin can replace `_process` with what it likes."""
    if isinstance(result, SandboxError):
        return Fault(describe(result, filename)[:2000], has_run=isinstance(result, LuaError))
    if isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], str | bytes):
        return result[0] is True, _OWN_POSITION.sub("", printable(result[1][:1000]))
    return Fault("the plugin broke the daemon's API")


def json_line(value: Any) -> bytes:
    """With sorted keys, since the order of a Lua table differs from run to run."""
    text = json.dumps(_plain(value), sort_keys=True, separators=(",", ":"), ensure_ascii=False)
    return _UNSAFE_IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text).encode(errors="backslashreplace")


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        plain = {_key(key): _plain(item) for key, item in value.items()}
        if len(plain) < len(value):
            raise HostError("two keys of the message are the same in JSON")
        return plain
    if isinstance(value, list):
        return [_plain(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _key(key: Any) -> str:
    return str(_plain(key)) if isinstance(key, str | bytes) else str(key).lower()


def describe(error: SandboxError, filename: str | None = None) -> str:
    """A Lua error begins with the innermost line that is the plugin's own, or with `filename` if none is known."""
    text = str(error)
    if isinstance(error, LuaError):
        text = _OWN_POSITION.sub("", error.message)
        if error.line and not str(error.chunk).startswith("Lua("):
            place, start = f"{error.chunk}:{error.line}", f"{error.chunk}:"
        else:
            frame = _FRAME.search(error.traceback)
            place = start = frame[1] if frame else printable(filename or "")
        if not text.startswith(start):
            text = f"{place}: {text}"
    return "; ".join([text, *getattr(error, "__notes__", ())])
