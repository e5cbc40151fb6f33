"""The page's part about the cell that serves it."""

from edgeproxy.admin.status import words
from edgeproxy.admin.status.page.markup import Html, facts, joined, table, tag
from edgeproxy.observe.status import CellStatus, PlanStatus
from edgeproxy.units import counted, format_size

MAX_FIGURES = 100


def cell_part(status: CellStatus) -> Html:
    store = status.store
    total = sum(each.requests for each in status.outcomes.values())
    outcomes = [
        (
            outcome,
            f"{each.requests:,}",
            words.percent(each.requests, total),
            format_size(each.bytes),
            words.delay(each.first_byte_seconds / each.requests),
        )
        for outcome, each in status.outcomes.items()
        if each.requests
    ]
    routes = [(words.route_label(each.name), each.origins) for each in status.routes]
    about = [
        ("Disk", _filled(store.bytes, store.capacity_bytes)),
        *(("Disk trouble", each) for each in store.troubles),
        ("Memory", _filled(store.memory_bytes, store.memory_limit_bytes)),
        ("Plan", _plan(status.plan)),
        (
            "Under way",
            f"{counted(status.connections, 'connection')}, {counted(status.fills, 'fill')}",
        ),
        *(
            ("Origin", f"{origin.url} is {'up' if origin.up else 'down'} (route: {label})")
            for label, origins in routes
            for origin in origins
        ),
    ]
    if registry := status.registry:
        about.append(("Registry", f"{registry.url} is {'up' if registry.up else 'down'}"))
    requests = (
        table([("Outcome", "Requests", "Share", "Sent", "Mean delay"), *outcomes])
        if outcomes
        else tag("p.note", "No viewer has asked for anything yet.")
    )
    since = tag("h2", "This cell's requests ", tag("small", "since its start"))
    sections = [
        tag("section", tag("h2", "This cell"), facts(about)),
        tag("section", since, requests),
    ]
    if status.plan.predicted:
        heading = tag("h2", "Predicted and measured ", tag("small", "in the whole group"))
        sections.append(tag("section", heading, table(words.prediction_rows(status.plan))))
    if figures := status.plan.figures[:MAX_FIGURES]:
        listed = [(each.name, each.of, f"{each.value:,.6g}") for each in figures]
        heading = tag("h2", "The policy's figures")
        sections.append(tag("section", heading, table([("Figure", "Of", "Value"), *listed])))
    if status.tenants:
        rows = [
            (each.name or "(all other content)", _filled(each.bytes, each.quota_bytes))
            for each in status.tenants
        ]
        sections.append(
            tag("section", tag("h2", "Quotas here"), table([("Tenant", "Used"), *rows]))
        )
    return joined(sections)


def _filled(used: int, limit: int) -> str:
    return f"{format_size(used)} of {format_size(limit)}"


def _plan(plan: PlanStatus) -> str:
    if not plan.version:
        return "none"
    return (
        f"number {plan.version}, made by {plan.planner} under {plan.policy} "
        f"{words.span(plan.age_seconds or 0)} ago; {counted(plan.items, 'item')} for this cell"
    )
