"""Problems for the policy tests, and answers worked out without the policies' code."""

import highspy
import numpy as np

from edgeproxy.plugin import Problem


def zipf(count, exponent):
    weights = np.arange(1.0, count + 1) ** -exponent
    return weights / weights.sum()


def make_problem(capacity, size, rate, sibling_delay=0.5, origin_delay=5.0, **fields):
    return Problem(
        cells=[f"cell-{cell}" for cell in range(len(capacity))],
        capacity=capacity,
        keys=[f"/item/{item}" for item in range(len(size))],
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


def least_delay(problem, *, whole_items):
    """The paper's programme (Eqs. 1 to 3) solved by HiGHS, or its fractional relaxation."""
    cell_count, item_count = len(problem.cells), len(problem.keys)
    # Scaled up, because the solver's tolerances are absolute.
    scale = 1e4
    popularity = scale * problem.rate / problem.rate.sum()
    own_saving = popularity * problem.sibling_delay / cell_count
    group_saving = popularity * (problem.origin_delay - problem.sibling_delay)
    savings = np.concatenate([np.tile(own_saving, cell_count), group_saving])
    columns = np.arange(len(savings), dtype=np.int32).reshape(cell_count + 1, item_count)
    holds = columns[:-1]

    solver = highspy.Highs()
    solver.silent()
    solver.setOptionValue("threads", 1)
    solver.setOptionValue("mip_rel_gap", 0.0)
    solver.addVars(len(savings), np.zeros(len(savings)), np.ones(len(savings)))
    solver.changeColsCost(len(savings), columns.ravel(), -savings)
    if whole_items:
        solver.changeColsIntegrality(holds.size, holds.ravel(), np.ones(holds.size, np.uint8))
    for row, capacity in zip(holds, problem.capacity, strict=True):
        solver.addRow(-np.inf, capacity, item_count, row, problem.size.astype(float))
    for item_columns in columns.T:
        weights = np.append(np.ones(cell_count), -1)
        solver.addRow(0, np.inf, cell_count + 1, item_columns.copy(), weights)
    solver.run()
    assert solver.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return uncached_delay(problem) + solver.getObjectiveValue() / scale
