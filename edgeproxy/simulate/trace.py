"""A trace: requests in time order, kept on disk so that memory grows only with the items."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from edgeproxy.errors import printable
from edgeproxy.local_time import local_seconds
from edgeproxy.units import counted

REQUEST = np.dtype([("time", "<f8"), ("item", "<u4"), ("viewer", "<u4"), ("client", "<u4")])
"""A request. `viewer` is an index in `Trace.cells`, or if that is empty the client's CRC-32.

`client` is that CRC-32 in either case.
"""
BATCH_REQUESTS = 16_384
EARLIEST_DATE = 1e8


def local_times(times: NDArray[Any]) -> NDArray[np.float64]:
    """A batch's times by this machine's time zone. Those that count from 0 begin at midnight."""
    first = float(times[0])
    return np.asarray(times + (local_seconds(first) - first if first > EARLIEST_DATE else 0))


class Skipped(Struct):
    """Lines that were left out for one reason. Part of the JSON: add fields, never change one."""

    reason: str
    lines: int
    place: str
    """The file and line of the first one."""
    example: str


@dataclass(kw_only=True)
class Trace:
    """A trace's requests and its items. The first three lists have one entry for each item."""

    urls: list[str]
    slice_indexes: list[int]
    sizes: list[int]
    cells: list[str]
    """The cells' names, sorted. Empty unless the trace says where each request arrived."""
    request_count: int
    spool: BinaryIO
    """The temporary file that holds the requests, as `REQUEST` records."""
    has_times: bool = True
    """Whether the input had times. If not, a request's time is its number."""
    formats: list[str] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was assumed, in whole sentences."""

    def remarks(self) -> list[str]:
        """Returns what was assumed and what was skipped, as lines for a terminal."""
        lines = list(self.notes)
        for each in self.skipped:
            lines.append(f"{counted(each.lines, 'line')} skipped: {each.reason}")
            lines.append(f"  first at {each.place}: {each.example}")
        return list(map(printable, lines))

    def batches(self, start: int = 0) -> Iterator[NDArray[Any]]:
        self.spool.flush()
        for first in range(start, self.request_count, BATCH_REQUESTS):
            # Several processes may read at once, so none moves the file's position.
            size, offset = BATCH_REQUESTS * REQUEST.itemsize, first * REQUEST.itemsize
            yield np.frombuffer(os.pread(self.spool.fileno(), size, offset), REQUEST)
