"""Fills one tenant's share of every cell."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from edgeproxy.plugin import CellDemand, FloatArray, IntArray, Placement, Problem
from edgeproxy_policies.kelly.tenants import Classes
from edgeproxy_policies.knapsack import first_fit
from edgeproxy_policies.reading import random_draws, stable_hashes


def part_of(problem: Problem, items: IntArray) -> Problem:
    """The problem of these items alone, with no state."""
    place = np.full(len(problem.keys), -1)
    place[items] = np.arange(len(items))
    cells, demand, previous = range(len(problem.cells)), problem.demand, problem.previous
    if demand is not None:
        rows = [(place[demand.items_of(cell)], demand.rates_of(cell)) for cell in cells]
        demand = CellDemand.from_cells([(row[row >= 0], rates[row >= 0]) for row, rates in rows])
    if previous is not None:
        held = [place[previous.items_of(cell)] for cell in cells]
        previous = Placement.from_cells([row[row >= 0] for row in held])
    return replace(
        problem,
        keys=[problem.keys[item] for item in items.tolist()],
        hosts=None if problem.hosts is None else [problem.hosts[item] for item in items.tolist()],
        size=problem.size[items],
        rate=problem.rate[items],
        sibling_delay=problem.sibling_delay[items],
        origin_delay=problem.origin_delay[items],
        demand=demand,
        previous=previous,
        state={},
    )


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
