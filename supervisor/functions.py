"""Templates that were pickled with an output sink in them look for it here."""

from supervisor.data.functions import OutputSink, output_sink

__all__ = ["OutputSink", "output_sink"]
