"""Fills one tenant's share of every cell."""

from collections.abc import Sequence

import numpy as np

from edgeproxy.plugin import CellDemand, FloatArray, IntArray, Placement, Problem
from edgeproxy_policies.kelly.tenants import Classes
from edgeproxy_policies.knapsack import first_fit
from edgeproxy_policies.reading import random_draws, stable_hashes


def part_of(problem: Problem, items: IntArray) -> Problem:
    """The problem of these items alone, with no state."""
    place = np.full(len(problem.keys), -1)
    place[items] = np.arange(len(items))
    cells, previous = range(len(problem.cells)), problem.previous
    if previous is not None:
        held = [place[previous.items_of(cell)] for cell in cells]
        previous = Placement.from_cells([row[row >= 0] for row in held])
    return problem.replaced(
        keys=[problem.keys[item] for item in items.tolist()],
        hosts=None if problem.hosts is None else [problem.hosts[item] for item in items.tolist()],
        size=problem.size[items],
        rate=problem.rate[items],
        sibling_delay=problem.sibling_delay[items],
        origin_delay=problem.origin_delay[items],
        demand=_demand_for(problem.demand, place),
        previous=previous,
        state={},
        latest_rate=problem.latest_rate[items],
        latest_demand=_demand_for(problem.latest_demand, place),
        segments=list(map(problem.segments.__getitem__, items.tolist())),
    )


def _demand_for(demand: CellDemand | None, place: IntArray) -> CellDemand | None:
    if demand is None:
        return None
    cells = range(demand.cell_count)
    rows = [(place[demand.items_of(cell)], demand.rates_of(cell)) for cell in cells]
    return CellDemand.from_cells([(row[row >= 0], rates[row >= 0]) for row, rates in rows])


def random_placement(
    problem: Problem, classes: Classes, allocation: FloatArray, rooms: Sequence[int]
) -> list[IntArray]:
    """Fill each cell with its own random draw from each class, as the paper does.

    `allocation` is each class's part of a cell. Room that a class cannot use goes to the best.
    """
    hashes, size = stable_hashes(problem.keys)[classes.items], problem.size[classes.items]
    rows = []
    for name, capacity, room in zip(problem.cells, problem.capacity, rooms, strict=True):
        order = np.lexsort((random_draws(name, hashes), classes.class_of))
        class_of, used = classes.class_of[order], np.cumsum(size[order])
        before_class = (used - size[order])[np.searchsorted(class_of, class_of)]
        is_drawn = used - before_class <= allocation[class_of] * capacity
        order = np.concatenate([order[is_drawn], order[~is_drawn]])
        rows.append(classes.items[first_fit(order, size, room)])
    return rows
