"""Which of a trace's requests one worker sends, to which cell, and when."""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from edgeproxy.cli.flags import number, whole_number
from edgeproxy.cli.trace_flags import add_trace_flags
from edgeproxy.config.route_values import as_sent
from edgeproxy.demo.traced import shrunk, target_of
from edgeproxy.errors import UserError
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.simulate.trace import Trace


class Request(NamedTuple):
    due: float
    """Seconds from the start."""
    cell: int
    client: int
    host: str
    target: str
    size: int
    span: range | None


def add_replay_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--speed",
        type=number(0, 1e12),
        default=1.0,
        help="times the trace's own pace, which is a request a second if it has no times; "
        "0 for as fast as the users can",
    )
    parser.add_argument(
        "--rate",
        type=number(0, 1e6),
        default=0.0,
        help="instead of --speed: the speed that gives this mean of requests a second",
    )
    parser.add_argument(
        "--requests",
        type=whole_number(0, 2**53),
        default=0,
        help="replay only so many from the start; 0 for all",
    )
    add_trace_flags(parser, "what to replay")


class Timetable:
    def __init__(self, trace: Trace, options: argparse.Namespace, real_origin: bool) -> None:
        """Raises UserError."""
        if options.slice and options.shrink > 1:
            raise UserError("--shrink would move the slices, so it cannot go with --slice")
        self._trace = trace
        self._options = options
        self._real_origin = real_origin
        self.count = min(options.requests or trace.request_count, trace.request_count)
        self._first, last = (
            float(next(trace.batches(at))["time"][0]) for at in (0, self.count - 1)
        )
        span = last - self._first
        if options.rate:
            self._stretch = (self.count - 1) / options.rate / span if span else 0
        else:
            self._stretch = 1 / options.speed if options.speed else 0
        self.seconds = span * self._stretch
        self.is_paced = self._stretch > 0

    def share(self, cells: int, worker: int = 0, workers: int = 1) -> Iterator[Request]:
        """A client's requests stay with one worker, and arrive where the simulator has them."""
        trace, position = self._trace, 0
        for batch in trace.batches():
            batch = batch[: self.count - position]
            # Where cells are named, `viewer` is the cell, so workers take turns.
            turns = np.arange(len(batch)) + position if trace.cells else batch["viewer"] // cells
            for time, item, viewer, client in batch[turns % workers == worker].tolist():
                due = (time - self._first) * self._stretch
                yield self._request(due, viewer % cells, client, item)
            position += len(batch)
            if position == self.count:
                return

    def _request(self, due: float, cell: int, client: int, item: int) -> Request:
        trace = self._trace
        url, size = trace.urls[item], shrunk(trace.sizes[item], self._options.shrink)
        start, span = trace.slice_indexes[item] * SLICE_BYTES, None
        if self._options.slice and (start or size == SLICE_BYTES):
            span = range(start, start + size)
        if not self._real_origin:
            return Request(due, cell, client, "", target_of(url), size, span)
        # A log's key is a path, or a host and a path. A # marks one that redaction had merged.
        host, slash, rest = (
            url.partition("#")[0].removeprefix("https://").removeprefix("http://").partition("/")
        )
        host, target = (host, slash + rest) if slash else ("", "/" + host)
        return Request(due, cell, client, as_sent(host), as_sent(target), size, span)
