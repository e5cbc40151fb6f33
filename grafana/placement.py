"""The dashboard of a group's plans, and of the papers' own figures."""

from grafana_foundation_sdk.models.dashboard import Dashboard

from grafana import savings
from grafana.panels import Panel, board, figure, graph
from grafana.queries import GROUP, PLANNER, by_cell, from_source

_ONLY_WITH_PLANS = "No plan: the policy makes none, or no viewer has come yet"


def dashboard() -> Dashboard:
    rows = {
        "Now": _now(),
        "Plans": [panel.no_value(_ONLY_WITH_PLANS) for panel in _plans()],
        "Under stackelberg: prices and profits": _stackelberg(),
        "Under qlearning: auctions": _qlearning(),
        "Under kelly: tenants": _kelly(),
    }
    return board("placement", "What the policy plans, what that costs, and what it gains.", rows)


def _now() -> list[Panel]:
    version, moved = GROUP.gauge("plan_version"), "plan_moved_bytes_total"
    figures = [
        figure("Plan", "none", "The number of the latest plan.", f"max{version}"),
        figure(
            "Age",
            "s",
            "Since the plan arrived. It grows while no viewer asks for anything.",
            f"min{GROUP.gauge('plan_age_seconds')}",
        ),
        figure(
            "Plans behind",
            "short",
            "How far the last cell lags. It is 1 for a moment while a plan is passed on.",
            f"max{version} - min{version}",
            bad_from=2,
        ),
        figure(
            "Failed plans",
            "short",
            "In the last hour. The last good plan stays in force.",
            f"round(sum{GROUP.within('increase(edgeproxy_plan_failures_total[1h])')})",
            bad_from=1,
        ),
        figure("Moving", "Bps", "What cells fetch ahead to carry out plans.", GROUP.total(moved)),
        figure(
            "Planned space",
            "percentunit",
            "Of the bytes held, those that the plan lists. The rest is kept reactively.",
            f"sum{GROUP.gauge('store_planned_bytes')} / sum"
            + GROUP.gauge('store_bytes{tier="disk"}'),
        ),
    ]
    return [savings.now().span(6), *(each.span(3) for each in figures)]


def _plans() -> list[Panel]:
    predicted = "plan_predicted_hit_ratio"
    ratios = {
        "group, predicted": f"sum(max by (source) {PLANNER.gauge(predicted)})",
        "group, measured": GROUP.share("requests_total", from_source("own", "sibling")),
        "own, predicted": "max" + PLANNER.gauge(predicted + '{source="own"}'),
        "own, measured": GROUP.share("requests_total", from_source("own")),
    }
    return [
        graph(
            "Hit ratio: predicted and measured",
            "percentunit",
            "The prediction lays recent demand over the plan's copies, and is corrected by how far "
            "the last few were out. A gap shows that demand has shifted.",
            ratios,
        ).max(1),
        graph(
            "Copies",
            "short",
            "Items that are planned or were just asked for, by how many cells are to hold them.",
            {"{{held}}": f"max by (held) {PLANNER.gauge('plan_copies')}"},
            stacked=True,
        ),
        graph(
            "Bytes moved",
            "Bps",
            "Fetched ahead for plans. What comes from the origin costs backhaul.",
            {
                source: GROUP.total(f'plan_moved_bytes_total{{source="{source}"}}')
                for source in ("sibling", "origin")
            },
            stacked=True,
        ),
        graph(
            "Planned items by cell",
            "short",
            "What the plan gives each cell. Under adaptive that is only the hottest.",
            {"{{name}}": by_cell(GROUP.gauge("plan_items"))},
        ),
        graph(
            "Time to plan",
            "s",
            "The policy's own time, and the whole round with reports and publishing.",
            {
                "policy": f"max{PLANNER.gauge('plan_duration_seconds')}",
                "round": f"max{PLANNER.gauge('plan_round_seconds')}",
            },
        ),
        graph(
            "The policy's own figures",
            "short",
            "All that the policy reports, a plugin's too. Choose one in the legend.",
            {"{{figure}} {{of}}": f"max by (figure, of) {PLANNER.gauge('plan_figure')}"},
            signed=True,
        ),
    ]


def _figures(policy: str, title: str, unit: str, description: str, names: str) -> Panel:
    scope = PLANNER.where(f'edgeproxy_plan_info{{policy="{policy}"}}')
    queries = {
        f"{name.replace('_', ' ')} {{{{of}}}}": "max by (of) "
        + scope.gauge(f'plan_figure{{figure="{name}"}}')
        for name in names.split()
    }
    panel = graph(title, unit, description, queries, signed=True)
    return panel.no_value(f"Only under the policy {policy}")


def _stackelberg() -> list[Panel]:
    profits = "provider_profit operator_profit operator_profit_if_max_hit_rate"
    return [
        _figures("stackelberg", *each)
        for each in (
            ("Price", "short", "What the provider asks for a unit of space.", "price"),
            ("Profits", "short", "In one term, in the money of the policy's options.", profits),
            ("Rented space", "decbytes", "What the operator rents in each cell.", "rented_bytes"),
        )
    ]


def _qlearning() -> list[Panel]:
    bids = "provider_bid edge_bid clearing_price"
    utilities = "provider_utility edge_utility viewer_utility"
    return [
        _figures("qlearning", title, "short", description, names)
        for title, description, names in (
            ("Bids", "By cell, for the most wanted item that it lacks. No deal has price 0.", bids),
            ("Utilities", "A second, over all cells.", utilities),
            ("Auctions", "One for each cell and item that it lacks.", "auctions auctions_failed"),
        )
    ]


def _kelly() -> list[Panel]:
    space = {
        "{{tenant}} holds": "sum by (tenant) " + GROUP.gauge('tenant_bytes{tenant!=""}'),
        "{{tenant}} may hold": "sum by (tenant) " + GROUP.gauge('tenant_quota_bytes{tenant!=""}'),
    }
    panels = [
        *(
            _figures("kelly", *each)
            for each in (
                (
                    "Tenant shares",
                    "percentunit",
                    "Of each cell, by the bids.",
                    "share reserve_share",
                ),
                ("Bids and payments", "short", "By tenant, at the equilibrium.", "bid payment"),
                ("Price and revenue", "short", "The operator's.", "price revenue"),
            )
        ),
        graph("Tenants' space", "decbytes", "Over all cells, against the quotas.", space).no_value(
            "Only while a policy sets quotas"
        ),
    ]
    return [panel.span(6) for panel in panels]
