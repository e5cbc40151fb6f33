"""The group's demand, smoothed over periods.

Each period enters with a fixed weight, as in Eq. 4 of Mahboob, Kar, Chakareski and Alam,
"CLoSER". Requests and seconds are smoothed apart, so that a burst which ends a period early
counts for its requests and no more.
"""

from collections.abc import Sequence

import numpy as np

from edgeproxy.placement.plan import Report
from edgeproxy.plugin import FloatArray, IntArray, Segment

FORGOTTEN_BELOW = 0.001
"""The share of one request's weight below which an item's rate is forgotten."""

Row = tuple[IntArray, FloatArray]
_NOTHING: Row = (np.empty(0, np.int64), np.empty(0))


class DemandHistory:
    def __init__(self, weight: float, max_items: int) -> None:
        self._weight = weight
        self._max_items = max_items
        self.keys: list[bytes] = []
        """The items' keys, the most wanted first."""
        self.places: dict[bytes, int] = {}
        self.sizes: IntArray = np.empty(0, np.int64)
        self.rates: FloatArray = np.empty(0)
        self.latest_rates: FloatArray = np.empty(0)
        self.segments: dict[bytes, Segment] = {}
        self.seconds = 0.0
        """A period's length, smoothed."""
        self._rows: dict[str, Row] = {}
        self._latest_rows: dict[str, Row] = {}

    def row_of(self, cell: str) -> Row:
        """Places of the items that the cell's viewers ask for, and their rates."""
        return self._rows.get(cell, _NOTHING)

    def latest_row_of(self, cell: str) -> Row:
        """The same in the last period alone."""
        return self._latest_rows.get(cell, _NOTHING)

    def add_period(self, reports: Sequence[Report], seconds: float, least_window: int = 0) -> None:
        """Smooths a period in. With fewer than `least_window` requests, it is part of a window.

        Otherwise, in a quiet group, chance would pass for popularity.
        """
        requests = sum(sum(report.counts) for report in reports)
        windows = min(requests / least_window, 1) if least_window else 1
        weight = 1 - (1 - self._weight) ** windows
        places = self.places
        reported = {
            report.cell: np.array([places.setdefault(key, len(places)) for key in report.keys], int)
            for report in reports
        }
        count = len(places)
        sizes = np.concatenate([self.sizes, np.zeros(count - len(self.sizes), np.int64)])
        old_seconds = (1 - weight) * (self.seconds or seconds)
        self.seconds = old_seconds + weight * seconds
        one_request, fading = weight / self.seconds, old_seconds / self.seconds
        floor = one_request * FORGOTTEN_BELOW
        counts = {report.cell: report.counts for report in reports}
        for report in reports:
            sizes[reported[report.cell]] = report.sizes
            known = zip(report.keys, report.segments, strict=False)
            self.segments.update((key, each) for key, each in known if each is not None)

        self._latest_rows = {}
        total, latest = np.zeros(count), np.zeros(count)
        for cell in sorted(self._rows.keys() | reported.keys()):
            items, rates = self.row_of(cell)
            smoothed = np.zeros(count)
            smoothed[items] = fading * rates
            if cell in reported:
                new = np.array(counts[cell], float)
                smoothed[reported[cell]] += one_request * new
                asked = np.zeros(count)
                asked[reported[cell]] = new / self.seconds
                self._latest_rows[cell] = (np.flatnonzero(asked), asked[asked > 0])
                latest += asked
            items = np.flatnonzero(smoothed >= floor)
            self._rows[cell] = (items, smoothed[items])
            total[items] += smoothed[items]
        self._keep_most_wanted(list(places), sizes, total, latest)

    def _keep_most_wanted(
        self, keys: list[bytes], sizes: IntArray, total: FloatArray, latest: FloatArray
    ) -> None:
        kept = np.argsort(-total, kind="stable")[: min(np.count_nonzero(total), self._max_items)]
        new_place = np.full(len(keys), -1)
        new_place[kept] = np.arange(len(kept))
        self.keys = list(map(keys.__getitem__, kept.tolist()))
        self.places = dict(zip(self.keys, range(len(kept)), strict=True))
        self.sizes, self.rates, self.latest_rates = sizes[kept], total[kept], latest[kept]
        self.segments = {key: each for key, each in self.segments.items() if key in self.places}
        self._rows = _moved(self._rows, new_place)
        self._latest_rows = _moved(self._latest_rows, new_place)


def _moved(rows: dict[str, Row], new_place: IntArray) -> dict[str, Row]:
    """The rows with their items in new places, less those whose place is -1."""
    rows = {cell: (new_place[items], rates) for cell, (items, rates) in rows.items()}
    return {
        cell: (items[items >= 0], rates[items >= 0])
        for cell, (items, rates) in rows.items()
        if (items >= 0).any()
    }
