"""What a plan should achieve, reckoned the same way for every policy."""

from collections import Counter

import numpy as np

from edgeproxy.placement.plan import SPREADS, Prediction, spread_of
from edgeproxy.plugin import Problem, Result


def predict(problem: Problem, result: Result, *, keeps_held: bool, known: float) -> Prediction:
    """Predicts the hits. `known` is the share of requests that are listed; the rest are misses.

    With `keeps_held`, as under a keeper, what cells hold is expected to stay beside the plan.
    """
    assert problem.demand is not None and problem.previous is not None
    places = {name: place for place, name in enumerate(problem.cells)}
    held = np.zeros((len(places), len(problem.keys)), bool)
    for cell in places.values():
        held[cell, result.placement.items_of(cell)] = True
        if keeps_held:
            held[cell, problem.previous.items_of(cell)] = True
    copies = held.sum(axis=0)

    own = sibling = 0.0
    for name, cell in places.items():
        items, rates = problem.demand.items_of(cell), problem.demand.rates_of(cell)
        here, in_reach = held[cell, items], copies[items] > 0
        if result.limits.siblings is not None:
            asked = [
                places[each] for each in result.limits.siblings.get(name, ()) if each in places
            ]
            in_reach = held[np.ix_(np.array(asked, int), items)].any(axis=0)
        own += float(rates[here].sum())
        sibling += float(rates[in_reach & ~here].sum())

    spreads = Counter(dict.fromkeys(SPREADS, 0))
    # Cells do not say whether they hold what nobody has asked for in this period.
    current = copies[(copies > 0) | (problem.latest_rate > 0)]
    for count, items_with_count in enumerate(np.bincount(current).tolist()):
        spreads[spread_of(count, len(places))] += items_with_count
    scale = known / (float(problem.rate.sum()) or 1)
    return Prediction(own=own * scale, sibling=sibling * scale, copies=dict(spreads))
