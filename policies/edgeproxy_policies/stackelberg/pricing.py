"""The operator's demand at every price, and the price that earns the provider most.

At a price δ the operator takes the filling with the greatest worth − δ × bytes. Only corners of
the upper hull of (bytes, worth) are ever that, and the hull's slopes are the prices at which it
changes its mind. Between two of them the provider's profit rises, so its best is just below one.
"""

from collections.abc import Callable, Sequence

import numpy as np

from edgeproxy.plugin import FloatArray, IntArray
from edgeproxy_policies.knapsack import Fillings

_UNDERCUT = 1e-9
"""The fraction by which to price below a breakpoint, at which the operator is indifferent."""


class DemandCurve:
    """What one knapsack rents at each price. `worth` and `shared` are for a unit of size."""

    def __init__(
        self,
        order: IntArray,
        size: IntArray,
        worth: FloatArray,
        shared: FloatArray,
        room: int,
        is_allowed: Callable[[IntArray], bool] = lambda items: True,
    ) -> None:
        self._fillings = fillings = Fillings(order, size, worth * size, room)
        used, run = fillings.totals(size), fillings.run
        corners, slopes = _upper_hull(
            used, fillings.totals(worth * size), run, lambda each: is_allowed(fillings.items(each))
        )
        self._corners = np.concatenate([np.arange(run + 1), corners]).astype(np.int64)
        self.prices = np.minimum.accumulate(np.concatenate([worth[fillings.greedy[:run]], slopes]))
        """The breakpoint prices, falling. Below each, the operator takes one more step."""
        self.more_bytes = np.diff(used[self._corners])
        self.more_shared = np.diff(fillings.totals(shared * size)[self._corners])

    def items_at(self, price: float) -> IntArray:
        return self._fillings.items(int(self._corners[np.count_nonzero(self.prices > price)]))


def best_price(curves: Sequence[DemandCurve], max_price: float | None) -> float:
    """The lowest of the prices at which rent, less the payments given away, is greatest."""
    breakpoints = np.concatenate([curve.prices for curve in curves])
    if not len(breakpoints):
        return 0.0
    order = np.argsort(-breakpoints, kind="stable")
    rented = np.cumsum(np.concatenate([curve.more_bytes for curve in curves])[order], dtype=float)
    shared = np.cumsum(np.concatenate([curve.more_shared for curve in curves])[order])
    prices = np.minimum(
        breakpoints[order] * (1 - _UNDERCUT), np.inf if max_price is None else max_price
    )
    last_step = np.searchsorted(-breakpoints[order], -prices) - 1
    profits = prices * rented[last_step] - shared[last_step]
    return float(prices[::-1][np.argmax(profits[::-1])])


def _upper_hull(
    used: IntArray, worth: FloatArray, start: int, is_allowed: Callable[[int], bool]
) -> tuple[list[int], list[float]]:
    """The upper hull's corners after the filling `start`, and the slope that leads to each."""
    later = np.flatnonzero((used > used[start]) & (worth > worth[start]))
    later = later[np.lexsort((-worth[later], used[later]))]
    corners, slopes = [start], [np.inf]

    def slope_to(filling: int) -> float:
        return float((worth[filling] - worth[corners[-1]]) / (used[filling] - used[corners[-1]]))

    for filling in later.tolist():
        if worth[filling] > worth[corners[-1]] and is_allowed(filling):
            while slope_to(filling) > slopes[-1]:
                del corners[-1], slopes[-1]
            slopes.append(slope_to(filling))
            corners.append(filling)
    return corners[1:], slopes[1:]
