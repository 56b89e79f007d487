"""Drives save.lua and restore.lua. Only RLIMIT_AS and the host's deadline bound them."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

from supervisor.data import stateformat
from supervisor.data.values import Refused, scalar
from supervisor.errors import StateError
from supervisor.runtime.engine import Engine


@contextmanager
def _as_state_errors(engine: Engine) -> Iterator[None]:
    try:
        yield
    except (MemoryError, engine.memory_error):
        raise StateError("the state does not fit in the memory that is allowed for saving and restoring") from None
    except engine.lua_error as error:
        raise StateError(str(error).encode("latin-1", "replace")[:1000].decode(errors="replace")) from None


def capture(engine: Engine, size_limit: int, only: list[bytes] | None) -> tuple[bytes, list[bytes]]:
    """The payload of a state file, and notices of what is not in it."""
    payload = bytearray()
    with _as_state_errors(engine):
        notices = engine.lua.table()
        chosen = None if only is None else engine.lua.table_from(dict.fromkeys(only, True))
        next_chunk = engine.helpers.wrap(engine.helpers.save)
        while (chunk := next_chunk(notices, engine.limit, chosen)) is not None:
            if isinstance(chunk, tuple):
                payload += stateformat.encode_chunk(chunk[0], chunk[1:])
            if len(payload) > size_limit:
                raise StateError(f"the state is larger than {size_limit} bytes, the allowance for this memory_limit")
        return bytes(payload), list(notices.values())


def restore(engine: Engine, data: bytes, is_lua: bool) -> Generator[tuple[Any, Any], None, list[bytes] | None]:
    """Returns notices of what could not be put back; or None, with nothing changed, if the versions differ.

    It may yield a Lua function and its argument, to be run as the script's code is.
    """
    helpers = engine.helpers
    with _as_state_errors(engine):
        state = helpers.restore_new_state()
        before = helpers.memory_used()
        if is_lua:
            modules = helpers.restore_import(state, data)
        else:
            for kinds, values in stateformat.chunks(data):
                if not engine.builder.integers:
                    _check_integers(values)
                helpers.restore_feed(state, kinds, *values)
                if engine.limit and helpers.memory_used() - before > stateformat.size_allowance(engine.limit):
                    raise StateError(f"the state does not fit in memory_limit ({engine.limit} bytes)")
            modules = helpers.restore_prepare(state)
        if modules is None:
            return None
        rebuilt = max(0, helpers.memory_used() - before)
    if len(modules):
        helpers.exempt(rebuilt)
        yield helpers.restore_require_all, modules
        helpers.exempt(-rebuilt)
    with _as_state_errors(engine):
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
