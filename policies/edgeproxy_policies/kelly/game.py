"""The Kelly game of Section VI: its Nash equilibrium, and the operator's choice of price.

With S for all bids and the reserve together, a tenant is content with the share x at which
marginal(x) × (1 − x) = price × S. Call that product the tension. A tension gives each tenant's
share, the shares give S, and S gives the price, which rises with it. So one search finds each.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgeproxy.plugin import FloatArray
from edgeproxy_policies.kelly.costs import Costs
from edgeproxy_policies.knapsack import Flags

_HALVINGS = 52
_LOG_TENSIONS = (-600.0, 200.0)
_GRID = 200
_ZOOMS = 4
_REVENUE_RANGE = 30.0
"""How far below the highest tension the search for revenue goes, as a natural logarithm."""
_MAX_ROUNDS = 100
_SETTLED = 1e-9


@dataclass(frozen=True, kw_only=True)
class Bidder:
    costs: Costs
    min_bid: float = 0.0
    max_bid: float
    price_factor: float = 1.0

    def share_at(self, tension: FloatArray) -> FloatArray:
        """The share that the tenant would want at each tension, if its bid had no bounds."""
        threshold = tension * self.price_factor
        return _bisect(
            lambda share: self.costs.marginal(share) * (1 - share) > threshold, 0 * tension, 1
        )

    def best_response(self, others: float, price: float) -> float:
        """The best bid against the `others`' bids, which include the reserve (Lemma 4)."""

        def still_pays(bid: FloatArray) -> Flags:
            total = bid + others
            return self.costs.marginal(bid / total) * others / total**2 > price * self.price_factor

        return float(_bisect(still_pays, np.array(float(self.min_bid)), self.max_bid))


class Outcome(NamedTuple):
    price: float
    bids: FloatArray
    iterations: int
    converged: bool = True


@dataclass(frozen=True)
class Game:
    bidders: Sequence[Bidder]
    reserve: float

    def revenue(self, price: float | FloatArray, bids: FloatArray) -> FloatArray:
        paid: FloatArray = price * (bids @ [each.price_factor for each in self.bidders])
        return paid

    def by_bisection(self, price: float) -> Outcome:
        found = self._highest_tension(lambda prices, _: prices < price)
        return found._replace(price=price)

    def by_best_responses(self, price: float, start: FloatArray, seed: int) -> Outcome:
        """Seek the equilibrium by best responses, with tenants taking turns in random order."""
        rng, bids = np.random.default_rng(seed), start.astype(np.float64)
        rounds, converged = 0, False
        while rounds < _MAX_ROUNDS and not converged:
            before = bids.copy()
            for turn in rng.permutation(len(bids)):
                others = self.reserve + np.delete(bids, turn).sum()
                bids[turn] = self.bidders[turn].best_response(others, price)
            rounds += 1
            converged = np.abs(bids - before).max() <= _SETTLED * (self.reserve + bids.sum())
        return Outcome(price, bids, rounds * len(bids), bool(converged))

    def selling(self, total_bid: float) -> Outcome:
        """The equilibrium at the highest price that draws this much in bids, or all it can."""
        most = self._at(np.array([_LOG_TENSIONS[0]]))[1].sum()
        least = sum(each.min_bid for each in self.bidders) * (1 + _SETTLED)
        if most <= least:
            return self.by_bisection(0)
        wanted = max(min(total_bid, most * (1 - _SETTLED)), least)
        return self._highest_tension(lambda _, bids: bids.sum(axis=-1) >= wanted)

    def for_most_revenue(self) -> Outcome:
        """The equilibrium that earns most, by ever finer grids: revenue need not have one peak."""
        keenest = max(
            each.costs.marginal(np.zeros(1))[0] / each.price_factor for each in self.bidders
        )
        if keenest == 0:
            return self.by_bisection(0)
        low, high = np.log(keenest) - _REVENUE_RANGE, np.log(keenest)
        for _ in range(_ZOOMS):
            grid = np.linspace(low, high, _GRID)
            prices, bids = self._at(grid)
            best = int(np.argmax(self.revenue(prices, bids)))
            low, high = grid[max(best - 1, 0)], grid[min(best + 1, _GRID - 1)]
        return Outcome(float(prices[best]), bids[best], _ZOOMS * _GRID)

    def _highest_tension(self, holds: Callable[[FloatArray, FloatArray], Flags]) -> Outcome:
        low, high = _LOG_TENSIONS
        prices, bids = self._at(_bisect(lambda at: holds(*self._at(at)), np.array([low]), high))
        return Outcome(float(prices[0]), bids[0], _HALVINGS)

    def _at(self, log_tensions: FloatArray) -> tuple[FloatArray, FloatArray]:
        """For each tension, the price and the bids that are in equilibrium."""
        tensions = np.exp(log_tensions)
        shares = np.stack([each.share_at(tensions) for each in self.bidders], axis=-1)
        floors, caps = np.array([(each.min_bid, each.max_bid) for each in self.bidders]).T

        def bids_at(total: FloatArray) -> FloatArray:
            return (shares * total[:, None]).clip(floors, caps)

        def is_exceeded(log_total: FloatArray) -> Flags:
            total = np.exp(log_total)
            exceeded: Flags = bids_at(total).sum(axis=-1) + self.reserve > total
            return exceeded

        least = np.full(len(tensions), np.log(self.reserve))
        total = np.exp(_bisect(is_exceeded, least, np.log(self.reserve + caps.sum())))
        return tensions / total, bids_at(total)


def _bisect(holds: Callable[[FloatArray], Flags], low: FloatArray, high: float) -> FloatArray:
    """For each entry, the greatest value up to `high` at which it holds, or else `low`."""
    step = high - low
    for _ in range(_HALVINGS):
        step = step / 2
        low = low + step * holds(low + step)
    return low
