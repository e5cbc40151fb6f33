"""What a placement earns the provider and the operator (Eqs. 3 to 10)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from edgeproxy.plugin import FloatArray, IntArray


class Accounts(NamedTuple):
    provider_profit: float
    operator_profit: float
    rent: float
    own_share: float
    sibling_share: float


@dataclass(frozen=True, kw_only=True)
class Market:
    """Each item's costs and prices for one unit of size, and the group's requests in one term."""

    size: IntArray
    unit: int
    requests: FloatArray
    cell_share: FloatArray
    """Each cell's share of the requests: the paper's λ, divided by their sum."""
    backhaul: FloatArray
    """The cost of a fetch from the origin, its delay included."""
    detour: FloatArray
    """The cost of a fetch from a sibling, its delay included. Never more than `backhaul`."""
    viewer_price: FloatArray
    revenue_share: float
    cooperative: bool

    @property
    def shared_payment(self) -> FloatArray:
        """The operator's part of what viewers pay, if its caches answer all requests."""
        return self.requests * self.revenue_share * self.viewer_price

    @property
    def income(self) -> FloatArray:
        """What the operator gains if every request is answered by the viewer's own cell."""
        return self.requests * self.backhaul + self.shared_payment

    def accounts(self, rows: Sequence[IntArray], price: float) -> Accounts:
        own, is_held = np.zeros(len(self.size)), np.zeros(len(self.size), np.bool_)
        for share, row in zip(self.cell_share, rows, strict=True):
            own[row] += share
            is_held[row] = True
        served = np.maximum(is_held, own) if self.cooperative else own
        units = self.size / self.unit
        rent = price * sum(units[row].sum() for row in rows)
        payments = self.requests * self.viewer_price - served * self.shared_payment
        gains = served * self.income - (served - own) * self.requests * self.detour
        popularity = self.requests / (self.requests.sum() or 1)
        return Accounts(
            provider_profit=float(rent + units @ payments),
            operator_profit=float(units @ gains - rent),
            rent=float(rent),
            own_share=float(popularity @ own),
            sibling_share=float(popularity @ (served - own)),
        )
