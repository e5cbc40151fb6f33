"""Feeds a trace to a simulated group, and ends its periods and its warm-up on time."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from edgeproxy.placement.allowance import next_opening
from edgeproxy.plugin import FloatArray
from edgeproxy.simulate.catalogue import Catalogue
from edgeproxy.simulate.group import SimulatedGroup
from edgeproxy.simulate.results import Score, Traffic
from edgeproxy.simulate.terms import Contender, Layout, Terms
from edgeproxy.simulate.trace import local_times
from edgeproxy.units import Period

SHORTEST_PERIOD_SECONDS = 0.001
ALLOCATIONS_A_COLLECTION = 1_000_000

Progress = Callable[[int], None]
"""A callback that is told how many more requests are done."""


class _PeriodClock:
    def __init__(self, period: Period) -> None:
        self._period = period
        self._began: float | None = None
        self._requests = 0

    def left_of(self, times: FloatArray) -> int:
        """Returns how many of these next requests belong to the period under way."""
        if self._began is None:
            self._began = float(times[0])
        if self._period.seconds is None:
            return min((self._period.requests or 0) - self._requests, len(times))
        # The first always does, even where the period is too short to add to a timestamp.
        within = int(np.searchsorted(times, self._began + self._period.seconds))
        return max(within, not self._requests)

    def count(self, requests: int) -> None:
        self._requests += requests

    def restart(self, now: float) -> float:
        """Starts the next period that has a request, and returns the ended one's length."""
        assert self._began is not None
        passed, length = now - self._began, self._period.seconds
        self._began, self._requests = now - (passed % length if length else 0), 0
        return max(length or passed, SHORTEST_PERIOD_SECONDS)


@contextmanager
def _rare_collections() -> Iterator[None]:
    """Makes garbage collection rare, since keepers make many small objects and no cycles."""
    thresholds = gc.get_threshold()
    gc.set_threshold(ALLOCATIONS_A_COLLECTION, *thresholds[1:])
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)


@_rare_collections()
def replay(
    catalogue: Catalogue,
    contender: Contender,
    layout: Layout,
    terms: Terms,
    progress: Progress = lambda _: None,
) -> Score:
    trace = catalogue.trace
    group = SimulatedGroup(catalogue, contender, layout, terms)
    clock = _PeriodClock(terms.period)
    warming = terms.warmup_requests(trace.request_count)
    opening = None
    for batch in trace.batches():
        times = np.ascontiguousarray(batch["time"])
        local, start = local_times(times), 0
        if opening is None:
            group.begin(float(local[0]))
            opening = next_opening(terms.fill_window, float(local[0]))
        while start < len(batch):
            if (now := float(local[start])) >= opening:
                # A further night with no request in between would find nothing to do.
                group.fill(opening)
                opening = next_opening(terms.fill_window, now)
            count = clock.left_of(times[start:]) if group.plans else len(batch) - start
            if not count:
                group.end_period(clock.restart(float(times[start])), now)
                continue
            count = min(count, warming or count, int(np.searchsorted(local[start:], opening)))
            group.serve(batch[start : start + count], local[start : start + count])
            clock.count(count)
            start += count
            if warming:
                warming -= count
                group.traffic = Traffic()
        progress(len(batch))
    return Score.of(contender.label, layout, terms, group.traffic)
