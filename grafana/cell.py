"""The dashboard of one cell."""

from grafana_foundation_sdk.models.dashboard import Dashboard

from grafana import backhaul, savings
from grafana.panels import Panel, board, figure, graph
from grafana.queries import CELL


def dashboard() -> Dashboard:
    rows = {
        "Now": _now(),
        "Viewers": _viewers(),
        "Backhaul": backhaul.row(CELL),
        "Store": _store(),
        "Fills and siblings": _fills(),
        "Process": _process(),
    }
    return board("cell", "One cell: its store, fills, siblings and loop.", rows, of_cell=True)


def _value(series: str, by: str = "") -> str:
    return f"max by ({by}) {CELL.gauge(series)}" if by else f"max{CELL.gauge(series)}"


def _now() -> list[Panel]:
    disk = '{tier="disk"}'
    return [
        savings.now().title("Origin traffic saved, group"),
        figure("Requests", "reqps", "From this cell's viewers.", CELL.total("requests_total")),
        figure(
            "Disk in use",
            "percentunit",
            "Of the capacity. A cache is meant to be full.",
            f"{_value(f'store_bytes{disk}')} / {_value(f'store_limit_bytes{disk}')}",
        ),
        figure(
            "Siblings down",
            "short",
            "Listed siblings that do not answer this cell.",
            f"sum(1 - {CELL.gauge('sibling_up')}) or 0 * {_value('cell_info')}",
            bad_from=1,
        ),
        figure(
            "Loop lag, p99",
            "s",
            "How long the event loop is kept from its timers, and so from viewers.",
            CELL.quantile(0.99, "loop_lag_seconds"),
            bad_from=0.1,
        ),
        figure(
            "Uptime",
            "s",
            "Since the process started.",
            f"time() - {_value('process_start_time_seconds')}",
        ),
    ]


def _viewers() -> list[Panel]:
    return [
        graph(
            "Requests by outcome",
            "reqps",
            "The outcome is also in each response's Cache-Status.",
            {"{{outcome}}": CELL.total("requests_total", "outcome")},
            stacked=True,
        ),
        graph(
            "Bandwidth",
            "Bps",
            "Body bytes that this cell sends, and reads from the origin.",
            {
                "to viewers": CELL.total("response_bytes_total"),
                "to siblings": CELL.total("sibling_served_bytes_total"),
                "from the origin": CELL.total("origin_bytes_total"),
            },
        ),
        graph(
            "Connections",
            "short",
            "Open viewer connections. Beyond max_connections, viewers get 503.",
            {"open": _value("viewer_connections")},
        ).decimals(0),
    ]


def _store() -> list[Panel]:
    def tier(name: str) -> dict[str, str]:
        selector = f'{{tier="{name}"}}'
        limit = _value(f"store_limit_bytes{selector}")
        return {"in use": _value(f"store_bytes{selector}"), "limit": limit}

    disk = tier("disk") | {"planned": _value("store_planned_bytes")}
    return [
        graph("Disk", "decbytes", "Planned bytes stay until a plan lets them go.", disk).span(6),
        graph("Memory tier", "decbytes", "The items used last.", tier("memory")).span(6),
        graph(
            "Items", "short", "Small objects, and slices of large.", {"held": _value("store_items")}
        ).span(6),
        graph(
            "Evictions and disk errors",
            "ops",
            "Evictions make room. Each error costs a miss.",
            {
                "evictions": CELL.total("store_evictions_total"),
                "error: {{kind}}": CELL.total("store_errors_total", "kind"),
            },
        ).span(6),
    ]


def _fills() -> list[Panel]:
    fetches = {
        "origin": CELL.total("origin_requests_total"),
        "origin: failed": CELL.total("origin_failures_total"),
        "sibling: {{result}}": CELL.total("sibling_fetches_total", "result"),
    }
    delays = {source: _value(f"{source}_delay_seconds") for source in ("sibling", "origin")}
    health = {
        "{{sibling}}": _value("sibling_up", "sibling"),
        "{{origin}}": f"min by (origin) {CELL.gauge('origin_up')}",
    }
    panels = [
        graph(
            "Fills under way",
            "short",
            "Fetches from the origin or a sibling. Beyond 512, misses are not stored.",
            {"fills": _value("fills")},
        ).decimals(0),
        graph("Fetches", "reqps", "For viewers, siblings, and all that is fetched ahead.", fetches),
        graph(
            "Measured delays",
            "s",
            "The wait for a response's head, over about 20 fetches. Policies weigh copies by it.",
            delays,
            logarithmic=True,
        ),
        graph("Siblings and origins", "bool_yes_no", "Whether each answers.", health).max(1),
    ]
    return [panel.span(6) for panel in panels]


def _process() -> list[Panel]:
    panels = [
        graph(
            "Loop lag",
            "s",
            "How late a timer of 100 ms fires. Up to a millisecond is the timer's own coarseness.",
            {f"p{at}": CELL.quantile(at / 100, "loop_lag_seconds") for at in (50, 99)},
        ),
        graph(
            "CPU",
            "percentunit",
            "Of one core, which is all that the loop can use. The policy's process is apart.",
            {"used": CELL.total("process_cpu_seconds_total")},
        ),
        graph(
            "Resident memory",
            "decbytes",
            "The memory tier, the index and all buffers. The policy's process is apart.",
            {"resident": _value("process_resident_memory_bytes")},
        ),
        graph(
            "Descriptors and tasks",
            "short",
            "Both should follow the load, and fall with it.",
            {"descriptors": _value("process_open_fds"), "tasks": _value("tasks")},
        ),
    ]
    return [panel.span(6) for panel in panels]
