"""Each plugin's logger."""

import logging
from time import monotonic

_LINES_A_SECOND, _LONGEST_LINE = 100, 2000


class _PluginLogger(logging.Logger):
    """Names the plugin in each line, and keeps one that prints for every message from flooding the log."""

    def __init__(self, label: str) -> None:
        super().__init__("supervisor.daemon.plugin", logging.DEBUG)
        self.parent = logging.getLogger("supervisor.daemon")
        self._label = label
        self._second = self._lines = 0

    def handle(self, record: logging.LogRecord) -> None:
        if (second := int(monotonic())) != self._second:
            self._second, self._lines = second, 0
        self._lines += 1
        is_over = self._lines > _LINES_A_SECOND and record.levelno < logging.ERROR
        if not is_over or self._lines == _LINES_A_SECOND + 1:
            text = (
                "too many log lines; the rest of this second's are dropped"
                if is_over
                else record.getMessage()[:_LONGEST_LINE]
            )
            record.msg, record.args = "%s: %s", (self._label, text)
            super().handle(record)


def plugin_logger(name: str, partition: int | None) -> logging.Logger:
    return _PluginLogger(name if partition is None else f"{name}[{partition}]")
