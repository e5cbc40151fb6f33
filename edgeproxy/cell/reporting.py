"""The parts of a cell, as its status describes them."""

from edgeproxy.group.members import Group
from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.status import (
    CellStatus,
    CellSummary,
    OriginStatus,
    RouteStatus,
    SiblingStatus,
    StoreStatus,
)
from edgeproxy.routing.router import Router
from edgeproxy.store.store import Store


def store_status(store: Store) -> StoreStatus:
    return StoreStatus(
        items=len(store),
        bytes=store.retention.used,
        planned_bytes=store.retention.planned_bytes,
        capacity_bytes=store.retention.capacity,
        memory_bytes=store.memory.used,
        memory_limit_bytes=store.memory.limit,
    )


def sibling_statuses(group: Group) -> list[SiblingStatus]:
    return [
        SiblingStatus(each.hello.name if each.hello else None, str(each.address), each.up)
        for each in group.siblings
    ]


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


def route_statuses(router: Router) -> list[RouteStatus]:
    return [
        RouteStatus(
            route.name,
            [OriginStatus(str(each.url), each.failed_at is None) for each in route.origins.all],
        )
        for route in router.routes
    ]
