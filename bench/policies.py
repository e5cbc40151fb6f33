"""Times each policy on large problems: `make bench-policies`.

Every row runs in a process of its own. Its peer is a stable sort of the items' rates, which is the
least that a policy that ranks items must do.

Each time is the median of three warm plans on one core: for empty cells, then for full ones after
rates have changed by about 10%. The slower is compared with the sort, and with a plan for a tenth
of the items. Memory is the process's peak, the problems and numba included.

Demand is Zipf with exponent 0.8, sampled for each cell except under `closer`. Items are 10 kB to
1 MiB, and the cells differ in size.
"""

import argparse
import multiprocessing
import os
import resource
import timeit
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from edgeproxy.loader.entry_points import load_policy
from edgeproxy.plugin import CellDemand, FloatArray, Policy, Problem

RUNS = 3
LAYERS = 5
TENANTS = {"tenants": {f"t{tenant}": f"/t{tenant}" for tenant in range(8)}}
# A grid of 500 m under discs of 700 m: an inner cell overlaps most of the others.
SITES = {
    "sites": {f"cell-{at}": {"x": 500 * (at % 4), "y": 500 * (at // 4)} for at in range(16)},
    "pattern": "/*/{title}/{layer}.m4s",
}
CASES: list[tuple[str, str, dict[str, object]]] = [
    ("closer", "", {}),
    ("stackelberg", "cooperative", {}),
    ("stackelberg", "noncooperative", {"cooperative": False}),
    ("robr", "all overlap", {}),
    ("robr", "sites, layered", SITES),
    ("robr", "sites, MDC", SITES | {"coding": "mdc"}),
    ("qlearning", "", {}),
    ("kelly", "8 tenants", TENANTS),
    ("kelly", "8 tenants, revenue, closer", TENANTS | {"price": "revenue", "within": "closer"}),
]


def make_problem(items: int, cells: int, share: float, by_cell: bool) -> Problem:
    rng = np.random.default_rng(0)
    size = rng.integers(10_000, 2**20, items)
    rate = rng.permutation(np.arange(1.0, items + 1) ** -0.8)
    demand = None
    if by_cell:
        counts = [rng.poisson(rate / rate.sum() * items) for _ in range(cells)]
        demand = CellDemand.from_cells([(np.flatnonzero(row), row[row > 0] / 30) for row in counts])
        rate = sum(counts, np.zeros(items)) / 30
    return Problem(
        cells=[f"cell-{cell}" for cell in range(cells)],
        capacity=(rng.uniform(0.5, 1.5, cells) * share * size.sum()).astype(np.int64),
        keys=[f"/t{at // LAYERS % 8}/{at // LAYERS}/{at % LAYERS}.m4s" for at in range(items)],
        size=size,
        rate=rate,
        sibling_delay=0.5,
        origin_delay=5.0,
        demand=demand,
    )


def a_period_later(policy: Policy, problem: Problem) -> Problem:
    result = policy.plan(problem)
    result.check(problem)
    factor = np.random.default_rng(1).lognormal(0, 0.1, len(problem.keys))
    demand = problem.demand
    if demand is not None:
        rows = [(demand.items_of(cell), demand.rates_of(cell)) for cell in range(demand.cell_count)]
        demand = CellDemand.from_cells([(items, rates * factor[items]) for items, rates in rows])
    return replace(
        problem,
        rate=problem.rate * factor,
        demand=demand,
        previous=result.placement,
        state=result.state,
    )


def measure(name: str, options: dict[str, object], items: int, cells: int, share: float) -> str:
    policy = load_policy(name, options)
    problems = [
        make_problem(n, cells, share, by_cell=name != "closer") for n in (items, items // 10)
    ]
    empty = seconds_for([partial(policy.plan, each) for each in problems])
    problems = [a_period_later(policy, each) for each in problems]
    full = seconds_for([partial(policy.plan, each) for each in problems])
    [sort] = seconds_for([partial(np.argsort, problems[0].rate, kind="stable")])
    slower, for_a_tenth = np.maximum(empty, full)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    return (
        f"{empty[0]:.2f} s | {full[0]:.2f} s | {slower / sort:.0f} | {slower / for_a_tenth:.1f} "
        f"| {peak:.0f} MB"
    )


def seconds_for(works: list[Callable[[], object]]) -> FloatArray:
    """They take turns, so that a change in the machine's speed falls on all alike."""
    runs = [[timeit.timeit(work, number=1) for work in works] for _ in range(1 + RUNS)]
    return np.median(runs[1:], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="only these policies")
    parser.add_argument("--items", type=int, default=100_000, help="closer gets ten times as many")
    parser.add_argument("--share", type=float, default=0.5, help="of the catalogue, in all cells")
    arguments = parser.parse_args()
    print("| Policy | Items | Cells | Empty | Full | × a sort | × a tenth of the items | Memory |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # As in a cell.
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as fresh:
        for name, variant, options in CASES:
            if arguments.names and name not in arguments.names:
                continue
            items, cells = (10 * arguments.items, 64) if name == "closer" else (arguments.items, 16)
            row = fresh.submit(measure, name, options, items, cells, arguments.share / cells)
            print(f"| `{name}` {variant} | {items:,} | {cells} | {row.result()} |", flush=True)


if __name__ == "__main__":
    main()
