"""One running plugin: its sandbox, and the requests that only the daemon makes of one."""

import json
import logging
import math
import re
import time
from collections.abc import Callable
from typing import Any

from supervisor import (
    ConfigError,
    ConversionError,
    LimitExceeded,
    LuaError,
    Sandbox,
    SandboxError,
    SandboxTerminated,
    ipc,
)
from supervisor.daemon.catalog import Spec
from supervisor.daemon.chunks import Block
from supervisor.data.text import printable
from supervisor.host.blocking import BlockingSession
from supervisor.host.blocks import Audit, Digest
from supervisor.host.faces import face_for
from supervisor.host.protocol import BatchResults
from supervisor.host.recipe import Recipe
from supervisor.host.settings import settings_of
from supervisor.templates.template import pattern_of

ENOUGH_TO_COMMIT = 4 << 20

_OWN_POSITION = re.compile(r"Lua\([^)\n]{1,80}\):\d+: ")  # in a template
_FRAME = re.compile(r"^\t(?!Lua\()(.+?:\d+): in ", re.MULTILINE)
_UNSAFE_IN_JSON = re.compile("[\x7f-\x9f\u2028\u2029]")


class Plugin:
    """Raises a SandboxError if it does not start."""

    def __init__(
        self, spec: Spec, state: bytes | None, payload: bytes, logger: logging.Logger, is_json: bool = True
    ) -> None:
        self.spec, config = spec, spec.config
        self._inject_limit = math.ceil(config["inject_limit"])
        recipe = Recipe(pattern_of(spec.template), settings_of(config), None, None, None, logger)
        self._session = session = BlockingSession(recipe)
        session.blueprint.plugin = ipc.Plugin(is_json, config["input_limit"], self._inject_limit, spec.matcher)
        session.do(session.open)
        self.sandbox = sandbox = face_for(Sandbox, session)
        try:
            try:
                sandbox.execute(spec.source, name=spec.filename)
            except ConversionError as error:
                if not str(error).startswith("result"):  # what the script returns is of no interest
                    raise
            self.dropped_state = state is not None and not sandbox.restore(state)
            if state is not None and not self.dropped_state:
                sandbox.read_output()
                self._refill(payload)
            callbacks = session.exchange(ipc.Tend("survey_callbacks", ())).value
            if callbacks not in ((True, True), (True, False)):
                raise ConfigError(f"{spec.filename} does not define process_message")
            self.has_timer: bool = callbacks[1]
        except BaseException:
            sandbox.stop()
            raise

    def process(self, block: Block, room: float = math.inf, meanwhile: Callable[[], None] | None = None) -> Digest:
        """Of at least one line. Those that follow the first `room` bytes of injections are left for later.

        Raises SandboxTerminated, with the `.index` of the line that was running.
        """
        page, room = self._session.child.page, int(max(0, min(room, ENOUGH_TO_COMMIT)))
        is_in_page = page is not None and page.put(block.data)
        size, data = (len(block.data), b"") if is_in_page else (0, block.data)
        try:
            return self._ask(ipc.Block(room, size, data, block.sizes), block.length, room, meanwhile)
        except SandboxTerminated as error:
            error.index = min(page.count(), block.length - 1) if page else 0
            raise

    def timer(self, shutdown: bool) -> Digest:
        return self._ask(ipc.Timer(time.time_ns(), shutdown), 1, 0)

    def snapshot(self) -> tuple[bytes, bytes]:
        """The state, and the payload gathered so far."""
        payload = self.sandbox.read_output()
        self._refill(payload)
        return self.sandbox.snapshot(), payload

    def has_exited(self) -> bool:
        """Any thread may ask."""
        return self._session.child.has_exited()

    def _refill(self, payload: bytes) -> None:
        if payload:
            self._session.exchange(ipc.Tend("refill", (payload,)))

    def _ask(
        self, request: ipc.Block | ipc.Timer, count: int, room: int, meanwhile: Callable[[], None] | None = None
    ) -> Digest:
        session = self._session
        audit = Audit(count, room, self._inject_limit, session.settings)
        session.child.poller.is_resting = True  # the wait is long, and other plugins need the core
        digest: Digest = session.exchange(
            request, BatchResults(count, session.child.page, audit), (0, audit.extra_frame), meanwhile
        )
        return digest


def json_line(record: dict[str, Any]) -> bytes:
    """For the daemon's own records, in the form that injected lines have."""
    text = json.dumps(record, sort_keys=True, separators=(",", ":"), ensure_ascii=False, default=_as_text)
    return _UNSAFE_IN_JSON.sub(lambda found: f"\\u{ord(found[0]):04x}", text).encode(errors="backslashreplace")


def _as_text(data: bytes) -> str:
    return data.decode(errors="backslashreplace")


def describe(error: SandboxError, filename: str | None = None) -> str:
    """A Lua error or a limit begins with the plugin's own innermost line, or with `filename` if none is known."""
    text = str(error)
    if isinstance(error, LuaError | LimitExceeded):
        text = _OWN_POSITION.sub("", text)
        if error.line and not str(error.chunk).startswith("Lua("):
            place, start = f"{error.chunk}:{error.line}", f"{error.chunk}:"
        else:
            frame = _FRAME.search(error.traceback or "")
            place = start = frame[1] if frame else printable(filename or "")
        if not text.startswith(start):
            text = f"{place}: {text}"
    return "; ".join([text, *getattr(error, "__notes__", ())])
