"""Bytes saved, with which every dashboard opens: hits include what was fetched ahead.

It is always the group's figure, since one cell fetches what its siblings' viewers are sent.
"""

from grafana.panels import Panel, figure, graph
from grafana.queries import GROUP, GROUP_LATELY

_SAVED = f"1 - {GROUP.total('origin_bytes_total')} / ({GROUP.total('response_bytes_total')} > 0)"
_MEANING = (
    "For the whole group, one minus the bytes read from origins over those sent to viewers. "
    "Read-ahead, plans and prefetches count against it, so it can be negative."
)


def now() -> Panel:
    return figure("Origin traffic saved", "percentunit", _MEANING, _SAVED)


def over_the_range() -> Panel:
    fetched, sent = (
        "sum" + GROUP_LATELY.within(f"increase(edgeproxy_{each}_bytes_total[$__range])")
        for each in ("origin", "response")
    )
    meaning = f"{_MEANING} Over a long range, fetching ahead and sending later even out."
    return figure(
        "Saved in this time range",
        "percentunit",
        meaning,
        f"1 - {fetched} / ({sent} > 0)",
        instant=True,
    )


def history() -> Panel:
    saved = {"saved": _SAVED}
    return graph("Origin traffic saved", "percentunit", _MEANING, saved, signed=True).max(1)
