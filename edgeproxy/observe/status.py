"""A cell at one moment. This is the JSON of /api/v1/status: add fields, never change one."""

from msgspec import Struct

from edgeproxy.observe.outcome import Outcome


class OutcomeStatus(Struct):
    requests: int
    bytes: int
    first_byte_seconds: float


class StoreStatus(Struct):
    items: int
    bytes: int
    planned_bytes: int
    capacity_bytes: int
    memory_bytes: int
    memory_limit_bytes: int
    troubles: list[str] = []
    """What is wrong with the disk, in sentences."""


class SiblingStatus(Struct):
    name: str | None
    address: str
    up: bool


class FigureStatus(Struct):
    name: str
    of: str
    value: float


class PlanStatus(Struct):
    version: int
    planner: str
    policy: str
    age_seconds: float | None
    duration_seconds: float
    items: int
    moved_bytes: dict[str, int]
    figures: list[FigureStatus]
    predicted: dict[str, float] = {}
    """The shares of requests that own and sibling hits should have."""
    copies: dict[str, int] = {}
    measured: dict[str, float] = {}
    """The shares that they had in the period before this plan."""
    last_predicted: dict[str, float] = {}
    """What the plan before had predicted for that period."""
    warnings: list[str] = []


class OriginStatus(Struct):
    url: str
    up: bool
    clock_offset_seconds: float | None = None


class LinkStatus(Struct):
    origin: str
    """The first origin of the routes that use the link."""
    bandwidth_bytes_per_second: float | None
    is_measured: bool
    """False if `origin_bandwidth` is set."""
    round_trip_seconds: float | None
    away: bool
    """Whether none of its origins answers."""


class RouteStatus(Struct):
    name: str
    origins: list[OriginStatus]


class TenantStatus(Struct):
    name: str
    """The tenant's name, which is empty for the content of no tenant."""
    bytes: int
    quota_bytes: int


class RegistryStatus(Struct):
    url: str
    up: bool


class CellStatus(Struct):
    name: str
    version: str
    origin: str
    ready: bool
    connections: int
    fills: int
    outcomes: dict[str, OutcomeStatus]
    store: StoreStatus
    siblings: list[SiblingStatus]
    plan: PlanStatus
    routes: list[RouteStatus]
    tenants: list[TenantStatus]
    group: str
    planner: str
    cut_off: bool
    """Whether it is out of touch with a majority of the group, and so could miss a purge."""
    registry: RegistryStatus | None
    origin_bytes: int = 0
    links: list[LinkStatus] = []


class CellSummary(Struct, kw_only=True):
    """A line of /api/v1/fleet. Registries hold these, so add fields only with defaults."""

    group: str
    name: str
    address: str = ""
    up: bool = True
    silent_seconds: int = 0
    version: str = ""
    cut_off: bool = False
    planner: str = ""
    plan_version: int = 0
    siblings_up: int = 0
    items: int = 0
    bytes: int = 0
    capacity_bytes: int = 0
    requests: int = 0
    hits: int = 0
    sibling_hits: int = 0


class FleetStatus(Struct):
    registry: str | None
    cells: list[CellSummary]


def summary_of(status: CellStatus) -> CellSummary:
    return CellSummary(
        group=status.group,
        name=status.name,
        version=status.version,
        cut_off=status.cut_off,
        planner=status.planner,
        plan_version=status.plan.version,
        siblings_up=sum(each.up for each in status.siblings),
        items=status.store.items,
        bytes=status.store.bytes,
        capacity_bytes=status.store.capacity_bytes,
        requests=sum(each.requests for each in status.outcomes.values()),
        hits=status.outcomes[Outcome.HIT].requests,
        sibling_hits=status.outcomes[Outcome.SIBLING].requests,
    )
