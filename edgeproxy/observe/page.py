"""The status page."""

from collections.abc import Iterable, Sequence
from html import escape

from edgeproxy.observe.status import CellStatus
from edgeproxy.units import format_size

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 44rem; margin: 2rem auto; padding: 0 1rem }
:root { color-scheme: light dark }
h1 { margin-bottom: 0; overflow-wrap: anywhere }
h2 { font-size: 1.1rem; margin: 1.5rem 0 .25rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { text-align: right; padding: .2rem .4rem; border-bottom: 1px solid #8884 }
th:first-child, td:first-child { text-align: left }
"""


def _table(title: str, columns: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def row(cells: Sequence[object], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(str(cell))}</{tag}>" for cell in cells) + "</tr>"

    body = "".join(row(cells, "td") for cells in rows)
    content = f"<table>{row(columns, 'th')}{body}</table>" if body else "<p>None.</p>"
    return f"<h2>{title}</h2>{content}"


def render_page(status: CellStatus) -> str:
    total = sum(each.requests for each in status.outcomes.values())
    outcomes = [
        (
            outcome,
            f"{each.requests:,}",
            f"{each.requests / total:.1%}",
            format_size(each.bytes),
            f"{1000 * each.first_byte_seconds / each.requests:.2f} ms",
        )
        for outcome, each in status.outcomes.items()
        if each.requests
    ]
    store, plan = status.store, status.plan
    tiers = [
        ("disk", format_size(store.bytes), format_size(store.capacity_bytes)),
        ("memory", format_size(store.memory_bytes), format_size(store.memory_limit_bytes)),
    ]
    tenants = [
        (each.name or "(none)", format_size(each.bytes), format_size(each.quota_bytes))
        for each in status.tenants
    ]
    siblings = [(s.name or "unknown", s.address, "up" if s.up else "down") for s in status.siblings]
    origins = [
        (route.name, origin.url, "up" if origin.up else "down")
        for route in status.routes
        for origin in route.origins
    ]
    registry = "none" if status.registry is None else "up" if status.registry.up else "down"
    plans = [
        (plan.version, plan.policy, plan.planner, f"{plan.age_seconds or 0:.0f} s", plan.items)
    ]
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width"><meta http-equiv="refresh" content="5">'
        f"<title>{escape(status.name)} - edgeproxy</title><style>{_STYLE}</style>"
        f"<h1>{escape(status.name)}</h1>"
        f"<p>edgeproxy {status.version} in front of {escape(status.origin)}. "
        '<a href="metrics">Metrics</a>, <a href="api/v1/status">JSON</a>.</p>'
        + _table("Requests", ("Outcome", "Count", "Share", "Sent", "First byte"), outcomes)
        + _table(f"Store: {store.items:,} items", ("Tier", "Used", "Limit"), tiers)
        + (_table("Tenants", ("Name", "Used", "Quota"), tenants) if tenants else "")
        + _table("Origins", ("Route", "URL", "State"), origins)
        + _table(
            "Group",
            ("Name", "Planner", "State", "Registry"),
            [(status.group, status.planner, "cut off" if status.cut_off else "in touch", registry)],
        )
        + _table("Siblings", ("Name", "Address", "State"), siblings)
        + _table(
            "Plan",
            ("Version", "Policy", "Planner", "Age", "Items here"),
            plans if plan.version else [],
        )
        + "</html>"
    )
