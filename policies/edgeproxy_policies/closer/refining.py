"""Recovers some of what rounding loses when items are large next to a cell.

The paper's guarantee needs small items. With large ones, filling by rank strands much of a cell,
so each cell in turn solves a small knapsack over its weakest copies and the best that it lacks.
"""

import numpy as np

from edgeproxy.plugin import FloatArray, IntArray, Problem
from edgeproxy_policies.closer.holdings import Holdings, count_copies
from edgeproxy_policies.closer.model import ROUNDING_ERROR, Offers

_FINE_ENOUGH = 100
"""Copies in the average cell from which stranded room, under one item a cell, no longer matters."""
_CANDIDATES = 16
"""How many copies a cell reconsiders, and how many newcomers compete with them."""
_MAX_SWEEPS = 4
_MAX_FRONTIER = 1024


def refine(problem: Problem, offers: Offers, holdings: Holdings) -> None:
    """Improve `holdings` in place. Every change lowers the mean delay."""
    all_copies = count_copies(holdings)
    enough = _FINE_ENOUGH * len(problem.cells)
    if all_copies.sum() >= enough:
        return
    pool = np.union1d(np.flatnonzero(all_copies), offers.ranked[: 4 * enough] >> 1)
    size, copies = problem.size[pool], all_copies[pool]
    first_saving, further_saving = offers.first_saving[pool], offers.further_saving[pool]

    for _ in range(_MAX_SWEEPS):
        changed = False
        for cell, capacity in enumerate(problem.capacity):
            column, bit = holdings[:, cell >> 3], 1 << (cell & 7)
            has = column[pool] & bit != 0
            saving = np.where(copies > has, further_saving, first_saving)
            dropped, added = _exchange(size, saving, np.flatnonzero(has), int(capacity))
            if saving[added].sum() > saving[dropped].sum() * (1 + ROUNDING_ERROR):
                column[pool[dropped]] ^= bit
                column[pool[added]] ^= bit
                copies[dropped] -= 1
                copies[added] += 1
                changed = True
        if not changed:
            break


def _exchange(
    size: IntArray, saving: FloatArray, held: IntArray, capacity: int
) -> tuple[IntArray, IntArray]:
    """One cell's weakest copies, and what best fills their room (perhaps some of them again)."""
    density = saving / np.maximum(size, 0.5)
    weakest = held[np.argsort(density[held], kind="stable")[:_CANDIDATES]]
    room = capacity - int(size[held].sum() - size[weakest].sum())
    is_newcomer = (size <= room) & (saving > 0)
    is_newcomer[held] = False
    newcomers = np.flatnonzero(is_newcomer)
    strongest = newcomers[np.argsort(-density[newcomers], kind="stable")[:_CANDIDATES]]
    candidates = np.concatenate([weakest, strongest])
    return weakest, candidates[_knapsack(size[candidates], saving[candidates], room)]


def _knapsack(size: IntArray, saving: FloatArray, room: int) -> IntArray:
    """Positions of the best subset that fits, found on the frontier of (bytes, saving) pairs."""
    used, saved, members = np.zeros(1, np.int64), np.zeros(1), np.zeros(1, np.int64)
    for position in range(len(size)):
        fitting = np.searchsorted(used, room - size[position], side="right")
        used = np.concatenate([used, used[:fitting] + size[position]])
        saved = np.concatenate([saved, saved[:fitting] + saving[position]])
        members = np.concatenate([members, members[:fitting] | (1 << position)])
        order = np.argsort(used, kind="stable")
        frontier = order[np.diff(np.maximum.accumulate(saved[order]), prepend=-1) > 0]
        if len(frontier) > _MAX_FRONTIER:
            # Items of equal density double the frontier at every step; thinning bounds the time.
            frontier = frontier[(len(frontier) - 1) % 2 :: 2]
        used, saved, members = used[frontier], saved[frontier], members[frontier]
    return np.flatnonzero(members[-1] >> np.arange(len(size)) & 1)
