"""The paper's delay model, and the optimum of its fractional relaxation (Phases I and II).

With N cells, an item's first copy saves rate × (N·D − (N−1)·d) / N seconds of delay a second, and
each further copy rate × d / N. The paper's compare-and-replace loop ends with exactly the copies
that save most per byte, so one ranking and a binary search reach the same point without the loop.
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from edgeproxy.plugin import FloatArray, IntArray, Problem
from edgeproxy_policies.knapsack import Flags, argsort_desc

Ranking: TypeAlias = NDArray[np.int32]


@dataclass(frozen=True, kw_only=True)
class Catalogue:
    """A problem with its items renumbered, best first copy first, so that kernels read in order."""

    items: IntArray  # Each item's index in the problem.
    capacity: IntArray
    size: IntArray
    rate: FloatArray
    sibling_delay: FloatArray
    origin_delay: FloatArray

    @classmethod
    def of(cls, problem: Problem) -> Self:
        # The paper assumes D > d. Past that point sharing saves no delay, but a copy is no loss.
        sibling_delay = np.minimum(problem.sibling_delay, problem.origin_delay)
        first_seconds = _first_seconds(sibling_delay, problem.origin_delay, len(problem.cells))
        items = argsort_desc(problem.rate / np.maximum(problem.size, 0.5) * first_seconds)
        return cls(
            items=items,
            capacity=problem.capacity,
            size=problem.size[items],
            rate=problem.rate[items],
            sibling_delay=sibling_delay[items],
            origin_delay=problem.origin_delay[items],
        )

    def seconds_saved(self, items: IntArray | slice) -> tuple[FloatArray, FloatArray]:
        """N times what a request gains from an item's first copy, and from each further one."""
        further = self.sibling_delay[items]
        return _first_seconds(further, self.origin_delay[items], len(self.capacity)), further


def _first_seconds(sibling_delay: FloatArray, origin_delay: FloatArray, cells: int) -> FloatArray:
    return sibling_delay + cells * (origin_delay - sibling_delay)


@dataclass(frozen=True, kw_only=True)
class Offers:
    """The copies worth having, by falling saving per byte.

    An offer is 2 × item for an item's first copy, and 2 × item + 1 for all its further copies.
    """

    ranked: Ranking
    is_tied: Flags
    """For each offer, whether it is as good as the one before it."""
    size_unit: int
    """The greatest common divisor of the sizes on offer. A cell's last part of a unit is no use."""
    has_one_size: bool

    @classmethod
    def rank(cls, catalogue: Catalogue) -> Self:
        count = len(catalogue.size)
        # First copies lead, so that the stable sort puts them before further ones of equal worth.
        loss = np.stack(catalogue.seconds_saved(slice(None)))
        loss *= catalogue.rate / -np.maximum(catalogue.size, 0.5)
        loss[:, catalogue.size > catalogue.capacity.max()] = 0
        offered_size = catalogue.size[loss[0] < 0]
        order = np.argsort(loss, axis=None, kind="stable")[: np.count_nonzero(loss)].astype(
            np.int32
        )
        loss, is_further = loss.ravel()[order], order >= count
        is_tied = np.zeros(len(order), np.bool_)
        is_tied[1:] = (loss[1:] == loss[:-1]) & (is_further[1:] == is_further[:-1])
        size_unit = max(int(np.gcd.reduce(offered_size)), 1)
        return cls(
            ranked=2 * order - is_further * np.int32(2 * count - 1),
            is_tied=is_tied,
            size_unit=size_unit,
            has_one_size=bool((offered_size == size_unit).all()),
        )

    def favouring(self, copies: IntArray) -> Ranking:
        """The ranking, with ties going to the items that have most copies already."""
        tied = np.flatnonzero(self.is_tied | np.roll(self.is_tied, -1))
        key = np.cumsum(~self.is_tied[tied]) * (copies.max(initial=0) + 1)
        key -= copies[self.ranked[tied] >> 1]
        ranked = self.ranked.copy()
        ranked[tied] = ranked[tied[np.argsort(key, kind="stable")]]
        return ranked


def find_cut(capacity: IntArray, item_size: IntArray, ranked: Ranking) -> tuple[int, int]:
    """Where the group fills up: how many offers it takes whole, and the copies of the next one.

    The second number counts the first copy too, and is 0 unless that offer is of further copies.
    """
    # In place, since these are the largest arrays of a plan.
    covered, replicated = np.zeros((2, len(ranked) + 1), np.int64)
    covered[1:] = item_size[ranked >> 1]
    np.multiply(covered[1:], ranked & 1, out=replicated[1:])
    covered -= replicated
    for sizes in (covered, replicated):
        np.cumsum(sizes, out=sizes)

    def room_after(offer_count: int) -> int:
        # Each cell holds as much of the replicated items as it can; single copies share the rest.
        shared = np.maximum(capacity - replicated[offer_count], 0).sum()
        return int(shared - (covered[offer_count] - replicated[offer_count]))

    first_full = bisect_left(range(len(ranked) + 1), True, key=lambda n: room_after(n) <= 0)
    cut = max(first_full - 1, 0)
    if cut < len(ranked) and ranked[cut] & 1:
        return cut, 1 + room_after(cut) // max(int(item_size[ranked[cut] >> 1]), 1)
    return cut, 0


def predict(catalogue: Catalogue, copies: IntArray) -> dict[str, float]:
    """The mean delay and where requests are served from, if they arrive evenly over the cells."""
    # Three arrays in all, where plain expressions would fill the processor's caches with a dozen.
    from_origin = catalogue.rate * (copies == 0)
    own = copies / len(catalogue.capacity)
    own *= catalogue.rate
    from_sibling = catalogue.rate - from_origin
    from_sibling -= own
    sums = {
        "mean_delay_s": from_sibling @ catalogue.sibling_delay
        + from_origin @ catalogue.origin_delay,
        "own_share": own.sum(),
        "sibling_share": from_sibling.sum(),
        "origin_share": from_origin.sum(),
    }
    total_rate = catalogue.rate.sum() or 1
    return {name: float(each / total_rate) for name, each in sums.items()}
