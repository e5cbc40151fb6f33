"""The sentences and table rows that the terminal's report and the HTML page share."""

from collections.abc import Iterator, Sequence

from edgeproxy.simulate.results import Score, Study
from edgeproxy.simulate.terms import Layout
from edgeproxy.units import counted, format_size

COLUMNS = (
    *("policy", "mean delay", "own", "sibling", "origin"),
    *("from origin", "from siblings", "for plans", "backhaul saved"),
)
HINDSIGHT = (
    "The hindsight rows are the best placements that never change, for delay and for origin "
    "bytes, chosen with knowledge of every counted request."
)


def describe_layout(layout: Layout) -> str:
    return f"{counted(layout.cells, 'cell')} of {format_size(layout.capacity)}"


def format_delay(seconds: float) -> str:
    return f"{seconds:.3f} s" if seconds >= 0.1 else f"{seconds * 1000:.2f} ms"


def by_layout(scores: Sequence[Score]) -> dict[Layout, list[Score]]:
    grouped: dict[Layout, list[Score]] = {}
    for score in scores:
        grouped.setdefault(score.layout, []).append(score)
    return grouped


def table_of(scores: Sequence[Score], study: Study) -> list[list[str]]:
    """A heading and a row for each. With a fill window, they show what it cost and saved."""
    rows, hour = [list(COLUMNS), *map(_row_of, scores)], study.trace.busiest_hour
    if study.settings.fill_window and hour is not None:
        rows[0] += "filled", f"from origin, {hour:02}:00-{hour + 1:02}:00"
        for row, score in zip(rows[1:], scores, strict=True):
            by_hour = score.origin_bytes_by_hour
            row += (
                format_size(score.placement_origin_bytes),
                format_size(by_hour[hour]) if any(by_hour) else "-",
            )
    return rows


def _row_of(score: Score) -> list[str]:
    shares = (score.local_hit_ratio, score.sibling_hit_ratio, score.origin_ratio)
    sizes = (score.origin_bytes, score.sibling_bytes, score.placement_bytes)
    return [
        score.policy,
        format_delay(score.mean_delay_s),
        *(f"{share:.1%}" for share in shares),
        *map(format_size, sizes),
        f"{score.backhaul_saved:.1%}",
    ]


def describe_trace(study: Study) -> Iterator[str]:
    trace, settings = study.trace, study.settings
    yield (
        f"{counted(trace.requests, 'request')} for {counted(trace.items, 'item')} of "
        f"{format_size(trace.distinct_bytes)} in all ({', '.join(trace.formats)})."
    )
    yield (
        f"After the warm-up, {counted(trace.counted_requests, 'request')} for "
        f"{format_size(trace.counted_bytes)} count."
    )
    rate = settings.origin_bandwidth
    for_size = f", and a second for each {format_size(rate)}" if rate else ""
    yield (
        f"A sibling costs {settings.sibling_delay_s:g} s and the origin "
        f"{settings.origin_delay_s:g} s{for_size}. Plans come every {settings.plan_every}."
    )
    if settings.fill_window:
        budget = settings.fill_budget
        limit = "" if budget is None else f", up to {format_size(budget)} a cell and day"
        yield f"They may take from the origin during {', '.join(settings.fill_window)}{limit}."
