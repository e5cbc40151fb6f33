"""The `qlearning` policy: learn from the period, replace by the table, settle the accounts."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from edgeproxy.plugin import IntArray, Limits, Placement, Problem, Result
from edgeproxy_policies.checks import require_between, require_positive
from edgeproxy_policies.knapsack import best_subset
from edgeproxy_policies.qlearning.accounts import settle
from edgeproxy_policies.qlearning.auction import Auction
from edgeproxy_policies.qlearning.table import QTable
from edgeproxy_policies.reading import held_now, latest_rates_at, stable_hashes

_GROUP = ""
"""The name of the table for all cells' requests. A cell's own is named `cell NAME`."""
_MAX_SWEEPS = 8
_LEAST_GAIN = 1e-5
"""The least relative gain worth a replacement: above the rounding of the tables' 32-bit values."""


@dataclass(frozen=True, kw_only=True)
class QLearning:
    """Each cell learns over the periods what is worth holding, and buys its misses at auction."""

    learning_rate: float = 0.7
    """The weight of the latest period in Eq. 2, above 0 and at most 1."""
    discount: float = 0.8
    """The weight of future hits, from 0 to 0.999. Higher remembers longer."""
    sharing: bool = True
    """Cells serve each other, and count those hits too. If false, each stands alone."""
    table_rows: int = 100_000
    """The most items that each cell's table remembers."""
    auction: Auction = field(default_factory=Auction)
    """The terms between viewers, cells and the provider. They change the accounts only."""

    def __post_init__(self) -> None:
        require_positive(learning_rate=self.learning_rate, table_rows=self.table_rows)
        require_between(0, 1, learning_rate=self.learning_rate)
        require_between(0, 0.999, discount=self.discount)

    def first_limits(self) -> Limits:
        return Limits(siblings=None if self.sharing else {})

    def plan(self, problem: Problem) -> Result:
        hashes = stable_hashes(problem.keys)
        tables = self._learn(problem, hashes)
        rows = self._replace(problem, hashes, list(tables.values()))
        past = problem.state.get("periods", np.array(0))
        periods = 1 + (int(past.sum()) if past.dtype == np.int64 else 0)
        state = {"periods": np.array(periods)}
        for name, table in tables.items():
            state |= table.cut_to(self.table_rows).saved(name)
        newcomers = (np.setdiff1d(row, held_now(problem, cell)) for cell, row in enumerate(rows))
        return Result(
            placement=Placement.from_cells(rows),
            report={
                "iterations": periods,
                "table_rows": sum(
                    min(len(each.hashes), self.table_rows) for each in tables.values()
                ),
                "replacements": sum(map(len, newcomers)),
                **settle(problem, rows, self.auction, sharing=self.sharing),
            },
            state=state,
            limits=self.first_limits(),
        )

    def _learn(self, problem: Problem, hashes: NDArray[np.uint64]) -> dict[str, QTable]:
        """Update each cell's table, and last the group's, with this period's requests.

        Eq. 2 smooths them, so they must not have been smoothed already.
        """
        hits = {
            f"cell {name}": latest_rates_at(problem, cell)
            for cell, name in enumerate(problem.cells)
        }
        hits[_GROUP] = np.arange(len(hashes)), problem.latest_rate
        return {
            name: QTable.load(problem.state, name).updated(
                hashes[items], rates, self.learning_rate, self.discount
            )
            for name, (items, rates) in hits.items()
        }

    def _replace(
        self, problem: Problem, hashes: NDArray[np.uint64], tables: list[QTable]
    ) -> list[IntArray]:
        """Cells in turn take the replacement with the highest Q-value, until none is above 0.

        Eq. 4 counts hits at the cell and at the provider. The group's only copy has them all.
        """
        # Look-ups are several times faster with both sides in order.
        order = np.argsort(hashes)
        hashes, size, place_of = hashes[order], problem.size[order], np.argsort(order)
        in_group = tables[-1].values_of(hashes)
        rows = [place_of[held_now(problem, cell)] for cell in range(len(problem.cells))]
        copies = np.bincount(np.concatenate(rows), minlength=len(hashes))
        for _ in range(_MAX_SWEEPS if self.sharing else 1):
            changed = False
            for cell, room in enumerate(problem.capacity.tolist()):
                held = rows[cell]
                copies[held] -= 1
                worth = tables[cell].values_of(hashes)
                if self.sharing:
                    worth = np.where(copies, worth, np.maximum(worth, in_group))
                kept = held[best_subset(size[held], worth[held], room)]
                best = best_subset(size, worth, room)
                improves = worth[best].sum() > worth[kept].sum() * (1 + _LEAST_GAIN)
                rows[cell] = best if improves else kept
                copies[rows[cell]] += 1
                changed |= improves or len(kept) < len(held)
            if not changed:
                break
        return [order[row] for row in rows]
