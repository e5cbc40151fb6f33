"""Turns access logs and tables of requests into a trace."""

from edgeproxy.simulate.reading.options import ReadOptions, add_reading_flags, reading_options
from edgeproxy.simulate.reading.reader import read_trace

__all__ = ["ReadOptions", "add_reading_flags", "read_trace", "reading_options"]
