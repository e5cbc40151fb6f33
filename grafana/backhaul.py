"""The row about the backhaul, for a group or for one cell."""

from grafana.panels import Panel, graph
from grafana.queries import Scope

_CLASSES = ("viewer", "read_ahead", "background")
_BANDWIDTH = "backhaul_bandwidth_bytes_per_second"


def row(cells: Scope) -> list[Panel]:
    return [*_use(cells), *_effect(cells)]


def _use(cells: Scope) -> list[Panel]:
    rates = {name: cells.total(f'backhaul_bytes_total{{class="{name}"}}') for name in _CLASSES}
    # Cells of the first release fill the link too, but have no classes.
    fetched = cells.rate("origin_bytes_total")
    classless = f"{fetched} unless on (job, instance) edgeproxy_backhaul_bytes_total"
    rates["unclassified"] = f"(sum({classless}) or 0 * sum{fetched})"
    return [
        graph(
            "Backhaul use by class",
            "bps",
            "Bytes from origins, by whether a viewer waited for them, soon would, or nobody did. "
            "Cells of the first release do not say.",
            {name: f"8 * {rate}" for name, rate in rates.items()},
            stacked=True,
        ),
        graph(
            "Share of the bandwidth",
            "percentunit",
            "Of the highest bandwidth of any link. It can pass 100% where cells or origins have "
            "links of their own.",
            {name: f"{rate} / max{cells.gauge(_BANDWIDTH)}" for name, rate in rates.items()},
            stacked=True,
        ),
        graph(
            "Viewers' waits for the backhaul",
            "s",
            "How long viewers waited for an origin request, head and body together.",
            {f"p{at}": cells.quantile(at / 100, "backhaul_wait_seconds") for at in (50, 90, 99)},
            logarithmic=True,
        ),
    ]


def _effect(cells: Scope) -> list[Panel]:
    fates = ("fetched", "used", "wasted")
    panels = [
        graph(
            "Read-ahead",
            "bps",
            "Segments taken from the origin before any viewer asked, counted at their home. One "
            "that is used is a hit, which saved a wait but no backhaul.",
            {each: f"8 * {cells.total(f'read_ahead_{each}_bytes_total')}" for each in fates},
        ),
        graph(
            "Link bandwidth",
            "bps",
            "What the link to each origin carries while it is busy, or origin_bandwidth.",
            {"{{origin}}, {{source}}": f"8 * max by (origin, source) {cells.gauge(_BANDWIDTH)}"},
        ),
        graph(
            "Round trip",
            "s",
            "From a request to its response's head, with nothing queued on the link.",
            {"{{origin}}": f"min by (origin) {cells.gauge('backhaul_round_trip_seconds')}"},
        ),
        graph(
            "Origins away",
            "bool_yes_no",
            "Whether a cell has no answer from the origin, nor from any of its mirrors.",
            {"{{origin}}": f"max by (origin) {cells.gauge('origin_away')}"},
        ).max(1),
    ]
    return [panel.span(6) for panel in panels]
