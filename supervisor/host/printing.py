"""Where a script's `print` goes: to the logger, to `on_print`, or past log_limit nowhere."""

import logging
from collections.abc import Callable, Mapping
from functools import partial
from math import inf
from typing import Any

from supervisor import ipc
from supervisor.data.text import blanked


class Printer:
    def __init__(
        self, settings: Mapping[str, Any], logger: logging.Logger, on_print: Callable[[str], Any] | None
    ) -> None:
        self.on_print = None if on_print is None else partial(on_print)  # which is none of the host functions
        self.spent = 0  # of log_limit, in this call
        self._logger, self._is_logging = logger, settings["log_level"] == 7
        self._limit, self._longest = settings["log_limit"] or inf, settings["output_limit"] or None

    def take(self, fields: list[bytes]) -> str | None:
        """Log a line. Returns the text for `on_print`, if that is to get it."""
        if not self._is_logging and self.on_print is None:
            raise ValueError("a log line, though print is off")
        if self.spent > self._limit:
            return None
        self.spent += ipc.log_cost(fields)
        if self.spent > self._limit:
            self._logger.warning(
                "log_limit (%d bytes) exceeded; the rest that this call prints is dropped", self._limit
            )
            return None
        if self._is_logging and fields:
            self._logger.debug("%s", "\t".join(map(blanked, fields))[: self._longest])
        if self.on_print is None:
            return None
        return "\r\n".join(blanked(line, "\n\t") for line in b"\t".join(fields).split(b"\r\n"))[: self._longest]
