"""The `closer` policy: packs the cells, and moves copies only for a lower predicted delay."""

from dataclasses import dataclass, field, replace

import numpy as np

from edgeproxy.plugin import Limits, Problem, Result
from edgeproxy_policies.closer.holdings import (
    Holdings,
    count_copies,
    no_holdings,
    previous_holdings,
    to_placement,
)
from edgeproxy_policies.closer.levels import Level, with_delays_of
from edgeproxy_policies.closer.model import Catalogue, Offers, predict
from edgeproxy_policies.closer.packing import pack
from edgeproxy_policies.closer.refining import refine
from edgeproxy_policies.knapsack import ROUNDING_ERROR

_PACKING_LUCK = 1e-3
"""The least gain that counts with mixed sizes: less may be only a luckier packing of the same."""
_MAX_ROUNDS = 16


@dataclass(frozen=True, kw_only=True)
class Closer:
    """Least mean delay: the hottest items in every cell, warm ones once, cold ones nowhere."""

    min_gain: float = 0.0
    """Fetch nothing unless that cuts the predicted mean delay by this fraction (0 to 1)."""
    sharing: bool = True
    """Cells serve each other. If false, each holds the hottest items and asks no sibling."""
    levels: list[Level] = field(default_factory=list)
    """Quality levels with delays of their own. An item is of the first that matches."""

    def __post_init__(self) -> None:
        if not 0 <= self.min_gain < 1:
            raise ValueError(f"min_gain must be at least 0 and below 1, not {self.min_gain}")

    def first_limits(self) -> Limits:
        return Limits(siblings=None if self.sharing else {})

    def plan(self, problem: Problem) -> Result:
        if self.levels:
            problem = with_delays_of(self.levels, problem)
        if not self.sharing:
            problem = replace(problem, sibling_delay=problem.origin_delay)
        catalogue = Catalogue.of(problem)
        holdings = self._settle(catalogue, previous_holdings(problem, catalogue))
        report = predict(catalogue, count_copies(holdings))
        if not self.sharing:
            report["origin_share"] += report["sibling_share"]
            report["sibling_share"] = 0
        return Result(
            placement=to_placement(holdings, catalogue), report=report, limits=self.first_limits()
        )

    def _settle(self, catalogue: Catalogue, held: Holdings) -> Holdings:
        """Repack until that no longer helps.

        How well copies pack depends on where they were. Stopping after one round would leave
        small gains for later periods to find, and copies would move though demand had not.
        """
        uncached = _mean_delay(catalogue, no_holdings(catalogue))
        offers = Offers.rank(catalogue)
        best = pack(catalogue, offers, held, may_fetch=False) if held.any() else held
        if not (offers.has_one_size or np.array_equal(best, held)):
            refine(catalogue, best, allowed=held)
        best_delay = _mean_delay(catalogue, best)
        for _ in range(_MAX_ROUNDS):
            candidate = pack(catalogue, offers, held, may_fetch=True)
            if not offers.has_one_size:
                refine(catalogue, candidate)
            delay = _mean_delay(catalogue, candidate)
            luck = 0 if offers.has_one_size else _PACKING_LUCK * min(delay, uncached - best_delay)
            if best_delay - delay > max(luck, best_delay * max(self.min_gain, ROUNDING_ERROR)):
                best, best_delay = candidate, delay
            if np.array_equal(best, held):
                break
            held = best
        return best


def _mean_delay(catalogue: Catalogue, holdings: Holdings) -> float:
    return predict(catalogue, count_copies(holdings))["mean_delay_s"]
