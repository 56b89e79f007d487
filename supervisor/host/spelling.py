"""Finds the keys that were meant as one of our settings, and would only be passed to the script."""

import difflib
import functools
import re
from collections.abc import Container

from supervisor.errors import ConfigError, warn

_FAILS_OPEN = ("disabled_modules", "disable_modules", "remove_entries")

# What other sandboxes and interpreters call our limits.
_OTHER_NAMES = {
    "time_limit": """timeout timeout_ms timeout_s timeout_sec timeout_secs timeout_seconds call_timeout exec_timeout
        execution_timeout script_timeout max_time max_duration max_duration_secs max_execution_time max_exec_time
        max_runtime max_wall_time wall_time wall_time_limit wall_limit time_limit_ms time_limit_secs lua_time_limit""",
    "memory_limit": """max_memory max_memory_bytes max_memory_mb max_mem mem_limit memory_max memory_mb memory_size
        memory_limit_bytes memory_limit_mb max_heap max_heap_size heap_limit rlimit_as""",
    "instruction_limit": """max_instructions max_instruction_count instruction_quota quota max_steps step_limit
        max_operations max_ops fuel max_fuel gas_limit""",
    "cpu_limit": "max_cpu max_cpu_time max_cpu_seconds cpu_time cpu_time_limit cpu_timeout cpu_seconds rlimit_cpu",
    "output_limit": "max_output max_output_size max_output_bytes",
    "supervisor.file_limit": "file_limit max_file_size file_size_limit rlimit_fsize",
    "supervisor.call_cpu_limit": "call_cpu_limit cpu_limit_per_call",
    **{f"supervisor.{key}": key for key in ("module_roots", "handles", "nulls", "preload")},
}


def check_key(key: str, known: tuple[str, ...], given: Container[str]) -> None:
    """`key` is none of `known`. Another tool's name for a limit is taken as meant if that limit is `given` too."""
    meant = _BY_OTHER_NAME.get(_letters(key))
    if meant is None:
        meant = _near_miss(key, known)
    elif meant in given:
        return
    if meant in _FAILS_OPEN:
        meant = meant.replace("disable_", "disabled_")
        raise ConfigError(f"{key!r} is not a setting, and would restrict nothing; did you mean {meant!r}?")
    if meant:
        warn(f"{key!r} is not a setting and is only passed to the script; did you mean {meant!r}?")


def _letters(key: str) -> str:
    return re.sub(r"[\W_]", "", key.lower())


@functools.lru_cache(maxsize=1024)
def _near_miss(key: str, known: tuple[str, ...]) -> str | None:
    """The setting that `key` looks like a slip for."""
    squeezed = {_letters(name): name for name in (*known, *_FAILS_OPEN)}
    letters = _letters(key)
    if stem := re.fullmatch(r"(disabled?mod(ule)?s?)|removed?entr\w{1,3}", letters):
        return "disabled_modules" if stem[1] else "remove_entries"
    for match in difflib.get_close_matches(letters, squeezed, n=1, cutoff=0.83):
        if squeezed[match] not in _FAILS_OPEN or difflib.SequenceMatcher(None, letters, match).ratio() >= 0.9:
            return squeezed[match]
    table, dot, entry = key.partition(".")
    if dot and (meant := _near_miss(table, known)) in ("supervisor", *_FAILS_OPEN):
        return f"{meant}.{entry}"  # a warning only: a script may have such a key
    return None


_BY_OTHER_NAME = {_letters(other): ours for ours, others in _OTHER_NAMES.items() for other in others.split()}
