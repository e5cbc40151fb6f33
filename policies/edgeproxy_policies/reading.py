"""Helpers with which several policies read a problem: holdings, demand by cell, key hashes."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from edgeproxy.plugin import FloatArray, IntArray, Problem

NO_ITEMS: IntArray = np.empty(0, np.int64)


def held_now(problem: Problem, cell: int) -> IntArray:
    return NO_ITEMS if problem.previous is None else problem.previous.items_of(cell)


def shares_of_requests(problem: Problem) -> FloatArray:
    """Each cell's share of the group's requests. Equal, where demand is not split by cell."""
    count, demand = len(problem.cells), problem.demand
    rates = np.array([demand.rates_of(cell).sum() if demand else 0 for cell in range(count)])
    return rates / rates.sum() if rates.any() else np.full(count, 1 / count)


def rates_at(problem: Problem, cell: int) -> tuple[IntArray, FloatArray]:
    """The items that the cell's own viewers ask for, and how often."""
    if problem.demand is None:
        return np.arange(len(problem.keys)), problem.rate / len(problem.cells)
    return problem.demand.items_of(cell), problem.demand.rates_of(cell)


def latest_rates_at(problem: Problem, cell: int) -> tuple[IntArray, FloatArray]:
    """The same in the last period alone."""
    if problem.latest_demand is None:
        return np.arange(len(problem.keys)), problem.latest_rate / len(problem.cells)
    return problem.latest_demand.items_of(cell), problem.latest_demand.rates_of(cell)


def by_cell(problem: Problem, figures: Sequence[float] | NDArray[np.number]) -> dict[str, float]:
    return {name: float(figure) for name, figure in zip(problem.cells, figures, strict=True)}


def stable_hashes(texts: Sequence[str]) -> NDArray[np.uint64]:
    """Hash each text, the same way in every process and period, unlike `hash` or an index."""
    hashes = (xxh3_64_intdigest(text.encode(errors="replace")) for text in texts)
    return np.fromiter(hashes, np.uint64, len(texts))


def random_draws(cell: str, hashes: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """A pseudo-random number for each item, independent from cell to cell.

    It is the same in every period, so that a random placement does not reshuffle the cells.
    """
    mixed = hashes ^ stable_hashes([cell])
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's.
        mixed = (mixed ^ mixed >> np.uint64(31)) * np.uint64(multiplier)
    return mixed
