"""The status page's traffic, backhaul, map and explanation, as paragraphs for a terminal."""

from collections.abc import Iterator
from textwrap import wrap

from edgeproxy.admin.status import backhaul_words, words
from edgeproxy.admin.status.views import CellView, Explanation, GroupView, ItemMap
from edgeproxy.cli.tables import table
from edgeproxy.errors import printable
from edgeproxy.observe.status import PlanStatus
from edgeproxy.units import counted

_MARKS = {"everywhere": "#", "several": "+", "once": "o", "nowhere": "."}
_MARKS_A_LINE = 60
_LONGEST_KEY = 200
_PROSE_WIDTH = 78


def away_paragraphs(view: GroupView) -> Iterator[str]:
    if view.backhaul and (notices := backhaul_words.away_notices(view.backhaul)):
        advice = wrap(backhaul_words.AWAY_ADVICE, _PROSE_WIDTH, break_on_hyphens=False)
        yield "\n".join(f"! {printable(line)}" for line in [*notices, *advice])


def saving_paragraphs(view: GroupView) -> Iterator[str]:
    lines = [
        f"{name}: {share} ({sizes})."
        for name, share, sizes in words.savings(view)
        if share != words.NOTHING
    ]
    if lines:
        yield "\n".join(lines)


def plan_paragraphs(plan: PlanStatus) -> Iterator[str]:
    if plan.warnings:
        yield "\n".join(f"The policy warns: {printable(each)}" for each in plan.warnings)
    if plan.predicted:
        yield table(words.prediction_rows(plan), right=range(1, 4))


def backhaul_paragraphs(view: GroupView) -> Iterator[str]:
    """Nothing until there is a figure, as with the traffic."""
    if (backhaul := view.backhaul) is None:
        return
    is_known = any(each.round_trip_seconds for each in backhaul.links)
    if not (is_known or backhaul.bandwidth_bytes_per_second or backhaul.total.bytes):
        return
    load, span = backhaul_words.load(backhaul), words.span(view.traffic.seconds)
    yield f"Backhaul: {load} in use, over the last {span}."
    yield table(backhaul_words.link_rows(backhaul), right=(1, 2))
    if backhaul.total.bytes:
        yield table(backhaul_words.use_rows(backhaul), right=range(1, 4))
    yield table(backhaul_words.facts(backhaul))


def group_paragraphs(view: GroupView) -> Iterator[str]:
    """The group's traffic and its cells' problems, less that a cell is down, said already."""
    problems = [
        printable(f"{each.cell.name} {problem}.")
        for each in view.cells
        for problem in each.problems
        if each.cell.up
    ]
    if problems:
        yield "\n".join(problems)
    traffic = view.traffic
    if not traffic.total.requests:
        return
    yield (
        f"In the last {words.span(traffic.seconds)} the group answered "
        f"{traffic.requests_per_second:,.1f} requests a second, with "
        f"{counted(traffic.errors, 'error')}."
    )
    yield table(words.traffic_rows(traffic), right=range(1, 5))
    if caveat := words.hits_caveat(view):
        yield caveat
    if len(view.cells) > 1:
        heading = ("Cell", "A second", "Own", "Sibling", "Origin", "Mean delay", "Longest stall")
        rows = filter(None, map(_row, view.cells))
        yield table([(*heading, "Backhaul"), *rows], right=range(1, 8))


def _row(view: CellView) -> tuple[str, ...]:
    if (traffic := view.traffic) is None:
        return ()
    return (
        view.cell.name,
        f"{traffic.requests_per_second:,.1f}",
        *(words.share_of(traffic, source) for source in words.SOURCES),
        words.delay(traffic.total.mean_seconds),
        words.delay(view.loop_lag_seconds),
        backhaul_words.load(view.backhaul) if view.backhaul else words.NOTHING,
    )


def map_paragraphs(item_map: ItemMap) -> Iterator[str]:
    for title, items in words.bands(item_map):
        marks = wrap("".join(_MARKS.get(each.spread, "?") for each in items), _MARKS_A_LINE)
        legend = (f"{_MARKS[spread]} {text}" for spread, text in words.spread_counts(items).items())
        yield "\n  ".join([f"{title}, held:", *marks, "   ".join(legend)])
    rows = [
        (f"{each.requests:,}", words.holders_of(each), each.key[:_LONGEST_KEY])
        for each in item_map.most_wanted[: words.TOP_ITEMS]
    ]
    if rows:
        yield table([("Requests", "Held by", "Most wanted"), *rows], right=[0])


def explanation_paragraphs(explanation: Explanation) -> Iterator[str]:
    yield "\n".join(map(printable, [explanation.verdict, *explanation.notes]))
    yield table(words.explanation_facts(explanation))
    yield table(
        [
            ("" if place else cell.name, line)
            for cell in explanation.cells
            for place, line in enumerate(words.resource_status_lines(cell))
        ]
    )
