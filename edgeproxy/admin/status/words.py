"""What the status page and `edgeproxy status` both say. A table's first row is its heading."""

from collections import Counter
from collections.abc import Iterator, Sequence

from edgeproxy.admin.status import views
from edgeproxy.admin.status.views import Bytes, GroupView, ItemMap, MappedItem, Traffic
from edgeproxy.observe.status import CellSummary, PlanStatus
from edgeproxy.units import format_size

Rows = Sequence[Sequence[str]]

SOURCES = {"own": "Own cell", "sibling": "Sibling", "origin": "Origin"}
SPREADS = {
    "everywhere": "everywhere",
    "several": "in several cells",
    "once": "once",
    "nowhere": "nowhere",
}
TOP_ITEMS = 8
NOTHING = "-"


def delay(seconds: float | None) -> str:
    if seconds is None:
        return NOTHING
    if seconds >= 0.9995:
        return f"{seconds:.1f} s"
    return f"{seconds * 1000:.{0 if seconds >= 0.01 else 1 if seconds >= 0.001 else 2}f} ms"


def span(seconds: float) -> str:
    for unit, length in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{seconds:.0f} s"


def percent(part: float, whole: float) -> str:
    return f"{part / whole:z.0%}" if whole else NOTHING


def share_of(traffic: Traffic, source: str) -> str:
    return percent(traffic.sources[source].requests, traffic.total.requests)


def savings(view: GroupView) -> Iterator[tuple[str, str, str]]:
    """The name, share and bytes of each saving. It is negative while fetching is ahead of sending.

    The recent one alone would mislead: bytes that were fetched ahead just before its window are
    sent within it, and look saved.
    """
    traffic = view.traffic
    lately = Bytes(sent_bytes=traffic.total.bytes, origin_bytes=traffic.origin_bytes)
    spans = {"Origin traffic saved": lately, "Saved since the start": view.since_start}
    for name, each in spans.items():
        if each is not None:
            sent, fetched = each.sent_bytes, each.origin_bytes
            sizes = f"{format_size(fetched)} fetched for {format_size(sent)} sent"
            yield name, percent(sent - fetched, sent), sizes


def hits_caveat(view: GroupView) -> str:
    """Keeps a high share of hits from being read as a saving. Empty if it is one."""
    sources = view.traffic.sources
    # The rest of a slice, the next slices, plans and prefetches: no viewer waited for these.
    unawaited = view.traffic.origin_bytes - sources["origin"].bytes
    segments = view.backhaul.read_ahead.lately_used_bytes if view.backhaul else 0
    ahead = min(max(unawaited, segments), sources["own"].bytes + sources["sibling"].bytes)
    if ahead <= 0:
        return ""
    return f"Up to {format_size(ahead)} of the hits were fetched ahead, which saves no backhaul."


def route_label(name: str) -> str:
    """A route with no name is known by its host and path, where `*` is any host."""
    return "default" if name == "*/" else name[1:] if name.startswith("*/") else name


def state_of(cell: CellSummary) -> str:
    if not cell.up:
        return f"silent for {cell.silent_seconds} s" if cell.silent_seconds else "down"
    return "cut off" if cell.cut_off else "planner" if cell.planner == cell.name else "up"


def traffic_rows(traffic: Traffic) -> Rows:
    labelled = [(label, traffic.sources[source]) for source, label in SOURCES.items()]
    return [("From", "Requests", "Sent", "Median", "p99")] + [
        (
            label,
            percent(each.requests, traffic.total.requests),
            format_size(each.bytes),
            delay(each.p50_seconds),
            delay(each.p99_seconds),
        )
        for label, each in [*labelled, ("All", traffic.total)]
    ]


def prediction_rows(plan: PlanStatus) -> Rows:
    """The group's hits in the last period, as predicted and as measured, and in this one."""
    columns = (plan.last_predicted, plan.measured, plan.predicted)
    rows = {"Own cell": ["own"], "Sibling": ["sibling"], "Group": ["own", "sibling"]}
    return [("Hits", "Predicted last period", "Measured", "Predicted now")] + [
        (
            label,
            *(
                f"{sum(shares.get(each, 0) for each in sources):.1%}" if shares else NOTHING
                for shares in columns
            ),
        )
        for label, sources in rows.items()
    ]


def bands(item_map: ItemMap) -> Iterator[tuple[str, list[MappedItem]]]:
    if item_map.most_wanted:
        count = len(item_map.most_wanted)
        yield f"The {count} most wanted items" if count > 1 else "One item", item_map.most_wanted
    if item_map.sample:
        yield f"A sample of {len(item_map.sample)} of the rest", item_map.sample


def spread_counts(items: Sequence[MappedItem]) -> dict[str, str]:
    counts = Counter(each.spread for each in items)
    return {spread: f"{counts[spread]} {label}" for spread, label in SPREADS.items()}


def holders_of(item: MappedItem) -> str:
    if item.spread in ("everywhere", "nowhere"):
        return item.spread
    return some_cells(item.holders)


def some_cells(names: Sequence[str]) -> str:
    return ", ".join(names) if len(names) <= 3 else f"{len(names)} cells"


def explanation_facts(explanation: views.Explanation) -> Rows:
    route = route_label(explanation.route)
    return [("Key", explanation.key), ("Route", route), ("Home", explanation.home)]


def resource_status_lines(cell: views.ResourceStatus) -> list[str]:
    if not cell.answered:
        return ["Did not answer."]
    lines = list(map(_describe_copy, cell.copies)) or ["No copy."]
    if cell.seconds_ago is not None:
        status = "" if cell.origin_status is None else f", status {cell.origin_status}"
        lines.append(f"{span(cell.seconds_ago)} ago{status}: {cell.why}.")
    return lines


def _describe_copy(copy: views.Copy) -> str:
    left = copy.lifetime_seconds - copy.age_seconds
    facts = [
        f"Holds {copy.slices_held} of {copy.slices} slices" if copy.slices > 1 else "Holds a copy",
        f"status {copy.status}",
        "" if copy.bytes is None else format_size(copy.bytes),
        f"{span(copy.age_seconds)} old",
        f"fresh for {span(left)}" if copy.fresh else "stale",
        "in the plan" if copy.planned else "",
        f"for {copy.variant}" if copy.variant else "",
    ]
    stated = f" (Cache-Control: {copy.cache_control})" if copy.cache_control else ""
    return ", ".join(filter(None, facts)) + stated + "."
