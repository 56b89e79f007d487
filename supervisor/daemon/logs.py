"""Each plugin's logger."""

import logging
from collections import Counter
from time import monotonic

_LINES_A_SECOND, _LONGEST_LINE = 100, 2000


class _PluginLogger(logging.Logger):
    """Names the plugin in each line, and keeps one that prints for every message from flooding the log.

    Each level has its own allowance, so that what a plugin prints cannot crowd out what is said of it.
    """

    def __init__(self, label: str) -> None:
        super().__init__("supervisor.daemon.plugin", logging.DEBUG)
        self.parent = logging.getLogger("supervisor.daemon")
        self._label = label
        self._second = 0
        self._lines: Counter[int] = Counter()

    def handle(self, record: logging.LogRecord) -> None:
        if (second := int(monotonic())) != self._second:
            self._second, self._lines = second, Counter()
        self._lines[record.levelno] += 1
        excess = self._lines[record.levelno] - _LINES_A_SECOND if record.levelno < logging.ERROR else 0
        if excess <= 1:
            text = (
                "too many log lines; the rest of this second's are dropped"
                if excess == 1
                else record.getMessage()[:_LONGEST_LINE]
            )
            record.msg, record.args = "%s: %s", (self._label, text)
            super().handle(record)


def plugin_logger(name: str, partition: int | None) -> logging.Logger:
    return _PluginLogger(name if partition is None else f"{name}[{partition}]")
