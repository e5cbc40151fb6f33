"""Problems for the policy tests, and answers worked out without the policies' code."""

import highspy
import numpy as np

from edgeproxy.plugin import CellDemand, Problem


def zipf(count, exponent):
    weights = np.arange(1.0, count + 1) ** -exponent
    return weights / weights.sum()


def make_problem(capacity, size, rate, sibling_delay=0.5, origin_delay=5.0, keys=None, **fields):
    return Problem(
        cells=[f"cell-{cell}" for cell in range(len(capacity))],
        capacity=capacity,
        keys=keys or [f"/item/{item}" for item in range(len(size))],
        size=size,
        rate=rate,
        sibling_delay=sibling_delay,
        origin_delay=origin_delay,
        **fields,
    )


def random_problem(rng, *, items, cells, sizes, capacities):
    """Unequal cells; some problems have tied and zero rates, and some a delay for each item."""
    rate = rng.permutation(zipf(items, rng.uniform(0, 1.5)))
    if rng.random() < 0.3:
        rate = rng.integers(0, 5, items)
    shape = items if rng.random() < 0.5 else None
    sibling_delay = rng.uniform(0, 2, shape)
    return make_problem(
        rng.integers(*capacities, cells, endpoint=True),
        rng.integers(*sizes, items, endpoint=True),
        rate,
        sibling_delay,
        sibling_delay + rng.exponential(2, shape),
    )


def by_cell(rates):
    """The fields of a problem whose demand is this table of cells by items."""
    rows = [(np.flatnonzero(row), row[row > 0]) for row in np.asarray(rates, float)]
    return {"rate": np.sum(rates, axis=0), "demand": CellDemand.from_cells(rows)}


def all_subsets(count):
    """A row of flags for each."""
    return np.arange(2**count)[:, None] >> np.arange(count) & 1 == 1


def contents(placement):
    return [set(placement.items_of(cell).tolist()) for cell in range(placement.cell_count)]


def copies(problem, placement):
    rows = contents(placement)
    return [sum(item in row for row in rows) for item in range(len(problem.keys))]


def fetches(before, after):
    return sum(len(new - old) for old, new in zip(contents(before), contents(after), strict=True))


def mean_delay(problem, placement):
    rows = contents(placement)
    in_group = set().union(*rows)
    total = sum(
        rate * (problem.sibling_delay if item in in_group else problem.origin_delay)[item]
        for row in rows
        for item, rate in enumerate(problem.rate)
        if item not in row
    )
    return total / len(rows) / problem.rate.sum()


def uncached_delay(problem):
    return np.average(problem.origin_delay, weights=problem.rate)


def least_delay(problem, *, whole_items, nodes=None):
    """The paper's programme (Eqs. 1 to 3) solved by HiGHS, or its fractional relaxation.

    With `nodes`, the search may stop there, and gives the lower bound that it has proved.
    """
    cell_count, item_count = len(problem.cells), len(problem.keys)
    # Scaled up, because the solver's tolerances are absolute.
    scale = 1e4
    popularity = scale * problem.rate / problem.rate.sum()
    own_saving = popularity * problem.sibling_delay / cell_count
    group_saving = popularity * (problem.origin_delay - problem.sibling_delay)
    savings = np.concatenate([np.tile(own_saving, cell_count), group_saving])
    columns = np.arange(len(savings), dtype=np.int32).reshape(cell_count + 1, item_count)
    holds = columns[:-1]

    solver = _maximising(savings)
    if whole_items:
        solver.changeColsIntegrality(holds.size, holds.ravel(), np.ones(holds.size, np.uint8))
    for row, capacity in zip(holds, problem.capacity, strict=True):
        solver.addRow(-np.inf, capacity, item_count, row, problem.size.astype(float))
    for item_columns in columns.T:
        weights = np.append(np.ones(cell_count), -1)
        solver.addRow(0, np.inf, cell_count + 1, item_columns.copy(), weights)
    if nodes is None:
        return uncached_delay(problem) - _maximum(solver) / scale
    solver.setOptionValue("mip_max_nodes", nodes)
    solver.run()
    return uncached_delay(problem) + solver.getInfo().mip_dual_bound / scale


def most_worth(size, worth, room):
    """The 0-1 knapsack, by HiGHS."""
    scale = 1e4 / (np.abs(worth).max() or 1)
    solver, columns = _maximising(scale * worth), np.arange(len(size), dtype=np.int32)
    solver.changeColsIntegrality(len(size), columns, np.ones(len(size), np.uint8))
    solver.addRow(-np.inf, room, len(size), columns, size.astype(float))
    return _maximum(solver) / scale


def _maximising(gains):
    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("threads", 1)
    solver.setOptionValue("mip_rel_gap", 0.0)
    solver.addVars(len(gains), np.zeros(len(gains)), np.ones(len(gains)))
    solver.changeColsCost(len(gains), np.arange(len(gains), dtype=np.int32), -gains)
    return solver


def _maximum(solver):
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return -solver.getObjectiveValue()
