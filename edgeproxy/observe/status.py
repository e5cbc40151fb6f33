"""A cell at one moment. This is the JSON of /api/v1/status: add fields, never change one."""

from msgspec import Struct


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


class OriginStatus(Struct):
    url: str
    up: bool


class RouteStatus(Struct):
    name: str
    origins: list[OriginStatus]


class TenantStatus(Struct):
    name: str
    """Empty for the content of no tenant."""
    bytes: int
    quota_bytes: int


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
