"""What a plan should achieve, reckoned the same way for every policy."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from edgeproxy.placement.plan import SPREADS, Plan, Prediction, Report, spread_of
from edgeproxy.plugin import Problem, Result

_HITS = ("own", "sibling")
_FADING = 0.4
"""The weight that earlier periods' errors keep after a period of enough requests."""
_ENOUGH_REQUESTS = 500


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


class Calibration:
    """Corrects predictions by how far the last few were out.

    `predict` scores a plan on the very requests that chose it, and knows nothing of what enters
    between plans. Both errors change slowly.
    """

    def __init__(self) -> None:
        self._version, self._reckoned = -1, np.zeros(len(_HITS))
        self._requests, self._surplus_hits = 0.0, np.zeros(len(_HITS))

    def corrected(
        self, reckoned: Prediction, version: int, reports: Sequence[Report], in_force: Plan
    ) -> Prediction:
        """The prediction for the plan `version`. The reports say what came of `in_force`."""
        hits = np.array(
            [sum(each.answered.get(name, 0) for each in reports) for name in _HITS], float
        )
        requests = sum(sum(each.answered.values()) for each in reports)
        if requests and in_force.version == self._version:
            fading = _FADING ** min(requests / _ENOUGH_REQUESTS, 1)
            self._requests = fading * self._requests + requests
            self._surplus_hits = fading * self._surplus_hits + hits - requests * self._reckoned
        self._version, self._reckoned = version, np.array([reckoned.own, reckoned.sibling])

        error = self._surplus_hits / (self._requests or 1)
        own = float(np.clip(reckoned.own + error[0], 0, 1))
        in_group = float(np.clip((self._reckoned + error).sum(), own, 1))
        outlook = Prediction(own=own, sibling=in_group - own, copies=reckoned.copies)
        if requests:
            outlook.measured = dict(zip(_HITS, (hits / requests).tolist(), strict=True))
            if last := in_force.outlook:
                outlook.last_predicted = {"own": last.own, "sibling": last.sibling}
        return outlook
