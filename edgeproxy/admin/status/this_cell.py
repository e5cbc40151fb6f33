"""The parts of a cell, as its status describes them."""

from time import perf_counter

from edgeproxy.fetch.backhaul import Backhaul
from edgeproxy.group.members import Group
from edgeproxy.observe.status import (
    LinkStatus,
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
        bytes=store.eviction.used,
        planned_bytes=store.eviction.planned_bytes,
        capacity_bytes=store.eviction.capacity,
        memory_bytes=store.memory.used,
        memory_limit_bytes=store.memory.limit,
        troubles=list(store.disk.troubles.words.values()),
    )


def sibling_statuses(group: Group) -> list[SiblingStatus]:
    return [
        SiblingStatus(each.hello.name if each.hello else None, str(each.address), each.up)
        for each in group.siblings
    ]


def route_statuses(router: Router) -> list[RouteStatus]:
    return [
        RouteStatus(
            route.name,
            [
                OriginStatus(str(each.url), each.failed_at is None, each.clock_offset)
                for each in route.origins
            ],
        )
        for route in router.routes
    ]


def link_statuses(router: Router, backhaul: Backhaul) -> list[LinkStatus]:
    statuses = {}
    for route in router.routes:
        link = backhaul.link_of(route)
        is_away = link.is_away(perf_counter()) or all(each.failed_at for each in route.origins)
        statuses[route.first_origin] = LinkStatus(
            route.first_origin, link.bandwidth, not link.configured, link.round_trip, is_away
        )
    return list(statuses.values())
