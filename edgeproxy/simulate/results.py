"""A simulation's results, which are the JSON of `simulate --json`: add fields, never change one."""

from collections.abc import Collection

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from edgeproxy.plugin import FloatArray, IntArray
from edgeproxy.simulate.terms import Layout, Terms
from edgeproxy.simulate.trace import Skipped

HOURS = 24
OWN, SIBLING, ORIGIN, RELAYED = SOURCES = range(4)
"""Where a request was served from. RELAYED is from the origin, through the item's home."""


def by_hour(times: FloatArray, sizes: IntArray) -> IntArray:
    return np.bincount((times // 3600 % HOURS).astype(int), sizes, HOURS).astype(np.int64)


class Traffic:
    """Counts a replay's requests and bytes. Each list is indexed by where the item came from."""

    def __init__(self) -> None:
        self.requests, self.bytes, self.placement_bytes = ([0] * len(SOURCES) for _ in range(3))
        self.plans = 0
        self.from_origin_by_hour = np.zeros(HOURS, np.int64)

    def add_placement(self, source: int, size: int, now: float) -> None:
        self.placement_bytes[source] += size
        self.from_origin_by_hour[int(now // 3600 % HOURS)] += size * (source != SIBLING)

    def add(
        self,
        sources: IntArray,
        sizes: IntArray,
        requests: IntArray | int = 1,
        times: FloatArray | None = None,
    ) -> None:
        if times is not None:
            self.from_origin_by_hour += by_hour(times, sizes * (sources >= ORIGIN))
        for source in SOURCES:
            counts = (sources == source) * requests
            self.requests[source] += int(counts.sum())
            self.bytes[source] += int((counts * sizes).sum())


class Score(Struct, kw_only=True):
    policy: str
    cells: int
    capacity_bytes: int
    mean_delay_s: float
    local_hit_ratio: float
    sibling_hit_ratio: float
    origin_ratio: float
    origin_bytes: int
    sibling_bytes: int
    placement_bytes: int
    placement_origin_bytes: int
    link_bytes: int
    backhaul_saved: float
    plans: int
    origin_bytes_by_hour: list[int] = []
    """For each local hour of the day, plans' bytes included. All 0 in hindsight."""

    @classmethod
    def of(cls, policy: str, layout: Layout, terms: Terms, traffic: Traffic) -> "Score":
        requests, sent = traffic.requests, traffic.bytes
        counts = (requests[OWN], requests[SIBLING], requests[ORIGIN] + requests[RELAYED])
        own, sibling, origin = (count / sum(counts) for count in counts)
        placed, asked = traffic.placement_bytes, sum(sent)
        placed_from_origin = placed[ORIGIN] + placed[RELAYED]
        origin_bytes = sent[ORIGIN] + sent[RELAYED] + placed_from_origin
        waited_for = sent[ORIGIN] + sent[RELAYED]
        transfer = (
            waited_for / terms.origin_bandwidth / sum(counts) if terms.origin_bandwidth else 0
        )
        return cls(
            policy=policy,
            cells=layout.cells,
            capacity_bytes=layout.capacity,
            mean_delay_s=sibling * terms.sibling_delay + origin * terms.origin_delay + transfer,
            local_hit_ratio=own,
            sibling_hit_ratio=sibling,
            origin_ratio=origin,
            origin_bytes=origin_bytes,
            sibling_bytes=sent[SIBLING],
            placement_bytes=sum(placed),
            placement_origin_bytes=placed_from_origin,
            link_bytes=sent[SIBLING] + sent[RELAYED] + placed[SIBLING] + placed[RELAYED],
            backhaul_saved=1 - origin_bytes / asked if asked else 0.0,
            plans=traffic.plans,
            origin_bytes_by_hour=traffic.from_origin_by_hour.tolist(),
        )

    @property
    def layout(self) -> Layout:
        return Layout(self.cells, self.capacity_bytes)


class TraceSummary(Struct, kw_only=True):
    formats: list[str]
    requests: int
    items: int
    distinct_bytes: int
    counted_requests: int
    counted_bytes: int
    counted_seconds: float | None
    unavoidable_bytes: int
    """The bytes of the items that are first asked for after the warm-up."""
    skipped: list[Skipped]
    notes: list[str]
    busiest_hour: int | None = None
    """The local hour of the day in which viewers got most bytes."""


class Settings(Struct, kw_only=True):
    sibling_delay_s: float
    origin_delay_s: float
    warmup: float
    plan_every: str
    smoothing: float
    disk_blocks: bool
    origin_bandwidth: int | None = None
    fill_window: list[str] = []
    fill_budget: int | None = None


class Study(Struct, kw_only=True):
    results: list[Score]
    hindsight: list[Score]
    trace: TraceSummary
    settings: Settings

    def within(self, layouts: Collection[Layout]) -> "Study":
        return replace(
            self,
            results=[each for each in self.results if each.layout in layouts],
            hindsight=[each for each in self.hindsight if each.layout in layouts],
        )
