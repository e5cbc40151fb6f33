"""What a placement earns the provider and the operator (Eqs. 3 to 10)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from edgeproxy.plugin import FloatArray, IntArray


class Accounts(NamedTuple):
    provider_profit: float
    operator_profit: float
    rent: float
    own_share: float
    sibling_share: float


class Costs(NamedTuple):
    """Of fetching a unit of each item, its delay included."""

    backhaul: FloatArray
    detour: FloatArray
    """From a sibling. Never more than `backhaul`."""


@dataclass(frozen=True, kw_only=True)
class Market:
    """Each item's costs and prices for one unit of size, and the group's requests in one term."""

    size: IntArray
    unit: int
    requests: FloatArray
    cell_share: FloatArray
    """Each cell's share of the requests: the paper's λ, divided by their sum."""
    costs_at: Callable[[int], Costs]
    """A cell's own, as in Eqs. 3 and 5. A table of all cells' would take too much memory."""
    viewer_price: FloatArray
    revenue_share: float
    cooperative: bool

    @cached_property
    def shared_payment(self) -> FloatArray:
        """The operator's part of what viewers pay, if its caches answer all requests."""
        return self.requests * self.revenue_share * self.viewer_price

    @cached_property
    def mean_costs(self) -> Costs:
        """The costs over all requests, to which each cell adds by its share."""
        backhaul, detour = np.zeros((2, len(self.size)))
        for cell, share in enumerate(self.cell_share):
            costs = self.costs_at(cell)
            backhaul += share * costs.backhaul
            detour += share * costs.detour
        return Costs(backhaul, detour)

    def income(self, costs: Costs) -> FloatArray:
        """What the operator gains if every request is answered by the viewer's own cell."""
        return self.requests * costs.backhaul + self.shared_payment

    def accounts(self, rows: Sequence[IntArray], price: float) -> Accounts:
        own, is_held = np.zeros(len(self.size)), np.zeros(len(self.size), np.bool_)
        saved = np.zeros(len(self.size))
        for cell, (share, row) in enumerate(zip(self.cell_share, rows, strict=True)):
            costs = self.costs_at(cell)
            saved[row] += share * (costs.detour if self.cooperative else costs.backhaul)[row]
            own[row] += share
            is_held[row] = True
        if self.cooperative:
            saved += is_held * (self.mean_costs.backhaul - self.mean_costs.detour)
        served = np.maximum(is_held, own) if self.cooperative else own
        units = self.size / self.unit
        rent = price * sum(units[row].sum() for row in rows)
        payments = self.requests * self.viewer_price - served * self.shared_payment
        gains = self.requests * saved + served * self.shared_payment
        popularity = self.requests / (self.requests.sum() or 1)
        return Accounts(
            provider_profit=float(rent + units @ payments),
            operator_profit=float(units @ gains - rent),
            rent=float(rent),
            own_share=float(popularity @ own),
            sibling_share=float(popularity @ (served - own)),
        )
