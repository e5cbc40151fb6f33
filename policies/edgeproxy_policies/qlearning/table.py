"""The Q-table, with a row for each item instead of each of the 2^Q states of a cache.

Eq. 3's reward for a replacement is the hits of what comes in less those of what goes out, so its
value is Q(in) − Q(out), and Eq. 2 can be applied to each item by itself. A cell counts requests
whether it holds the item or not, so every row learns in every period, with no need to explore.

Each period, a value Q becomes (1 − λ)·Q + λ·(hits + υ·Q). The hits are the last period's alone, so
`smoothing` does not smooth them again. The group's only copy of an item counts the group's hits,
and a further copy the cell's own.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from edgeproxy.plugin import FloatArray, State

_FORGOTTEN_BELOW = 0.001
"""The value below which a row is dropped, as a part of what the least requested item earns."""


@dataclass(frozen=True)
class QTable:
    hashes: NDArray[np.uint64]  # Of the items' keys, in rising order.
    values: NDArray[np.float32]
    """The discounted hits a second that holding each item earns."""

    @classmethod
    def load(cls, state: State, name: str) -> Self:
        """Read a table from the state. Empty if it is missing, or something else has its name."""
        hashes, values = (state.get(f"{part}:{name}", np.empty(0)) for part in ("hashes", "values"))
        is_table = hashes.dtype == np.uint64 and values.dtype == np.float32 and hashes.ndim == 1
        if is_table and hashes.shape == values.shape and np.isfinite(values).all():
            return cls(hashes, values)
        return cls(np.empty(0, np.uint64), np.empty(0, np.float32))

    def saved(self, name: str) -> State:
        return {f"hashes:{name}": self.hashes, f"values:{name}": self.values}

    def updated(
        self, hashes: NDArray[np.uint64], hits: FloatArray, learning_rate: float, discount: float
    ) -> "QTable":
        """The table after one period's update (Eq. 2). An item that nobody asked for earns 0."""
        all_hashes, rows = np.unique(np.concatenate([self.hashes, hashes]), return_inverse=True)
        old = np.bincount(rows[: len(self.hashes)], self.values, len(all_hashes))
        reward = np.bincount(rows[len(self.hashes) :], hits, len(all_hashes))
        # Holding on is the best next action, since letting go earns nothing.
        new = (1 - learning_rate) * old + learning_rate * (reward + discount * old)
        least = hits[hits > 0].min() if hits.any() else 0
        kept = new > _FORGOTTEN_BELOW * learning_rate * least
        return QTable(all_hashes[kept], new[kept].astype(np.float32))

    def cut_to(self, rows: int) -> "QTable":
        kept = np.sort(np.argsort(-self.values, kind="stable")[:rows])
        return QTable(self.hashes[kept], self.values[kept])

    def values_of(self, hashes: NDArray[np.uint64]) -> FloatArray:
        if not len(self.hashes):
            return np.zeros(len(hashes))
        rows = np.searchsorted(self.hashes, hashes).clip(max=len(self.hashes) - 1)
        return np.where(self.hashes[rows] == hashes, self.values[rows], 0).astype(np.float64)
