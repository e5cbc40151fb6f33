"""A cell's last minutes, from snapshots of its running totals, and how late its loop runs."""

import asyncio
from bisect import bisect_left
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import accumulate, pairwise, zip_longest
from time import perf_counter

from msgspec import Struct

from edgeproxy.admin.status.views import Share, Timeline, Traffic
from edgeproxy.observe.outcome import SOURCES, Outcome
from edgeproxy.observe.stats import DELAY_BUCKETS, Stats

TICK_SECONDS = 0.1
STEP_SECONDS = 2.0
WINDOW_STEPS = 15
TIMELINE_STEPS = 90


class Flow(Struct):
    """Requests from one source. Siblings exchange these: add fields only with defaults."""

    bytes: int
    delay_sum: float
    buckets: list[int]

    @classmethod
    def of(cls, parts: Iterable["Flow"]) -> "Flow":
        parts = list(parts)
        buckets = list(map(sum, zip_longest(*(each.buckets for each in parts), fillvalue=0)))
        return cls(sum(each.bytes for each in parts), sum(p.delay_sum for p in parts), buckets)

    def since(self, earlier: "Flow") -> "Flow":
        buckets = [now - then for now, then in zip(self.buckets, earlier.buckets, strict=True)]
        return Flow(self.bytes - earlier.bytes, self.delay_sum - earlier.delay_sum, buckets)

    @property
    def requests(self) -> int:
        return sum(self.buckets)


class Period(Struct, kw_only=True):
    """Totals over some seconds. Siblings exchange these: add fields only with defaults."""

    seconds: float
    flows: dict[str, Flow]
    errors: Flow
    origin_bytes: int
    store_errors: int
    plan_failures: int
    backhaul_bytes: dict[str, int] = {}
    """Empty from the first release, which has no classes."""
    backhaul_waits: Flow | None = None
    read_ahead_used_bytes: int = 0

    def since(self, earlier: "Period") -> "Period":
        waits, waited = self.backhaul_waits, earlier.backhaul_waits
        return Period(
            seconds=self.seconds - earlier.seconds,
            flows={name: flow.since(earlier.flows[name]) for name, flow in self.flows.items()},
            errors=self.errors.since(earlier.errors),
            origin_bytes=self.origin_bytes - earlier.origin_bytes,
            store_errors=self.store_errors - earlier.store_errors,
            plan_failures=self.plan_failures - earlier.plan_failures,
            backhaul_bytes={
                name: size - earlier.backhaul_bytes[name]
                for name, size in self.backhaul_bytes.items()
            },
            backhaul_waits=waits.since(waited) if waits and waited else None,
            read_ahead_used_bytes=self.read_ahead_used_bytes - earlier.read_ahead_used_bytes,
        )


class TrafficRecorder:
    def __init__(self, stats: Stats) -> None:
        self.stats = stats
        self._snapshots = deque([self._snapshot()], maxlen=TIMELINE_STEPS + 1)
        self._longest_lags = deque([0.0], maxlen=WINDOW_STEPS)

    async def run(self) -> None:
        while True:
            due = perf_counter() + TICK_SECONDS
            await asyncio.sleep(TICK_SECONDS)
            now = perf_counter()
            lag = max(now - due, 0)
            self.stats.loop_lag.count(lag)
            self._longest_lags[-1] = max(self._longest_lags[-1], lag)
            if now // STEP_SECONDS != self._snapshots[-1].seconds // STEP_SECONDS:
                self.end_step()

    def end_step(self) -> None:
        self._snapshots.append(self._snapshot())
        self._longest_lags.append(0.0)

    @property
    def longest_lag(self) -> float:
        return max(self._longest_lags)

    def window(self) -> Period:
        snapshots = self._snapshots
        return self._snapshot().since(snapshots[-min(WINDOW_STEPS, len(snapshots))])

    def timeline(self) -> dict[str, list[int]]:
        totals = {name: [each.flows[name].requests for each in self._snapshots] for name in SOURCES}
        return {name: [b - a for a, b in pairwise(counts)] for name, counts in totals.items()}

    def _snapshot(self) -> Period:
        stats, waits = self.stats, self.stats.backhaul_wait

        def flow(*outcomes: Outcome) -> Flow:
            counted = (stats.outcomes[outcome] for outcome in outcomes)
            return Flow.of(Flow(each.bytes, each.delay_sum, each.buckets) for each in counted)

        return Period(
            seconds=perf_counter(),
            flows={source: flow(*outcomes) for source, outcomes in SOURCES.items()},
            errors=flow(Outcome.ERROR),
            origin_bytes=stats.origin_bytes,
            store_errors=sum(stats.store_errors.values()),
            plan_failures=sum(stats.plan_failures.values()),
            backhaul_bytes=dict(stats.backhaul_bytes),
            backhaul_waits=Flow(0, waits.delay_sum, list(waits.buckets)),
            read_ahead_used_bytes=stats.read_ahead_bytes["used"],
        )


def traffic_of(periods: Sequence[Period]) -> Traffic:
    """The traffic of one cell or of several."""
    totals = [Flow.of([*each.flows.values(), each.errors]) for each in periods]
    rates = (
        total.requests / max(each.seconds, STEP_SECONDS)
        for total, each in zip(totals, periods, strict=True)
    )
    return Traffic(
        seconds=max(each.seconds for each in periods),
        requests_per_second=sum(rates),
        total=summed_up(Flow.of(totals)),
        sources={
            source: summed_up(
                Flow.of(each.flows[source] for each in periods if source in each.flows)
            )
            for source in SOURCES
        },
        errors=sum(each.errors.requests for each in periods),
        origin_bytes=sum(each.origin_bytes for each in periods),
    )


def timeline_of(cells: Sequence[dict[str, list[int]]]) -> Timeline:
    """The cells' timelines summed. They began at different times, so their ends are lined up."""
    requests = {}
    for source in SOURCES:
        latest_first = (reversed(each.get(source, [])) for each in cells)
        requests[source] = list(map(sum, zip_longest(*latest_first, fillvalue=0)))[::-1]
    return Timeline(step_seconds=STEP_SECONDS, requests=requests)


def summed_up(flow: Flow) -> Share:
    requests = flow.requests
    return Share(
        requests=requests,
        bytes=flow.bytes,
        mean_seconds=flow.delay_sum / requests if requests else None,
        p50_seconds=_quantile(flow.buckets, 0.5) if requests else None,
        p99_seconds=_quantile(flow.buckets, 0.99) if requests else None,
    )


def _quantile(buckets: list[int], share: float) -> float:
    """A quantile as Prometheus estimates it: evenly within a bucket, and up to the last bound."""
    reached = list(accumulate(buckets))
    rank = share * reached[-1]
    place = bisect_left(reached, rank)
    if place >= len(DELAY_BUCKETS):
        return DELAY_BUCKETS[-1]
    low, high = DELAY_BUCKETS[place - 1] if place else 0, DELAY_BUCKETS[place]
    return high - (high - low) * (reached[place] - rank) / buckets[place]
