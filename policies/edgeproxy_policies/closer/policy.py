"""The `closer` policy: packs the cells, and moves copies only for a lower predicted delay."""

from dataclasses import dataclass

import numpy as np

from edgeproxy.plugin import Problem, Result
from edgeproxy_policies.closer.holdings import (
    Holdings,
    count_copies,
    no_holdings,
    previous_holdings,
    to_placement,
)
from edgeproxy_policies.closer.model import ROUNDING_ERROR, Offers, predict
from edgeproxy_policies.closer.packing import pack
from edgeproxy_policies.closer.refining import refine

_PACKING_LUCK = 1e-3
"""With mixed sizes, a gain below this fraction may be only a luckier packing of the same items."""
_MAX_ROUNDS = 16


@dataclass(frozen=True, kw_only=True)
class Closer:
    """Least mean delay: the hottest items in every cell, warm ones once, cold ones nowhere."""

    min_gain: float = 0.0
    """Fetch nothing unless that cuts the predicted mean delay by this fraction (0 to 1)."""

    def __post_init__(self) -> None:
        if not 0 <= self.min_gain < 1:
            raise ValueError(f"min_gain must be at least 0 and below 1, not {self.min_gain}")

    def plan(self, problem: Problem) -> Result:
        offers = Offers.rank(problem)
        holdings = self._settle(problem, offers)
        copies = count_copies(holdings)
        best_first = offers.ranked[offers.ranked & 1 == 0] >> 1
        return Result(
            placement=to_placement(
                holdings, len(problem.cells), best_first[copies[best_first] > 0]
            ),
            report=predict(problem, copies),
        )

    def _settle(self, problem: Problem, offers: Offers) -> Holdings:
        """Repack until that no longer helps.

        How well copies pack depends on where they were. Stopping after one round would leave
        small gains for later periods to find, and copies would move though demand had not.
        """
        uncached = _mean_delay(problem, no_holdings(problem))
        held = previous_holdings(problem)
        best = pack(problem, offers, held, may_fetch=False) if held.any() else held
        best_delay = _mean_delay(problem, best)
        for _ in range(_MAX_ROUNDS):
            candidate = pack(problem, offers, held, may_fetch=True)
            if not offers.has_one_size:
                refine(problem, offers, candidate)
            delay = _mean_delay(problem, candidate)
            luck = 0 if offers.has_one_size else _PACKING_LUCK * min(delay, uncached - best_delay)
            if best_delay - delay > max(luck, best_delay * max(self.min_gain, ROUNDING_ERROR)):
                best, best_delay = candidate, delay
            if np.array_equal(best, held):
                break
            held = best
        return best


def _mean_delay(problem: Problem, holdings: Holdings) -> float:
    return predict(problem, count_copies(holdings))["mean_delay_s"]
