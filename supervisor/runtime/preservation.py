"""Drives save.lua and restore.lua. Memory is uncapped meanwhile, with RLIMIT_AS and the host's deadline behind it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from supervisor.data import stateformat
from supervisor.data.values import Refused, scalar
from supervisor.errors import StateError
from supervisor.runtime.engine import Engine


@contextmanager
def _off_the_meter(engine: Engine) -> Iterator[None]:
    meter = engine.helpers.meter
    engine.lift()
    used, meter[b"used"] = meter[b"used"], False
    try:
        yield
    except (MemoryError, engine.memory_error):
        raise StateError("the state does not fit in the memory that is allowed for saving and restoring") from None
    except engine.lua_error as error:
        raise StateError(str(error).encode("latin-1", "replace")[:1000].decode(errors="replace")) from None
    finally:
        meter[b"used"] = used


def capture(engine: Engine, size_limit: int) -> tuple[bytes, list[bytes]]:
    """The payload of a state file, and notices of what is not in it."""
    payload = bytearray()
    with _off_the_meter(engine):
        notices = engine.lua.table()
        next_chunk = engine.helpers.wrap(engine.helpers.save)
        while (chunk := next_chunk(notices, engine.limit)) is not None:
            if isinstance(chunk, tuple):
                payload += stateformat.encode_chunk(chunk[0], chunk[1:])
            if len(payload) > size_limit:
                raise StateError(f"the state is larger than {size_limit} bytes, the allowance for this memory_limit")
        return bytes(payload), list(notices.values())


def restore(engine: Engine, data: bytes, is_lua: bool, run_metered: Callable[[Any, Any], object]) -> list[bytes] | None:
    """Notices of what could not be put back; or None, with nothing changed, if the versions differ."""
    helpers = engine.helpers
    with _off_the_meter(engine):
        state = helpers.restore_new_state()
        before = engine.memory_used(True)
        if is_lua:
            modules = helpers.restore_import(state, data)
        else:
            for kinds, values in stateformat.chunks(data):
                if not engine.builder.integers:
                    _check_integers(values)
                helpers.restore_feed(state, kinds, *values)
                if engine.limit and engine.memory_used(True) - before > stateformat.size_allowance(engine.limit):
                    raise StateError(f"the state does not fit in memory_limit ({engine.limit} bytes)")
            modules = helpers.restore_prepare(state)
        if modules is None:
            return None
        rebuilt = max(0, engine.memory_used(True) - before)
    if len(modules):
        engine.exempt(rebuilt)
        run_metered(helpers.restore_require_all, modules)
        engine.exempt(-rebuilt)
    with _off_the_meter(engine):
        notices = engine.lua.table()
        former_limit = helpers.restore_merge(state, notices)
        del state
        if former_limit and former_limit <= engine.limit:
            engine.forgive_layout()
        return list(notices.values())


def _check_integers(values: list[Any]) -> None:
    try:
        for value in values:
            if type(value) is int and abs(value) > 1 << 53:
                scalar(value, False)
    except Refused as refusal:
        raise StateError(f"the state cannot be restored: {refusal.reason}") from None
