"""Serves the plugins' statuses as Prometheus metrics."""

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from supervisor.daemon.backend import Status

_COUNTERS = {
    "messages": "Messages given to process_message.",
    "failures": "Messages for which it returned a negative status, and timers that raised.",
    "rejected": "Messages and lines that were rejected.",
    "gaps": "Times that input vanished before it was read.",
    "injected": "Messages injected.",
    "restarts": "Restarts after a death.",
}
_GAUGES = {
    "lag": ("lag", "Input not yet committed: bytes of a file, or entries of a stream."),
    "peak_memory": ("peak_memory_bytes", "The most Lua memory seen."),
    "peak_instructions": ("peak_instructions", "The most instructions in one call."),
}
_LABELS = ["plugin", "partition"]


class _Statuses(Collector):
    def __init__(self, read: Callable[[], list[Status]]) -> None:
        self._read = read

    def collect(self) -> Iterator[Metric]:
        rows = [([status.plugin, str(status.partition or 0)], status) for status in self._read()]
        families: dict[str, CounterMetricFamily | GaugeMetricFamily] = {
            **{
                field: CounterMetricFamily(f"luasup_{field}", text, labels=_LABELS) for field, text in _COUNTERS.items()
            },
            **{
                field: GaugeMetricFamily(f"luasup_{name}", text, labels=_LABELS)
                for field, (name, text) in _GAUGES.items()
            },
        }
        for field, family in families.items():
            for labels, status in rows:
                family.add_metric(labels, getattr(status, field))
            yield family
        for field in ("condition", "last_error"):  # the latter is escaped already
            family = GaugeMetricFamily(f"luasup_{field}", f"1, with the {field} as a label.", labels=[*_LABELS, field])
            for labels, status in rows:
                if text := getattr(status, field):
                    family.add_metric([*labels, text[:200]], 1)
            yield family


def serve_metrics(host: str, port: int, read: Callable[[], list[Status]]) -> None:
    registry = CollectorRegistry()
    registry.register(_Statuses(read))
    start_http_server(port, host, registry)
