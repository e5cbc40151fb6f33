"""The planner's work when every cell's table is full. No cell runs: they could not be so loaded."""

from time import perf_counter

import numpy as np

from bench.scale.workload import draw, path_of
from edgeproxy.group import messages
from edgeproxy.loader.entry_points import load_policy
from edgeproxy.placement.capabilities import demand_items
from edgeproxy.placement.delays import Delays
from edgeproxy.placement.demand import DemandCounts, most_wanted
from edgeproxy.placement.history import DemandHistory
from edgeproxy.placement.plan import Plan, Report
from edgeproxy.placement.planner import Planner
from edgeproxy.planning.rounds import report_items
from edgeproxy.units import format_size

HEADING = (
    "| Cells | Items a report | Reports a round | One plan | Plans a round | Policy's time "
    "| A cell's pause to read the plan |\n|--:|--:|--:|--:|--:|--:|--:|"
)
ROUNDS = 2
ITEM_BYTES = 1_000_000
REQUESTS_AN_ITEM = 3


def _report(cell: int, items: int, cells: int, rng: np.random.Generator) -> Report:
    ranks, counts = np.unique(draw(rng, REQUESTS_AN_ITEM * items), return_counts=True)
    pairs = zip(ranks[:items].tolist(), counts.tolist(), strict=False)
    by_key = {path_of(rank).encode(): count for rank, count in pairs}
    tally = most_wanted(
        DemandCounts(by_key, dict.fromkeys(by_key, ITEM_BYTES)), report_items(items, cells)
    )
    # Room for a fifth of the table, so that a large group places every item.
    return Report.of(f"cell-{cell}", items * ITEM_BYTES // 5, 0, tally, [False] * len(tally.counts))


def row(cells: int, policy_name: str, items: int) -> str:
    policy, rng, plan = load_policy(policy_name, {}, {}), np.random.default_rng(1), Plan()
    planner = Planner(policy, DemandHistory(0.25, demand_items(policy, items)), Delays(0.05, 1))
    for _ in range(ROUNDS):
        encoded = [messages.encode(_report(cell, items, cells, rng)) for cell in range(cells)]
        began = perf_counter()
        reports = [messages.decode(each, Report) for each in encoded]
        plan = planner.plan(reports, 30, plan) or plan
        planning = perf_counter() - began
    sent, began = messages.encode(plan), perf_counter()
    messages.decode(sent, Plan)
    pause, packed = perf_counter() - began, len(messages.pack(sent))
    report_bytes = sum(len(messages.pack(each)) for each in encoded[1:])
    return (
        f"| {cells} | {len(reports[0].keys):,} | {format_size(report_bytes)} "
        f"| {format_size(packed)} | {format_size(packed * (cells - 1))} | {planning:.1f} s "
        f"| {1000 * pause:.0f} ms |"
    )
