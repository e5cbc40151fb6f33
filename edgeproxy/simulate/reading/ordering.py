"""Keeps records on disk and gives them back in time order, in bounded memory."""

from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from edgeproxy.simulate.reading.dates import DAY_SECONDS

RECORD = np.dtype(
    [
        ("time", "<f8"),
        ("object", "<u4"),
        ("client", "<u4"),
        ("first_slice", "<u4"),
        ("last_slice", "<u4"),
        ("cell", "<u2"),
        ("days_if_month_first", "<i2"),
    ]
)
RUN_RECORDS = 1 << 17
"""How many records are sorted in memory at once."""
LEAST_MERGE_STEP = 64


class RecordFile:
    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.count = 0
        self._latest = -np.inf
        self._is_sorted = True

    def append(self, records: NDArray[Any]) -> None:
        times = records["time"]
        self._is_sorted &= bool(self._latest <= times[0] and (times[:-1] <= times[1:]).all())
        self._latest = times[-1]
        self._file.write(records.tobytes())
        self.count += len(records)

    def in_time_order(self, month_first: bool) -> Iterator[NDArray[Any]]:
        """Yields the records in batches, by time. Equal times keep the order of appending."""
        starts = range(0, self.count, RUN_RECORDS)
        if self._is_sorted and not month_first:
            return (self._read(start, start + RUN_RECORDS) for start in starts)
        for start in starts:
            run = self._read(start, start + RUN_RECORDS).copy()
            if month_first:
                run["time"] += run["days_if_month_first"] * float(DAY_SECONDS)
            self._file.seek(start * RECORD.itemsize)
            self._file.write(_sorted(run).tobytes())
        return self._merged(np.array(starts))

    def _merged(self, positions: NDArray[Any]) -> Iterator[NDArray[Any]]:
        """Merges the sorted runs. A round takes all up to the earliest end of their next steps."""
        ends = np.minimum(positions + RUN_RECORDS, self.count)
        step = max(RUN_RECORDS // len(ends), LEAST_MERGE_STEP)
        heads, step_ends = np.empty(len(ends)), np.empty(len(ends))

        def look_ahead(run: int, coming: NDArray[Any]) -> None:
            times = coming["time"][:step]
            heads[run], step_ends[run] = times[[0, -1]] if len(times) else (np.inf, np.inf)

        for run, start in enumerate(positions):
            look_ahead(run, self._read(start, min(start + step, ends[run])))
        while (positions < ends).any():
            limiting = int(step_ends.argmin())
            limit, parts = step_ends[limiting], []
            for run in np.flatnonzero(heads <= limit).tolist():
                window = self._read(positions[run], min(positions[run] + 2 * step, ends[run]))
                # The limiting run may hold more with that time, which later runs must wait for.
                times = window["time"][:step]
                taken = np.count_nonzero(times <= limit if run <= limiting else times < limit)
                parts.append(window[:taken])
                positions[run] += taken
                look_ahead(run, window[taken:])
            yield _sorted(np.concatenate(parts))

    def _read(self, start: int, stop: int) -> NDArray[Any]:
        self._file.seek(start * RECORD.itemsize)
        return np.frombuffer(self._file.read((stop - start) * RECORD.itemsize), RECORD)


def _sorted(records: NDArray[Any]) -> NDArray[Any]:
    return records.take(np.argsort(records["time"], kind="stable"))
