"""A placement as one bit for each item and cell, so that kernels can look a copy up at once."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from edgeproxy.plugin import IntArray, Placement, Problem
from edgeproxy_policies.closer.model import Catalogue

Holdings: TypeAlias = NDArray[np.uint8]
"""A bit matrix: `holdings[item, cell >> 3]` has bit `cell & 7` set where the cell has the item."""


def no_holdings(catalogue: Catalogue) -> Holdings:
    return np.zeros((len(catalogue.size), (len(catalogue.capacity) + 7) // 8), np.uint8)


def previous_holdings(problem: Problem, catalogue: Catalogue) -> Holdings:
    holdings = no_holdings(catalogue)
    if problem.previous is not None:
        for cell in range(len(problem.cells)):
            holdings[:, cell >> 3][problem.previous.items_of(cell)] |= 1 << (cell & 7)
    return holdings.take(catalogue.items, axis=0)


def count_copies(holdings: Holdings) -> IntArray:
    words = holdings.view(np.uint64) if holdings.shape[1] % 8 == 0 else holdings
    copies = np.zeros(len(holdings), np.int64)
    for some_cells in np.bitwise_count(words).T:
        copies += some_cells
    return copies


def to_placement(holdings: Holdings, catalogue: Catalogue) -> Placement:
    rows = []
    for cell in range(len(catalogue.capacity)):
        if cell & 7 == 0:
            in_these_eight = np.flatnonzero(holdings[:, cell >> 3])
            items, bits = catalogue.items[in_these_eight], holdings[in_these_eight, cell >> 3]
        rows.append(items[bits & (1 << (cell & 7)) != 0])
    return Placement.from_cells(rows)
