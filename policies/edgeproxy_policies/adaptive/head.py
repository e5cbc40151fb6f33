"""Plans the head of the popularity curve: items that a cell should have before it is asked.

A keeper sees only its own cell's requests, and so is slow to learn what the whole group knows.
"""

import numpy as np

from edgeproxy.plugin import FloatArray, IntArray, Placement, Problem, Report, Result, State
from edgeproxy_policies.adaptive.valuation import HEAD_ITEMS, Objective
from edgeproxy_policies.knapsack import by_worth_per_byte, first_fit
from edgeproxy_policies.reading import (
    NO_ITEMS,
    by_cell,
    held_now,
    shares_of_requests,
    stable_hashes,
)

PERIODS_OF_PROOF = 3
"""The periods for which demand must have lasted. A live segment's crowd has gone by then."""
PAYBACK_PERIODS = 8
"""The periods within which a cell must expect a request, and so would fetch the item anyway."""
MOST_OF_A_CELL = 0.5


def plan_head(problem: Problem, objective: Objective) -> Result:
    cells = len(problem.cells)
    lasting, state = _lasting_demand(problem)
    rows = [NO_ITEMS] * cells
    candidates = np.flatnonzero((lasting > 0) & _is_held(problem))
    # A further copy saves the origin nothing, and a lone cell's keeper knows all that there is.
    if objective == "delay" and cells > 1 and len(candidates):
        first_copy, further_copy = _savings(problem)
        price = _price(problem, first_copy, further_copy)
        size = problem.size[candidates]
        for cell, shares in enumerate(_shares(problem, candidates)):
            rate = lasting[candidates] * shares
            worth = rate * further_copy[candidates]
            pays = (rate * problem.period_s * PAYBACK_PERIODS >= 1) & (worth > price * size)
            room = int(problem.capacity[cell] * MOST_OF_A_CELL)
            rows[cell] = candidates[first_fit(by_worth_per_byte(size, worth * pays), size, room)]
    report: Report = {
        "head_items": len(np.unique(np.concatenate(rows))),
        "head_bytes": by_cell(problem, [problem.size[row].sum() for row in rows]),
    }
    return Result(placement=Placement.from_cells(rows), report=report, state=state)


def _lasting_demand(problem: Problem) -> tuple[FloatArray, State]:
    """Each item's least rate in the last few periods, and the state that remembers them."""
    items = np.flatnonzero(problem.latest_rate * problem.period_s > 1.5)
    hashes = stable_hashes([problem.keys[item] for item in items.tolist()])
    recent = np.zeros((len(items), PERIODS_OF_PROOF))
    recent[:, 0] = problem.latest_rate[items]
    if problem.previous is None:
        recent[:, 1:] = recent[:, :1]  # No running group: the rates are all that is known.
    elif "keys" in problem.state:
        _, now, then = np.intersect1d(hashes, problem.state["keys"], return_indices=True)
        recent[now, 1:] = problem.state["rates"][then]
    lasting = np.zeros(len(problem.keys))
    lasting[items] = recent.min(axis=1)
    return lasting, {"keys": hashes, "rates": recent[:, :-1]}


def _is_held(problem: Problem) -> np.ndarray:
    """Which items some cell holds. Fetching others ahead, from the origin, would save no byte."""
    held = np.full(len(problem.keys), problem.previous is None)
    for cell in range(len(problem.cells)):
        held[held_now(problem, cell)] = True
    return held


def _savings(problem: Problem) -> tuple[FloatArray, FloatArray]:
    further = np.minimum(problem.sibling_delay, problem.origin_delay)
    return problem.origin_delay - further * (1 - 1 / len(problem.cells)), further


def _price(problem: Problem, first_copy: FloatArray, further_copy: FloatArray) -> float:
    """The worth per byte of the cheapest copy, if the group is filled with the most valuable."""
    cells, size = len(problem.cells), np.maximum(problem.size, 1)
    worth = np.concatenate([first_copy, further_copy / cells]) * np.tile(problem.rate / size, 2)
    order = np.argsort(-worth)
    filled = np.cumsum(np.concatenate([size, size * (cells - 1.0)])[order])
    last = int(np.searchsorted(filled, problem.capacity.sum()))
    price = float(worth[order[last]]) if last < len(order) else 0.0
    if len(size) < HEAD_ITEMS:
        return price
    # Items beyond the list may be wanted as much as its last.
    return max(price, float(problem.rate.min() * np.median(first_copy / size)))


def _shares(problem: Problem, items: IntArray) -> FloatArray:
    """Each cell's share of each item's requests, smoothed: few requests say little of its taste."""
    cells = len(problem.cells)
    if problem.demand is None:
        return np.full((cells, len(items)), 1 / cells)
    own = np.zeros((cells, len(items)))
    for cell in range(cells):
        rates = np.zeros(len(problem.keys))
        rates[problem.demand.items_of(cell)] = problem.demand.rates_of(cell)
        own[cell] = rates[items]
    usual = shares_of_requests(problem)[:, None]
    requests: FloatArray = own * problem.period_s + usual * cells
    requests /= np.maximum(requests.sum(axis=0), 1e-300)
    return requests
