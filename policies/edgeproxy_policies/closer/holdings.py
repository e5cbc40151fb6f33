"""A placement as one bit for each item and cell, so that kernels can look a copy up at once."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from edgeproxy.plugin import IntArray, Placement, Problem

Holdings: TypeAlias = NDArray[np.uint8]
"""`holdings[item, cell >> 3]` has bit `cell & 7` set where the cell has the item."""


def no_holdings(problem: Problem) -> Holdings:
    return np.zeros((len(problem.keys), (len(problem.cells) + 7) // 8), np.uint8)


def previous_holdings(problem: Problem) -> Holdings:
    holdings = no_holdings(problem)
    if problem.previous is not None:
        for cell in range(len(problem.cells)):
            holdings[:, cell >> 3][problem.previous.items_of(cell)] |= 1 << (cell & 7)
    return holdings


def count_copies(holdings: Holdings) -> IntArray:
    copies = np.zeros(len(holdings), np.int64)
    for eight_cells in np.bitwise_count(holdings).T:
        copies += eight_cells
    return copies


def to_placement(holdings: Holdings, cell_count: int, order: IntArray) -> Placement:
    """Each cell's items, in the order that they have in `order`."""
    by_cell = np.ascontiguousarray(holdings[order].T)
    return Placement.from_cells(
        [order[by_cell[cell >> 3] & (1 << (cell & 7)) != 0] for cell in range(cell_count)]
    )
