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


def row_of(score: Score) -> list[str]:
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
    yield (
        f"A sibling costs {settings.sibling_delay_s:g} s and the origin "
        f"{settings.origin_delay_s:g} s. Plans come every {settings.plan_every}."
    )
