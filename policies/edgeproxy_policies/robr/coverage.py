"""Regions, whose viewers all reach the same cells: by neighbours, or by discs in the plane."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Self

import numpy as np

from edgeproxy.plugin import FloatArray, IntArray
from edgeproxy_policies.knapsack import Flags

_NEGLIGIBLE = 1e-9
"""A region with less than this part of the smallest disc's area is a rounding error."""


def overlaps(discs: FloatArray) -> Flags:
    """For each pair of different discs, whether they have an area in common."""
    x, y, radius = discs.T
    pairs: Flags = np.hypot(x[:, None] - x, y[:, None] - y) < radius[:, None] + radius
    np.fill_diagonal(pairs, False)
    return pairs


@dataclass(frozen=True)
class Coverage:
    covers: Flags
    """Whether a cell covers a region, by region and cell. Only regions that exist are listed."""
    area: FloatArray
    """Each region's part of all that is covered: the paper's p."""
    region_of_cell: IntArray | None = None
    """Where all of each cell's viewers are. None if they are anywhere in its disc."""

    @classmethod
    def all_overlapping(cls, cell_count: int) -> Self:
        return cls(np.ones((1, cell_count), np.bool_), np.ones(1))

    @classmethod
    def of_neighbours(cls, discs: FloatArray) -> Self:
        """The reach of live cells: all of a cell's viewers get what it or a neighbour holds."""
        reach = overlaps(discs) | np.eye(len(discs), dtype=np.bool_)
        covers, region, cells = np.unique(reach, axis=0, return_inverse=True, return_counts=True)
        return cls(covers, cells / len(discs), region.ravel())

    @classmethod
    def of_discs(cls, discs: FloatArray) -> Self:
        """Find the regions that the discs make, and their areas by Green's theorem."""
        distinct, disc_of_cell = np.unique(discs, axis=0, return_inverse=True)
        distinct[:, :2] -= distinct[:, :2].mean(axis=0)
        areas: dict[bytes, float] = defaultdict(float)
        # An arc adds to the region inside it what it takes from the one outside.
        for disc in range(len(distinct)):
            for within, swept in zip(*_arcs(distinct, disc), strict=True):
                areas[within.tobytes()] -= swept
                within[disc] = True
                areas[within.tobytes()] += swept
        least = _NEGLIGIBLE * np.pi * discs[:, 2].min() ** 2
        real = {key: area for key, area in areas.items() if area > least and any(key)}
        covers = np.frombuffer(b"".join(real), np.bool_).reshape(len(real), -1)
        area = np.array(list(real.values()))
        return cls(covers[:, disc_of_cell.ravel()], area / area.sum())

    def viewers(self) -> FloatArray:
        """The part of a cell's viewers in each region, by cell and region."""
        if self.region_of_cell is not None:
            return np.eye(len(self.area))[self.region_of_cell]
        # The cells that cover a region share its viewers evenly.
        spread = self.covers.T * self.area / self.covers.sum(axis=1)
        parts: FloatArray = spread / spread.sum(axis=1, keepdims=True)
        return parts

    def regions_of(self, cell: int) -> IntArray:
        return np.flatnonzero(self.covers[:, cell])

    def neighbours_of(self, cell: int) -> IntArray:
        """The other cells that serve any of its regions. What they hold decides what it should."""
        others = np.flatnonzero(self.covers[self.covers[:, cell]].any(axis=0))
        return np.setdiff1d(others, [cell])


def _arcs(discs: FloatArray, disc: int) -> tuple[Flags, FloatArray]:
    """For each arc between crossings: the other discs that it lies in, and ½∮(x dy − y dx)."""
    x, y, radius = discs[disc]
    east, north, radii = discs[:, 0] - x, discs[:, 1] - y, discs[:, 2]
    distance, bearing = np.hypot(east, north), np.arctan2(north, east)
    with np.errstate(divide="ignore", invalid="ignore"):
        cosine = (distance**2 + radius**2 - radii**2) / (2 * distance * radius)
    cosine[disc] = 1
    crosses, half = np.abs(cosine) < 1, np.arccos(cosine.clip(-1, 1))
    crossings = np.concatenate([(bearing - half)[crosses], (bearing + half)[crosses]])
    angles = np.unique(np.concatenate([[0, 2 * np.pi], crossings % (2 * np.pi)]))
    middles = (angles[:-1] + angles[1:]) / 2
    within = (cosine <= -1) | (crosses & (np.cos(middles[:, None] - bearing) > cosine))
    swept = np.diff(radius * angles + x * np.sin(angles) - y * np.cos(angles)) * radius / 2
    return within, swept
