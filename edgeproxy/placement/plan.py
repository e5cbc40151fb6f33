"""What cells tell the planner, and what it tells them. Add fields only with defaults."""

from collections.abc import Container, Sequence
from typing import Annotated

import msgspec

from edgeproxy.placement.demand import DemandCounts
from edgeproxy.plugin import Segment
from edgeproxy.rules.codings import ACCEPT_ENCODING, uncoded_variant
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.keys import ItemName, item_key, items_in, variant_of, vary_in
from edgeproxy.rules.limits import Limits

Count = Annotated[int, msgspec.Meta(ge=0)]
SPREADS = ("everywhere", "several", "once", "nowhere")


def spread_of(copies: int, cells: int) -> str:
    """How widely an item is held. What a lone cell holds is held once."""
    if copies < 2:
        return "once" if copies else "nowhere"
    return "everywhere" if copies == cells else "several"


class Report(msgspec.Struct, kw_only=True):
    """One cell's demand in one period. The lists run in step, one place an item."""

    cell: str
    capacity: Count
    plan_version: Count
    keys: list[bytes]
    counts: list[Count]
    sizes: list[Count]
    held: list[bool]
    sibling_delay: float | None = None
    origin_delay: float | None = None
    unlisted: Count = 0
    """Requests for the items that the lists had no room for."""
    segments: list[Segment | None] = []
    """What each item is of a video. Empty if none is known to be."""
    origin_bandwidth: Annotated[float, msgspec.Meta(ge=1)] | None = None
    lacking: list[bytes] = []
    """Items of the cell's plan that it does not hold, and that `keys` does not list."""
    answered: dict[str, Count] = {}
    """Its viewers' requests by source: own, sibling and origin. The first release does not say."""

    def __post_init__(self) -> None:
        if not len(self.keys) == len(self.counts) == len(self.sizes) == len(self.held):
            raise ValueError("the lists of a report differ in length")
        if self.segments and len(self.segments) != len(self.keys):
            raise ValueError("the lists of a report differ in length")

    @classmethod
    def of(
        cls, cell: str, capacity: int, plan_version: int, tally: DemandCounts, held: list[bool]
    ) -> "Report":
        return cls(
            cell=cell,
            capacity=capacity,
            plan_version=plan_version,
            keys=list(tally.counts),
            counts=list(tally.counts.values()),
            sizes=list(tally.sizes.values()),
            held=held,
        )


class Figure(msgspec.Struct, array_like=True):
    name: str
    of: str
    """The cell or tenant that the figure is about, or empty."""
    value: float


class Prediction(msgspec.Struct, kw_only=True):
    own: float
    """The share of requests that should be answered from the viewer's own cell."""
    sibling: float
    copies: dict[str, int]
    """How many of the items that are planned or were just asked for are to be held how widely."""
    measured: dict[str, float] = {}
    """The shares that own and sibling hits had in the period before this plan."""
    last_predicted: dict[str, float] = {}
    """What the plan before had predicted for that period."""


class Plan(msgspec.Struct, kw_only=True):
    """Who should hold which items. A byte in `holders` or `sources` is a place in `cells`."""

    version: Count = 0
    planner: str = ""
    policy: str = ""
    duration: float = 0.0
    cells: list[str] = []
    keys: list[bytes] = []
    holders: list[bytes] = []
    """Who should hold each item."""
    sources: list[bytes] = []
    """Who held it when the plan was made."""
    sizes: list[Count] = []
    """The room that each takes. The first release does not say."""
    vary: dict[bytes, tuple[bytes, ...]] = {}
    """The fields that the variants of each resource depend on."""
    wholes: dict[bytes, Count] = {}
    """The place in `keys` of each object that is placed whole, by its first slice's key."""
    figures: list[Figure] = []
    limits: Limits = msgspec.field(default_factory=Limits)
    outlook: Prediction | None = None
    warnings: list[str] = []

    def __post_init__(self) -> None:
        if not len(self.keys) == len(self.holders) == len(self.sources):
            raise ValueError("the lists of a plan differ in length")
        if self.sizes and len(self.sizes) != len(self.keys):
            raise ValueError("the lists of a plan differ in length")
        # Few lists differ, and joining them all would take 80 bytes for each.
        named = b"".join({*self.holders, *self.sources})
        if named.translate(None, bytes(range(len(self.cells)))):
            raise ValueError("a plan names a cell that it does not list")
        if max(self.wholes.values(), default=-1) >= len(self.keys):
            raise ValueError("a plan names an item that it does not list")

    def fill_in_look_ups(self) -> None:
        """Fills in `vary` and `wholes`, so that no serving process has to read every key."""
        for place, key in enumerate(self.keys):
            names = items_in(key)
            if names[0].variant:
                self.vary[names[0].resource] = vary_in(names[0].variant)
            if len(names) > 1:
                self.wholes[names[0].key] = place

    def keys_of(self, cell: str, places: Sequence[int] | None = None) -> list[bytes]:
        """The keys that a cell should hold, among those at these places or all."""
        if cell not in self.cells:
            return []
        mark, places = self.cells.index(cell), places or range(len(self.keys))
        return [self.keys[place] for place in places if mark in self.holders[place]]

    def places_by_key(self, places: Sequence[int] | None = None) -> dict[bytes, int]:
        return {self.keys[place]: place for place in places or range(len(self.keys))}


class CurrentPlan:
    """The latest plan, arranged for look-ups."""

    def __init__(self) -> None:
        self.swap(Plan(), {})

    def swap(self, plan: Plan, places: dict[bytes, int]) -> None:
        self.plan, self._places = plan, places

    def likely_holders(self, name: ItemName, request: Fields, turn: int) -> list[str]:
        """Cells that may have the item, likeliest first. `turn` spreads load among equals."""
        if (place := self._place_for(name, request)) is None:
            return []
        holders, sources = self.plan.holders[place], self.plan.sources[place]
        kept = [cell for cell in holders if cell in sources]
        turn %= len(kept) or 1
        ordered = dict.fromkeys((*kept[turn:], *kept[:turn], *sources, *holders))
        return [self.plan.cells[cell] for cell in ordered]

    def fetcher_of(self, name: ItemName, request: Fields, home: str, reach: Container[str]) -> str:
        """The cell that fetches the item for the group: its home, unless that may not keep it."""
        place = self._place_for(name, request) if self.plan.limits.planned_only else None
        if place is None:
            return home
        holders = [self.plan.cells[cell] for cell in self.plan.holders[place]]
        holders = [cell for cell in holders if cell in reach]
        return home if home in holders or not holders else holders[place % len(holders)]

    def size_of(self, key: bytes) -> int | None:
        place = self._places.get(key)
        return self.plan.sizes[place] if place is not None and self.plan.sizes else None

    def is_in_the_group(self, key: bytes) -> bool:
        """Whether some cell held the item when the plan was made."""
        place = self._places.get(key)
        return place is not None and bool(self.plan.sources[place])

    def _place_for(self, name: ItemName, request: Fields) -> int | None:
        # This cell may never have seen the resource, and so not know that it varies.
        vary = self.plan.vary.get(name.resource, ())
        place = self._place_of(name, name.variant or variant_of(vary, request))
        if place is None and ACCEPT_ENCODING in vary:
            return self._place_of(name, uncoded_variant(vary, request))
        return place

    def _place_of(self, name: ItemName, variant: bytes) -> int | None:
        place = self._places.get(item_key(name.resource, variant, name.slice_index))
        return self.plan.wholes.get(item_key(name.resource, variant, 0)) if place is None else place
