"""The paper's delay model, and the optimum of its fractional relaxation (Phases I and II).

With N cells, an item's first copy saves rate × (N·D − (N−1)·d) / N seconds of delay a second, and
each further copy rate × d / N. The paper's compare-and-replace loop ends with exactly the copies
that save most per byte, so one ranking and a binary search reach the same point without the loop.
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Self

import numpy as np

from edgeproxy.plugin import FloatArray, IntArray, Problem
from edgeproxy_policies.knapsack import falling


@dataclass(frozen=True, kw_only=True)
class Catalogue:
    """A problem with its items renumbered, best first copy first, so that kernels read in order."""

    items: IntArray
    """The problem's index of each."""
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
        items = falling(problem.rate / np.maximum(problem.size, 0.5) * first_seconds)
        return cls(
            items=items,
            capacity=problem.capacity,
            size=problem.size[items],
            rate=problem.rate[items],
            sibling_delay=sibling_delay[items],
            origin_delay=problem.origin_delay[items],
        )


def _first_seconds(sibling_delay: FloatArray, origin_delay: FloatArray, cells: int) -> FloatArray:
    return sibling_delay + cells * (origin_delay - sibling_delay)


@dataclass(frozen=True, kw_only=True)
class Offers:
    """The copies worth having, by falling saving per byte.

    An offer is 2 × item for an item's first copy, and 2 × item + 1 for all its further copies.
    """

    ranked: IntArray
    tie_group: IntArray
    """Rises along `ranked`, and is equal among offers that are equally good."""
    first_saving: FloatArray
    further_saving: FloatArray
    """By item, not by rank: N times the delay that one such copy saves a second."""
    size_unit: int
    """Divides the size of every item on offer, so a cell's last part of a unit is of no use."""
    has_one_size: bool

    @classmethod
    def rank(cls, catalogue: Catalogue) -> Self:
        sibling_delay = catalogue.sibling_delay
        first_seconds = _first_seconds(
            sibling_delay, catalogue.origin_delay, len(catalogue.capacity)
        )
        rate_per_byte = catalogue.rate / np.maximum(catalogue.size, 0.5)
        rate_per_byte[catalogue.size > catalogue.capacity.max()] = 0

        # First copies lead, so that the stable sort puts them before further ones of equal worth.
        worth = np.concatenate([rate_per_byte * first_seconds, rate_per_byte * sibling_delay])
        order = np.argsort(-worth, kind="stable")[: np.count_nonzero(worth)]
        worth = worth[order]
        is_further = order >= len(catalogue.size)
        starts_group = np.zeros(len(order), np.bool_)
        starts_group[1:] = (worth[1:] != worth[:-1]) | (is_further[1:] != is_further[:-1])
        offered_size = catalogue.size[order[~is_further]]
        size_unit = max(int(np.gcd.reduce(offered_size)), 1)
        return cls(
            ranked=2 * (order - is_further * len(catalogue.size)) + is_further,
            tie_group=np.cumsum(starts_group, dtype=np.int64),
            first_saving=catalogue.rate * first_seconds,
            further_saving=catalogue.rate * sibling_delay,
            size_unit=size_unit,
            has_one_size=bool((offered_size == size_unit).all()),
        )

    def favouring(self, copies: IntArray) -> IntArray:
        """The ranking, with ties going to the items that have most copies already."""
        if not len(self.ranked) or self.tie_group[-1] == len(self.ranked) - 1:
            return self.ranked
        key = self.tie_group * (copies.max() + 1) - copies[self.ranked >> 1]
        return self.ranked[np.argsort(key, kind="stable")]


def find_cut(capacity: IntArray, item_size: IntArray, ranked: IntArray) -> tuple[int, int]:
    """Where the group fills up: how many offers it takes whole, and the copies of the next one.

    The second number counts the first copy too, and is 0 unless that offer is of further copies.
    """
    size = item_size[ranked >> 1]
    covered = np.concatenate([[0], np.cumsum(size * (1 - (ranked & 1)))])
    replicated = np.concatenate([[0], np.cumsum(size * (ranked & 1))])

    def room_after(offer_count: int) -> int:
        # Each cell holds as much of the replicated items as it can; single copies share the rest.
        shared = np.maximum(capacity - replicated[offer_count], 0).sum()
        return int(shared - (covered[offer_count] - replicated[offer_count]))

    first_full = bisect_left(range(len(ranked) + 1), True, key=lambda n: room_after(n) <= 0)
    cut = max(first_full - 1, 0)
    if cut < len(ranked) and ranked[cut] & 1:
        return cut, 1 + room_after(cut) // max(int(size[cut]), 1)
    return cut, 0


def predict(catalogue: Catalogue, copies: IntArray) -> dict[str, float]:
    """The mean delay and where requests are served from, if they arrive evenly over the cells."""
    total_rate = catalogue.rate.sum()
    popularity = catalogue.rate / total_rate if total_rate else catalogue.rate
    own_fraction = copies / len(catalogue.capacity)
    from_sibling: FloatArray = popularity * (1 - own_fraction) * (copies > 0)
    from_origin: FloatArray = popularity * (copies == 0)
    delay = from_sibling * catalogue.sibling_delay + from_origin * catalogue.origin_delay
    return {
        "mean_delay_s": float(delay.sum()),
        "own_share": float((popularity * own_fraction).sum()),
        "sibling_share": float(from_sibling.sum()),
        "origin_share": float(from_origin.sum()),
    }
