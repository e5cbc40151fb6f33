"""A local search that recovers what rounding loses, where that matters.

The paper's guarantee needs small items. With large ones, filling by rank strands much of a cell,
so each cell in turn solves its knapsack, given what the others hold. In a small group of small
cells, where one item counts for much, a few cells at a time also start afresh.
"""

from dataclasses import dataclass, replace

import numpy as np

from edgeproxy.plugin import FloatArray, IntArray
from edgeproxy_policies.closer.holdings import Holdings, count_copies
from edgeproxy_policies.closer.model import Catalogue
from edgeproxy_policies.knapsack import ROUNDING_ERROR, Flags, best_subset

_FEW_COPIES = 100
"""Copies in the average cell above which a large group is not refined: little is stranded."""
_CHEAP_ENOUGH = 1_000_000
"""The work (copies × cells) below which a group is refined however many copies a cell has."""
_NEWCOMERS = 1000
_MAX_SWEEPS = 4
_MAX_COPIES_TO_PERTURB = 40
_PERTURBATIONS = 40


def refine(catalogue: Catalogue, holdings: Holdings, allowed: Holdings | None = None) -> None:
    """Improve `holdings` in place, with `allowed` copies alone if given. The delay only falls."""
    copies, cell_count = count_copies(holdings), len(catalogue.capacity)
    if copies.sum() >= max(_FEW_COPIES * cell_count, _CHEAP_ENOUGH / cell_count):
        return
    lacking = np.flatnonzero((copies == 0) & (catalogue.size <= catalogue.capacity.max()))
    pool = np.union1d(np.flatnonzero(copies), lacking[:_NEWCOMERS])
    if allowed is not None:
        pool = np.flatnonzero(count_copies(allowed))

    def flags(bits: Holdings) -> Flags:
        return np.unpackbits(bits[pool], axis=1, count=cell_count, bitorder="little").T.astype(bool)

    has = flags(holdings)
    first_seconds, further_seconds = catalogue.seconds_saved(pool)
    cells = _Cells(
        catalogue.capacity.tolist(),
        catalogue.size[pool],
        catalogue.rate[pool] * first_seconds,
        catalogue.rate[pool] * further_seconds,
        np.ones_like(has) if allowed is None else flags(allowed),
    )
    cells.respond(has, list(range(cell_count)))
    if allowed is None and cell_count > 1 and 0 < copies.sum() <= _MAX_COPIES_TO_PERTURB:
        has = cells.perturb(has)
    holdings[pool] = np.packbits(has.T, axis=1, bitorder="little")


@dataclass(frozen=True)
class _Cells:
    """The cells' knapsacks over a pool of items. Placements here are flags by cell and item."""

    capacity: list[int]
    size: IntArray
    first_saving: FloatArray
    further_saving: FloatArray
    allowed: Flags

    def respond(self, has: Flags, cells: list[int], sweeps: int = _MAX_SWEEPS) -> None:
        copies = has.sum(axis=0)
        for _ in range(sweeps):
            changed = False
            for cell in cells:
                copies -= has[cell]
                saving = (
                    np.where(copies, self.further_saving, self.first_saving) * self.allowed[cell]
                )
                best = best_subset(self.size, saving, self.capacity[cell])
                if saving[best].sum() > saving[has[cell]].sum() * (1 + ROUNDING_ERROR):
                    has[cell], changed = False, True
                    has[cell, best] = True
                copies += has[cell]
            if not changed:
                break

    def perturb(self, has: Flags) -> Flags:
        """Refill a few random cells at a time, since one alone cannot hand an item to another."""
        # The seed is fixed, or each period would find some new small gain and move copies for it.
        rng, cells = np.random.default_rng(0), list(range(len(has)))
        for _ in range(_PERTURBATIONS):
            trial, some = has.copy(), rng.permutation(cells)[: rng.integers(2, 5)].tolist()
            trial[some] = False
            # Large items go first, which leaves the small ones for the gaps.
            bias = (self.size + 1.0) ** rng.uniform(0, 2) * rng.lognormal(0, 0.1, len(self.size))
            biased = replace(
                self,
                first_saving=self.first_saving * bias,
                further_saving=self.further_saving * bias,
            )
            biased.respond(trial, some, sweeps=1)
            self.respond(trial, some)
            if self._saving(trial) > self._saving(has) * (1 + ROUNDING_ERROR):
                has = trial
        return has

    def _saving(self, has: Flags) -> float:
        copies = has.sum(axis=0)
        return float((copies > 0) @ self.first_saving + (copies - 1).clip(0) @ self.further_saving)
