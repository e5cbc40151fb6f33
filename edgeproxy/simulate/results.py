"""The JSON of `simulate --json`: add fields, never change one."""

from collections.abc import Collection
from dataclasses import dataclass, field

from msgspec import Struct
from msgspec.structs import replace

from edgeproxy.simulate.terms import Layout, Terms
from edgeproxy.simulate.trace import Skipped

OWN, SIBLING, ORIGIN = range(3)


@dataclass
class Traffic:
    """Each list goes by where the item came from: OWN, SIBLING or ORIGIN."""

    requests: list[int] = field(default_factory=lambda: [0, 0, 0])
    bytes: list[int] = field(default_factory=lambda: [0, 0, 0])
    placement_bytes: list[int] = field(default_factory=lambda: [0, 0, 0])
    relayed_bytes: int = 0
    """From the origin through a home."""
    plans: int = 0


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

    @classmethod
    def of(cls, policy: str, layout: Layout, terms: Terms, traffic: Traffic) -> "Score":
        own, sibling, origin = (count / sum(traffic.requests) for count in traffic.requests)
        placed, asked = traffic.placement_bytes, sum(traffic.bytes)
        origin_bytes = traffic.bytes[ORIGIN] + placed[ORIGIN]
        return cls(
            policy=policy,
            cells=layout.cells,
            capacity_bytes=layout.capacity,
            mean_delay_s=sibling * terms.sibling_delay + origin * terms.origin_delay,
            local_hit_ratio=own,
            sibling_hit_ratio=sibling,
            origin_ratio=origin,
            origin_bytes=origin_bytes,
            sibling_bytes=traffic.bytes[SIBLING],
            placement_bytes=sum(placed),
            placement_origin_bytes=placed[ORIGIN],
            link_bytes=traffic.bytes[SIBLING] + placed[SIBLING] + traffic.relayed_bytes,
            backhaul_saved=1 - origin_bytes / asked if asked else 0.0,
            plans=traffic.plans,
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
    """Of the items that are first asked for after the warm-up."""
    skipped: list[Skipped]
    notes: list[str]


class Settings(Struct, kw_only=True):
    sibling_delay_s: float
    origin_delay_s: float
    warmup: float
    plan_every: str
    smoothing: float
    disk_blocks: bool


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
