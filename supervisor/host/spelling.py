"""Finds the settings that were meant to do something, and as they are written would not."""

import difflib
import functools
import re

from supervisor.errors import ConfigError, warn

_FAILS_OPEN = ("disabled_modules", "disable_modules", "remove_entries")


@functools.lru_cache(maxsize=1024)
def _near_miss(key: str, known: tuple[str, ...]) -> str | None:
    """The setting that `key` looks like a slip for."""
    squeezed = {name.replace("_", ""): name for name in (*known, *_FAILS_OPEN)}
    letters = re.sub(r"[\W_]", "", key.lower())
    if stem := re.fullmatch(r"(disabled?mod(ule)?s?)|removed?entr\w{1,3}", letters):
        return "disabled_modules" if stem[1] else "remove_entries"
    for match in difflib.get_close_matches(letters, squeezed, n=1, cutoff=0.83):
        if squeezed[match] not in _FAILS_OPEN or difflib.SequenceMatcher(None, letters, match).ratio() >= 0.9:
            return squeezed[match]
    return None


def check_key(key: str, known: tuple[str, ...]) -> None:
    meant = _near_miss(key, known)
    if meant in _FAILS_OPEN:
        meant = meant.replace("disable_", "disabled_")
        raise ConfigError(f"{key!r} is not a setting, and would restrict nothing; did you mean {meant!r}?")
    if meant:
        warn(f"{key!r} is not a setting and is only passed to the script; did you mean {meant!r}?")
