"""Requests in time order, kept on disk so that memory follows the items alone."""

import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, BinaryIO

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from edgeproxy.errors import printable
from edgeproxy.units import counted

REQUEST = np.dtype([("time", "<f8"), ("item", "<u4"), ("viewer", "<u4")])
"""`viewer` is a place in `Trace.cells`, or with no named cells the CRC-32 of the client."""
BATCH_REQUESTS = 16_384


class Skipped(Struct):
    """Lines that were left out for one reason. Part of the JSON: add fields, never change one."""

    reason: str
    lines: int
    place: str
    """Of the first: its file and line."""
    example: str


@dataclass(kw_only=True)
class Trace:
    """The three lists run in step, one place an item."""

    urls: list[str]
    slice_indexes: list[int]
    sizes: list[int]
    cells: list[str]
    """Sorted. Empty unless the trace says where each request arrived."""
    request_count: int
    spool: BinaryIO
    """The requests, as `REQUEST`s."""
    has_times: bool = True
    """If not, a request's time is its number."""
    formats: list[str] = field(default_factory=list)
    skipped: list[Skipped] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was assumed, in whole sentences."""

    def remarks(self) -> list[str]:
        """What was assumed and what was skipped, as lines for a terminal."""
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
