"""Solves the 0-1 knapsack on bytes, where a table by capacity would be far too large.

Taking items by worth per byte is best up to the first that does not fit. Only items of nearly that
one's worth per byte can do better by coming or going, so a dynamic programme runs over this core
alone, on the frontier of (bytes, worth) pairs. The answer is exact unless the core or the frontier
outgrows its bound. Even then it is no worse than first fit, and so within one item of the best.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from edgeproxy.plugin import FloatArray, IntArray

ROUNDING_ERROR = 1e-12
"""Sums that differ by less than this fraction are taken to be equal."""
_MAX_CORE = 64
_MAX_FRONTIER = 1024
_MAX_GAPS = 64

Flags: TypeAlias = NDArray[np.bool_]


def argsort_desc(values: FloatArray) -> IntArray:
    """Indices by falling value. Ties keep their order, at a third of a stable sort's cost."""
    order = np.argsort(-values)
    ranked = values[order]
    is_lower = ranked[1:] != ranked[:-1]
    if is_lower.all():
        return order
    tie_group = np.concatenate([[0], np.cumsum(is_lower)])
    return np.sort(tie_group << 32 | order) & 0xFFFFFFFF


def by_worth_per_byte(size: IntArray, worth: FloatArray) -> IntArray:
    """The items that are worth anything, by falling worth per byte. Ties keep their order."""
    items = np.flatnonzero(worth > 0)
    with np.errstate(divide="ignore"):
        return items[argsort_desc(worth[items] / size[items])]


def first_fit(order: IntArray, size: IntArray, room: int) -> IntArray:
    """Take items in this order, passing over those that no longer fit."""
    taken = [order[:0]]
    for _ in range(_MAX_GAPS):
        order = order[size[order] <= room]
        if not len(order):
            break
        used = np.cumsum(size[order])
        count = int(np.searchsorted(used, room, side="right"))
        taken.append(order[:count])
        order, room = order[count:], room - int(used[count - 1])
    return np.concatenate(taken)


def most_frequent(counts: FloatArray, size: IntArray, room: int) -> IntArray:
    """The most requested items that fit: what LFU holds if it also counts items not held."""
    return first_fit(argsort_desc(counts)[: np.count_nonzero(counts)], size, room)


def best_subset(size: IntArray, worth: FloatArray, room: int) -> IntArray:
    """Solve the knapsack: the items of most total worth that fit in `room`."""
    order = by_worth_per_byte(size, worth)
    fillings = Fillings(order, size, worth, room)
    totals = fillings.totals(worth)
    best = int(np.argmax(totals))
    if totals[best] <= totals[len(fillings.greedy)] * (1 + ROUNDING_ERROR):
        return fillings.greedy
    chosen = fillings.items(best)
    rest = order[~np.isin(order, chosen)]
    return np.concatenate([chosen, first_fit(rest, size, room - int(size[chosen].sum()))])


class Fillings:
    """Numbered candidate solutions ("fillings") of a knapsack of `room` bytes.

    Filling n is the first n items of `greedy`. Later numbers are the unbroken run at the start of
    `greedy`, with some of the core exchanged. `order` must be by falling worth per byte. Among
    them is the best filling for any fee per byte, zero included.
    """

    def __init__(self, order: IntArray, size: IntArray, worth: FloatArray, room: int) -> None:
        self._order = order = order[size[order] <= room]
        room -= room % max(int(np.gcd.reduce(size[order])), 1)
        self.greedy = first_fit(order, size, room)
        self.run = int(np.searchsorted(np.cumsum(size[order]), room, side="right"))
        self._core: IntArray = order[:0]
        self._exchanged: Flags = np.zeros((0, 0), np.bool_)
        if self.run < len(order):
            slack = room - int(size[order[: self.run]].sum())
            to_beat = worth[self.greedy[self.run :]].sum()
            self._search(size[order], worth[order], slack, to_beat)

    def totals(self, by_item: NDArray[Any]) -> NDArray[Any]:
        """The sum of `by_item` over each filling."""
        running = np.concatenate([[0], np.cumsum(by_item[self.greedy])])
        change = by_item[self._order[self._core]] * np.where(self._core < self.run, -1, 1)
        return np.concatenate([running, running[self.run] + self._exchanged @ change])

    def items(self, filling: int) -> IntArray:
        if filling <= len(self.greedy):
            return self.greedy[:filling]
        taken = np.arange(len(self._order)) < self.run
        taken[self._core] ^= self._exchanged[filling - len(self.greedy) - 1]
        return self._order[taken]

    def _search(self, size: IntArray, worth: FloatArray, slack: int, to_beat: float) -> None:
        # At the going rate the slack is worth `most`. Each exchange forfeits a part of that.
        rate = worth[self.run] / size[self.run]
        most, forfeit = rate * slack, np.abs(worth - rate * size)
        core = np.flatnonzero(forfeit < most - to_beat)
        if len(core) > _MAX_CORE:
            # Among equals, those near the break come from both sides of it.
            core = core[np.lexsort((np.abs(core - self.run), forfeit[core]))[:_MAX_CORE]]
        core = core[np.argsort(forfeit[core], kind="stable")]

        used, gain, members = np.zeros(1, np.int64), np.zeros(1), np.zeros(1, np.uint64)
        for bit, place in enumerate(core.tolist()):
            hopeful = rate * used - gain + forfeit[place] < most - to_beat
            if not hopeful.any():
                break
            sign = -1 if place < self.run else 1
            used = np.concatenate([used, used[hopeful] + sign * size[place]])
            gain = np.concatenate([gain, gain[hopeful] + sign * worth[place]])
            members = np.concatenate([members, members[hopeful] | np.uint64(1 << bit)])
            kept = _frontier(used, gain, slack)
            used, gain, members = used[kept], gain[kept], members[kept]
            to_beat = max(to_beat, gain[used <= slack].max(initial=0))

        useful = members[(used <= slack) & (gain > 0), None]
        self._core = core
        self._exchanged = (useful >> np.arange(len(core), dtype=np.uint64) & np.uint64(1)) == 1


def _frontier(used: IntArray, gain: FloatArray, slack: int) -> IntArray:
    """The Pareto frontier of (bytes, worth). If too long, half of it, with the best that fits."""
    order = np.argsort(used, kind="stable")
    frontier = order[np.diff(np.maximum.accumulate(gain[order]), prepend=-np.inf) > 0]
    if len(frontier) <= _MAX_FRONTIER:
        return frontier
    fitting = int(np.searchsorted(used[frontier], slack, side="right"))
    return frontier[(fitting - 1) % 2 :: 2]
