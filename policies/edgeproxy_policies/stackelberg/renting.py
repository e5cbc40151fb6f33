"""The operator's best response to a price: cell by cell (Section V) or as a split cache (VI)."""

import heapq
from collections.abc import Sequence

import numpy as np

from edgeproxy.plugin import FloatArray, IntArray, Problem
from edgeproxy_policies.knapsack import argsort_desc, first_fit
from edgeproxy_policies.reading import NO_ITEMS, held_now
from edgeproxy_policies.stackelberg.market import Market
from edgeproxy_policies.stackelberg.pricing import DemandCurve


class EachCellAlone:
    def __init__(self, problem: Problem, market: Market) -> None:
        self.curves: list[DemandCurve] = []
        ranked_by, order = np.empty(0), NO_ITEMS
        for cell, room in enumerate(problem.capacity.tolist()):
            share, income = market.cell_share[cell], market.income(market.costs_at(cell))
            # Cells differ in how many requests they get, not in which, so equal delays rank alike.
            if not np.array_equal(income, ranked_by):
                ranked_by, order = income, _ranked(income, problem.size)
            worth, shared = share * income, share * market.shared_payment
            self.curves.append(
                DemandCurve(order if share else NO_ITEMS, problem.size, worth, shared, room)
            )

    def rent_at(self, price: float) -> list[IntArray]:
        return [curve.items_at(price) for curve in self.curves]


class SplitCache:
    """Puts some items in every cell and others in one, chosen in one knapsack of all cells' room.

    Offer j is item j's first copy, and offer K + j its copies in all the other cells. Their
    ranking decides ρ and the rented space together.
    """

    def __init__(self, problem: Problem, market: Market) -> None:
        self._problem = problem
        count, smallest = len(problem.cells), int(problem.capacity.min())
        further = market.requests * market.mean_costs.detour / count
        first = np.maximum(market.income(market.mean_costs) - (count - 1) * further, further)
        first[problem.size > problem.capacity.max()] = 0
        duplicable = first_fit(_ranked(further, problem.size), problem.size, smallest)

        worth = np.concatenate([first, np.zeros_like(first)])
        worth[len(first) + duplicable] = further[duplicable]
        size = np.concatenate([problem.size, np.zeros_like(problem.size)])
        size[len(first) + duplicable] = (count - 1) * problem.size[duplicable]
        shared = np.concatenate([market.shared_payment, np.zeros_like(first)])
        order, room = _ranked(worth, size), int(problem.capacity.sum())
        self.curves = [DemandCurve(order, size, worth, shared, room, self._has_first_copies)]
        self._by_first_copy = _ranked(first, problem.size)

    def rent_at(self, price: float) -> list[IntArray]:
        firsts, duplicated = self._split(self.curves[0].items_at(price))
        return self._spread(duplicated, firsts, self._problem.capacity)

    def rent_with_ratio(self, ratio: float, space: Sequence[int]) -> list[IntArray]:
        """Fill the rented space as a split cache with a given ρ (Eqs. 24 and 25)."""
        order = self._by_first_copy
        duplicated = first_fit(order, self._problem.size, int(ratio * min(space)))
        return self._spread(duplicated, order, np.array(space))

    def _split(self, offers: IntArray) -> tuple[IntArray, IntArray]:
        count = len(self._problem.keys)
        return offers[offers < count], offers[offers >= count] - count

    def _has_first_copies(self, offers: IntArray) -> bool:
        firsts, duplicated = self._split(offers)
        return bool(np.isin(duplicated, firsts, kind="table").all())

    def _spread(self, duplicated: IntArray, wanted: IntArray, space: IntArray) -> list[IntArray]:
        """Place the copies. A single copy stays where it is, or goes to the least full cell."""
        size = self._problem.size
        room = space - size[duplicated].sum()
        singles = first_fit(wanted[~np.isin(wanted, duplicated)], size, int(room.sum()))
        holder = np.full(len(size), -1)
        for cell in range(len(room)):
            is_here = np.isin(singles, held_now(self._problem, cell)) & (holder[singles] < 0)
            staying = first_fit(singles[is_here], size, int(room[cell]))
            holder[staying] = cell
            room[cell] -= size[staying].sum()

        homeless = singles[holder[singles] < 0]
        holder[homeless] = _assign_cells(size[homeless].tolist(), room.tolist(), space.tolist())
        holders = holder[singles]
        return [np.concatenate([duplicated, singles[holders == cell]]) for cell in range(len(room))]


def _assign_cells(sizes: list[int], room: list[int], space: list[int]) -> list[int]:
    """For each item, the least full of the cells in which it fits, or -1."""

    def entry(cell: int) -> tuple[float, int]:
        return -room[cell] / max(space[cell], 1), cell

    least_full, holders = sorted(map(entry, range(len(room)))), []
    for size in sizes:
        passed = []
        while least_full and room[least_full[0][1]] < size:
            passed.append(heapq.heappop(least_full))
        holders.append(least_full[0][1] if least_full else -1)
        if least_full:
            room[holders[-1]] -= size
            heapq.heapreplace(least_full, entry(holders[-1]))
        for each in passed:
            heapq.heappush(least_full, each)
    return holders


def _ranked(worth: FloatArray, size: IntArray) -> IntArray:
    offers = np.flatnonzero((worth > 0) & (size > 0))
    return offers[argsort_desc(worth[offers])]
