"""Prometheus metrics. No label's value comes from a request."""

import asyncio
from collections.abc import Callable, Iterator, Mapping
from itertools import accumulate
from typing import TypeVar

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector
from prometheus_client.utils import floatToGoString

from edgeproxy.observe.stats import DELAY_BUCKETS, OutcomeStats, Stats
from edgeproxy.observe.status import CellStatus, PlanStatus

Labels = TypeVar("Labels", bound=tuple[str, ...])

_BOUNDS = [*map(floatToGoString, DELAY_BUCKETS), "+Inf"]


def make_registry(stats: Stats, status: Callable[[], CellStatus]) -> CollectorRegistry:
    registry = CollectorRegistry()
    registry.register(_CellCollector(stats, status))
    ProcessCollector(namespace="edgeproxy", registry=registry)
    return registry


def _counter(name: str, meaning: str, value: float) -> Metric:
    return CounterMetricFamily(f"edgeproxy_{name}", meaning, value)


def _counters(name: str, meaning: str, label: str, values: Mapping[str, float]) -> Metric:
    family = CounterMetricFamily(f"edgeproxy_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    """A gauge, which has no sample while it has no value."""
    return GaugeMetricFamily(f"edgeproxy_{name}", meaning, value)


def _gauges(name: str, meaning: str, labels: list[str], values: Mapping[Labels, float]) -> Metric:
    family = GaugeMetricFamily(f"edgeproxy_{name}", meaning, labels=labels)
    for keys, value in values.items():
        family.add_metric(keys, value)
    return family


def _histograms(
    name: str, meaning: str, labels: list[str], values: Mapping[Labels, OutcomeStats]
) -> Metric:
    family = HistogramMetricFamily(f"edgeproxy_{name}", meaning, labels=labels)
    for keys, each in values.items():
        buckets = list(zip(_BOUNDS, accumulate(each.buckets), strict=True))
        family.add_metric(keys, buckets, each.delay_sum)
    return family


class _CellCollector(Collector):
    def __init__(self, stats: Stats, status: Callable[[], CellStatus]) -> None:
        self._stats = stats
        self._status = status

    def collect(self) -> Iterator[Metric]:
        status = self._status()
        identity = {(status.name, status.version): 1}
        yield _gauges("cell_info", "The cell's name and release.", ["name", "version"], identity)
        yield _gauges("group_info", "The name of its group.", ["group"], {(status.group,): 1})
        yield from self._viewers(status)
        yield from self._origin(status)
        yield from self._backhaul(status)
        yield from self._store(status)
        yield from self._siblings(status)
        yield from self._plan(status.plan)
        yield from self._operation()

    def _viewers(self, status: CellStatus) -> Iterator[Metric]:
        requests = {outcome: each.requests for outcome, each in status.outcomes.items()}
        sent = {outcome: each.bytes for outcome, each in status.outcomes.items()}
        yield _counters("requests", "Viewers' requests answered.", "outcome", requests)
        yield _counters("response_bytes", "Body bytes sent to viewers.", "outcome", sent)
        yield _histograms(
            "first_byte_seconds",
            "From a request's arrival to the first byte of its response.",
            ["outcome"],
            {(outcome.value,): each for outcome, each in self._stats.outcomes.items()},
        )
        yield _counter("cut_responses", "Responses whose source failed.", self._stats.cut_responses)
        yield _gauge("viewer_connections", "Open viewer connections.", status.connections)

    def _origin(self, status: CellStatus) -> Iterator[Metric]:
        stats = self._stats
        yield _counter("origin_requests", "Requests sent to the origin.", stats.origin_requests)
        yield _counter("origin_bytes", "Body bytes read from the origin.", stats.origin_bytes)
        yield _counter("origin_failures", "Origin requests that broke.", stats.origin_failures)
        yield _counter("origin_retries", "Requests that were sent again.", stats.origin_retries)
        health = {
            (route.name, origin.url): float(origin.up)
            for route in status.routes
            for origin in route.origins
        }
        yield _gauges("origin_up", "Whether it answered last time.", ["route", "origin"], health)
        offsets = {
            (route.name, origin.url): origin.clock_offset_seconds
            for route in status.routes
            for origin in route.origins
            if origin.clock_offset_seconds is not None
        }
        yield _gauges(
            "origin_clock_offset_seconds",
            "How far its clock is ahead.",
            ["route", "origin"],
            offsets,
        )
        yield _gauge(
            "origin_delay_seconds", "Recent wait for the origin.", stats.origin_delay.value
        )
        yield _gauge("fills", "Fetches under way from the origin or a sibling.", status.fills)

    def _backhaul(self, status: CellStatus) -> Iterator[Metric]:
        stats, links = self._stats, status.links
        yield _counters("backhaul_bytes", "Bytes from origins.", "class", stats.backhaul_bytes)
        yield _histograms(
            "backhaul_wait_seconds",
            "How long viewers waited for an origin request, head and body.",
            [],
            {(): stats.backhaul_wait},
        )
        bandwidths = {
            (link.origin, "measured" if link.is_measured else "configured"): bandwidth
            for link in links
            if (bandwidth := link.bandwidth_bytes_per_second) is not None
        }
        yield _gauges(
            "backhaul_bandwidth_bytes_per_second",
            "What the link to the origin carries.",
            ["origin", "source"],
            bandwidths,
        )
        trips = {(link.origin,): trip for link in links if (trip := link.round_trip_seconds)}
        yield _gauges("backhaul_round_trip_seconds", "With the link idle.", ["origin"], trips)
        # By route, so that an alert can tell which samples of origin_up it accounts for.
        gone = {link.origin for link in links if link.away}
        firsts = ((route.name, route.origins[0].url) for route in status.routes)
        away = {(route, origin): float(origin in gone) for route, origin in firsts}
        yield _gauges("origin_away", "Whether no origin answers.", ["route", "origin"], away)
        for name, meaning in (
            ("fetched", "Segments taken from the origin before any viewer asked."),
            ("used", "Segments read ahead that a viewer then asked for."),
            ("wasted", "Segments read ahead that no viewer asked for."),
        ):
            yield _counter(f"read_ahead_{name}_bytes", meaning, stats.read_ahead_bytes[name])

    def _store(self, status: CellStatus) -> Iterator[Metric]:
        store, stats = status.store, self._stats
        used = {("disk",): store.bytes, ("memory",): store.memory_bytes}
        limits = {("disk",): store.capacity_bytes, ("memory",): store.memory_limit_bytes}
        yield _gauges("store_bytes", "Space in use.", ["tier"], used)
        yield _gauges("store_limit_bytes", "Space allowed.", ["tier"], limits)
        yield _gauge("store_planned_bytes", "Disk space under planned items.", store.planned_bytes)
        yield _gauge("store_items", "Items held.", store.items)
        yield _counter("store_evictions", "Items dropped to make room.", stats.evictions)
        yield _counter("keeper_failures", "Faults of the policy's keeper.", stats.keeper_failures)
        yield _counters("store_errors", "Disk trouble.", "kind", stats.store_errors)
        causes = {(str(cause),): float(holds) for cause, holds in stats.disk_trouble.items()}
        yield _gauges("disk_trouble", "Whether the disk refuses, by cause.", ["cause"], causes)
        held = {(each.name,): each.bytes for each in status.tenants}
        quotas = {(each.name,): each.quota_bytes for each in status.tenants}
        yield _gauges("tenant_bytes", "Disk space under a tenant's items.", ["tenant"], held)
        yield _gauges("tenant_quota_bytes", "Disk space that it may fill.", ["tenant"], quotas)

    def _siblings(self, status: CellStatus) -> Iterator[Metric]:
        stats = self._stats
        health = {(sibling.address,): float(sibling.up) for sibling in status.siblings}
        yield _gauges("sibling_up", "Whether the sibling answers.", ["sibling"], health)
        yield _counters(
            "sibling_fetches", "Items asked of siblings.", "result", stats.sibling_fetches
        )
        yield _counter("sibling_served_bytes", "Bytes sent to siblings.", stats.bytes_to_siblings)
        yield _gauge(
            "sibling_delay_seconds", "Recent wait for a sibling.", stats.sibling_delay.value
        )
        yield _counters(
            "cluster_rejected_messages", "Messages refused.", "reason", stats.rejected_messages
        )
        yield _counters(
            "cluster_sent_bytes", "Bodies of control messages.", "purpose", stats.control_bytes
        )
        yield _gauge("cut_off", "Out of touch with a majority of the group.", status.cut_off)
        yield _gauge("planner", "Whether this cell plans.", status.planner == status.name)
        registry = None if status.registry is None else status.registry.up
        yield _gauge("registry_up", "Whether the fleet's registry answers.", registry)

    def _operation(self) -> Iterator[Metric]:
        stats = self._stats
        yield _counters("purges", "Purges taken, from operators or siblings.", "kind", stats.purges)
        yield _counter(
            "prefetch_bytes", "Bytes that prefetches went through.", stats.prefetched_bytes
        )
        yield _gauge("tasks", "Tasks on the event loop.", len(asyncio.all_tasks()))
        yield _histograms("loop_lag_seconds", "How late timers fire.", [], {(): stats.loop_lag})
        yield _counters("config_reloads", "Reloads on SIGHUP.", "result", stats.reloads)
        yield _counter("access_log_dropped", "Lines that were lost.", stats.unlogged_requests)

    def _plan(self, plan: PlanStatus) -> Iterator[Metric]:
        yield _gauge("plan_version", "The plan in force; 0 before the first.", plan.version)
        yield _gauge("plan_age_seconds", "Time since the plan arrived.", plan.age_seconds)
        yield _gauge("plan_duration_seconds", "Time that it took to make.", plan.duration_seconds)
        yield _gauge(
            "plan_round_seconds", "The last round that this cell led.", self._stats.round_seconds
        )
        yield _gauge("plan_items", "Items that it gives this cell.", plan.items)
        yield _counters("plan_moved_bytes", "Bytes fetched for plans.", "source", plan.moved_bytes)
        yield _counters("plan_failures", "Plans that failed.", "reason", self._stats.plan_failures)
        made = {(plan.policy, plan.planner): 1} if plan.version else {}
        yield _gauges("plan_info", "What made the plan in force.", ["policy", "planner"], made)
        shares = {(source,): share for source, share in plan.predicted.items()}
        yield _gauges("plan_predicted_hit_ratio", "Of requests, by the plan.", ["source"], shares)
        copies = {(spread,): items for spread, items in plan.copies.items()}
        yield _gauges("plan_copies", "Counted items, by how widely held.", ["held"], copies)
        figures = {(figure.name, figure.of): figure.value for figure in plan.figures}
        yield _gauges("plan_figure", "The policy's own figures.", ["figure", "of"], figures)
