"""The group's traffic and its cells."""

import math
from itertools import accumulate

from edgeproxy.admin.status import backhaul_words, words
from edgeproxy.admin.status.page.backhaul import away_notice, backhaul_section
from edgeproxy.admin.status.page.markup import Html, bar, joined, keyed_table, tag
from edgeproxy.admin.status.views import CellView, GroupView, Timeline
from edgeproxy.units import counted, format_size

_LEAST_STEPS = 15


def group_part(view: GroupView) -> Html:
    traffic, backhaul = view.traffic, view.backhaul
    heard = sum(each.traffic is not None for each in view.cells)
    whose = "The whole group" if heard == len(view.cells) else f"Only {counted(heard, 'cell')}"
    sources = tag(
        "section",
        tag("h2", "Where answers come from"),
        keyed_table(words.traffic_rows(traffic), words.SOURCES),
        tag(
            "p.note",
            f"{whose}, in the last {words.span(traffic.seconds)}. Times are to the first byte. ",
            words.hits_caveat(view),
        ),
    )
    up = sum(each.cell.up for each in view.cells)
    cells = tag(
        "section",
        tag("h2", "Cells ", tag("small", f"{up} of {len(view.cells)} up")),
        tag("ul.cells", *map(_cell, view.cells)),
    )
    parts = [_headlines(view), tag("div.columns", sources, _chart(view.timeline))]
    if backhaul is not None:
        parts = [away_notice(backhaul), *parts, backhaul_section(backhaul, traffic.seconds)]
    if view.warnings:
        warnings = (tag("p.doubtful", each) for each in view.warnings)
        parts.insert(0, tag("section", tag("h2", "The policy warns"), *warnings))
    return joined([*parts, cells])


def _headlines(view: GroupView) -> Html:
    """Hits are no headline: a film that is fetched ahead of its one viewer is nearly all hits."""
    total, rate = view.traffic.total, view.traffic.requests_per_second
    counts = f"{counted(view.traffic.errors, 'error')} in {counted(total.requests, 'request')}"
    figures = [
        *words.savings(view),
        ("Mean delay", words.delay(total.mean_seconds), "to the first byte"),
        ("Requests a second", f"{rate:,.{int(rate < 10)}f}", counts),
    ]
    return tag(
        "div.headlines",
        *(
            tag("section", tag("h2", name), tag("strong", figure), tag("p.note", detail))
            for name, figure, detail in figures
        ),
    )


def _chart(timeline: Timeline) -> Html:
    steps = list(zip(*(timeline.requests[source] for source in words.SOURCES), strict=True))
    width, peak = max(len(steps), _LEAST_STEPS), max(map(sum, steps), default=0)
    paths = dict.fromkeys(words.SOURCES, "")
    for place, counts in enumerate(steps, start=width - len(steps)):
        for source, count, top in zip(paths, counts, accumulate(counts), strict=True):
            if count:
                paths[source] += f"M{place + 0.08} {peak - top}h.84v{count}h-.84z"
    drawing = tag(
        "svg.chart",
        *(tag(f"path.{source}", d=path) for source, path in paths.items()),
        viewBox=f"0 0 {width} {peak or 1}",
        preserveAspectRatio="none",
        role="img",
        aria_label="Requests over time, by where they were answered from",
    )
    most = f"up to {math.ceil(peak / timeline.step_seconds):,} a second" if peak else "none yet"
    since = f"{words.span(width * timeline.step_seconds)} ago"
    axis = tag("p.note.ends", tag("span", since), tag("span", "now"))
    return tag("section", tag("h2", "Requests ", tag("small", most)), drawing, axis)


def _cell(view: CellView) -> Html:
    cell, traffic = view.cell, view.traffic
    health = "bad" if not cell.up or cell.cut_off else "doubtful" if view.problems else "good"
    state = tag(f"span.state.{health}", words.state_of(cell))
    parts = [tag("h3", tag("span", cell.name), state)]
    if traffic is not None:
        shares = {source: each.requests for source, each in traffic.sources.items()}
        spelt = " · ".join(f"{words.share_of(traffic, source)} {source}" for source in shares)
        rate, mean = traffic.requests_per_second, words.delay(traffic.total.mean_seconds)
        used = f"{format_size(cell.bytes)} of {format_size(cell.capacity_bytes)}"
        parts += [
            bar(shares, traffic.total.requests),
            tag("p", spelt if traffic.total.requests else "No requests lately"),
            bar({"used": cell.bytes}, cell.capacity_bytes),
            tag("p", f"{used}, {counted(cell.items, 'item')}"),
            tag("p.note", f"{rate:,.1f} a second, mean delay {mean}"),
        ]
    if view.backhaul is not None:
        parts.append(tag("p.note", f"Backhaul: {backhaul_words.load(view.backhaul)}"))
    parts += [tag("p.problem", f"{cell.name} {problem}.") for problem in view.problems]
    return tag("li", *parts, title=f"{cell.address} {cell.version}".strip())
