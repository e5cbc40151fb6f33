"""A tenant's missed requests as a function of its share (Sections IV and V).

Space is in parts of one cell. A class of n such parts that is given y of them has each item in a
cell with probability y / n, at most 1, and a viewer misses it with exp(−cells in reach × y / n).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from edgeproxy.plugin import FloatArray


@dataclass(frozen=True, kw_only=True)
class Costs:
    demand: FloatArray
    """The weighted demand for each class: the paper's g. Above 0, as is `size`."""
    size: FloatArray
    in_reach: float
    fixed_split: FloatArray | None = None
    """A caching rate optimiser's split by class, u. A simultaneous one has none: it waterfills."""

    def allocation(self, share: float) -> FloatArray:
        """The space that each class gets."""
        if self.fixed_split is not None:
            return np.minimum(share * self.fixed_split, self.size)
        if not len(self.size):
            return self.size
        return self._space_at(np.interp(share, *self._levels))

    def missed(self, share: float) -> float:
        return float(self.demand @ np.exp(-self.in_reach * self.allocation(share) / self.size))

    def marginal(self, share: FloatArray) -> FloatArray:
        """How fast misses fall as the share grows. It never rises, as the cost is convex."""
        if not len(self.size):
            return np.zeros_like(share)
        if self.fixed_split is None:
            return np.exp(np.interp(share, *self._levels, right=-np.inf))
        held = share[..., None] * self.fixed_split / self.size
        slopes: FloatArray = np.exp(self._first_level - self.in_reach * held) * (held < 1)
        return slopes @ self.fixed_split

    @cached_property
    def _first_level(self) -> FloatArray:
        """The logarithm of what each class's first byte saves."""
        return np.log(self.demand) + np.log(self.in_reach / self.size)

    def _space_at(self, level: FloatArray | float) -> FloatArray:
        depth = self._first_level - np.expand_dims(level, -1)
        space: FloatArray = self.size * (depth / self.in_reach).clip(0, 1)
        return space

    @cached_property
    def _levels(self) -> tuple[FloatArray, FloatArray]:
        """The shares at which a class starts or ends filling, and the water level there (Eq. 8)."""
        levels = np.sort(np.concatenate([self._first_level, self._first_level - self.in_reach]))
        return self._space_at(levels[::-1]).sum(axis=1), levels[::-1]
