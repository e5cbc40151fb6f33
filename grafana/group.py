"""The dashboard of a whole group."""

from grafana_foundation_sdk.models.dashboard import Dashboard

from edgeproxy.observe.outcome import SOURCES
from grafana import backhaul, savings
from grafana.panels import Panel, board, figure, graph
from grafana.queries import GROUP, GROUP_INFO, by_cell, from_source

_SENT, _FETCHED = GROUP.total("response_bytes_total"), GROUP.total("origin_bytes_total")
_READ_AHEAD = "What was fetched ahead counts as a hit, though it crossed the backhaul."
_HITS = from_source("own", "sibling")
_ERRORS = '{outcome="error"}'


def dashboard() -> Dashboard:
    rows = {
        "Now": _now(),
        "Traffic": _traffic(),
        "Backhaul": backhaul.row(GROUP),
        "Delay": _delay(),
        "Errors": _errors(),
    }
    return board("group", "What a group of cells saves, and how it serves its viewers.", rows)


def _now() -> list[Panel]:
    lately_known = f"last_over_time({GROUP_INFO}[1d])"
    return [
        savings.now(),
        savings.over_the_range(),
        figure("Requests", "reqps", "From viewers, at all cells.", GROUP.total("requests_total")),
        figure(
            "First byte, p99",
            "s",
            "From a request's arrival to its response's head, measured in the cell.",
            GROUP.quantile(0.99, "first_byte_seconds"),
        ),
        figure(
            "Errors",
            "percentunit",
            "Requests that a cell refused, or for which no origin answered.",
            GROUP.share("requests_total", _ERRORS),
            bad_from=0.01,
        ),
        figure(
            "Cells down",
            "short",
            "Cells that were in this group within a day, and that Prometheus cannot scrape.",
            f"sum((1 - up) and on (job, instance) {lately_known})",
            bad_from=1,
        ),
    ]


def _traffic() -> list[Panel]:
    def shares(counter: str) -> dict[str, str]:
        return {source: GROUP.share(counter, from_source(source)) for source in SOURCES}

    requests = by_cell(GROUP.rate("requests_total"))
    return [
        graph(
            "Shares of requests",
            "percentunit",
            "By where they were answered from. Origin is every request that waited for it. "
            + _READ_AHEAD,
            shares("requests_total") | {"error": GROUP.share("requests_total", _ERRORS)},
            stacked=True,
        ).max(1),
        graph(
            "Shares of bytes",
            "percentunit",
            f"By where each slice came from, which suits large files better. {_READ_AHEAD}",
            shares("response_bytes_total"),
            stacked=True,
        ).max(1),
        savings.history(),
        graph(
            "Bandwidth",
            "Bps",
            "Body bytes on each kind of link. The gap from viewers to origin is what is saved.",
            {
                "to viewers": _SENT,
                "sibling": GROUP.total("sibling_served_bytes_total"),
                "origin": _FETCHED,
            },
        ),
        graph(
            "Requests by cell",
            "reqps",
            "Where viewers arrive.",
            {"{{name}}": requests},
            stacked=True,
        ),
        graph(
            "Hits by cell",
            "percentunit",
            f"The share of each cell's requests that it or a sibling answered. {_READ_AHEAD}",
            {"{{name}}": f"{by_cell(GROUP.rate('requests_total' + _HITS))} / {requests}"},
        ).max(1),
    ]


def _delay() -> list[Panel]:
    histogram = "first_byte_seconds"
    overall = {f"p{at}": GROUP.quantile(at / 100, histogram) for at in (50, 90, 99)}
    overall["mean"] = f"{GROUP.total(f'{histogram}_sum')} / {GROUP.total(f'{histogram}_count')}"
    by_source = [
        graph(
            f"First byte by source, p{at}",
            "s",
            f"{meaning} for each source, estimated from the histogram's buckets.",
            {each: GROUP.quantile(at / 100, histogram, from_source(each)) for each in SOURCES},
            logarithmic=True,
        )
        for at, meaning in ((50, "The median"), (99, "The 99th percentile"))
    ]
    about = "Over all requests, from arrival to the response's head, measured in the cell."
    return [graph("First byte", "s", about, overall, logarithmic=True), *by_source]


def _errors() -> list[Panel]:
    return [
        graph(
            "Errors that viewers saw",
            "reqps",
            "An error is a cell's own: a refusal, or no answer from the origin. A cut response "
            "lost its source in mid-body. The origin's own 4xx and 5xx are not here.",
            {
                "error": GROUP.total(f"requests_total{_ERRORS}"),
                "cut": GROUP.total("cut_responses_total"),
            },
        ),
        graph(
            "Failures behind the cells",
            "ops",
            "Most of these cost a miss or a retry, and no response.",
            {
                "origin": GROUP.total("origin_failures_total"),
                "sibling": GROUP.total('sibling_fetches_total{result="failed"}'),
                "disk": GROUP.total("store_errors_total"),
                "refused messages": GROUP.total("cluster_rejected_messages_total"),
            },
        ),
        graph(
            "Cells in touch",
            "short",
            "Cells that are scraped, and those that are out of touch with most of the group.",
            {"scraped": f"count({GROUP_INFO})", "cut off": f"sum{GROUP.gauge('cut_off')}"},
        ).decimals(0),
    ]
