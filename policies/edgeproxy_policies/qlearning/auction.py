"""The double auction between a cell and the provider (Section V), and everybody's utility.

As in the paper, a transfer takes size ÷ rate, and what is paid is for one request.
"""

from typing import NamedTuple

import msgspec
import numpy as np

from edgeproxy.plugin import FloatArray, Size
from edgeproxy_policies.checks import require_between, require_not_negative, require_positive
from edgeproxy_policies.knapsack import Flags

_LARGEST_ITEM_UNITS = 5


class Deals(NamedTuple):
    """The outcome of one auction for each item."""

    provider_valuation: FloatArray
    edge_valuation: FloatArray
    provider_bid: FloatArray
    edge_bid: FloatArray
    clearing_price: FloatArray
    """The price that the cell pays, or 0 where the bids do not meet."""
    provider_cost: FloatArray
    struck: Flags


class Utilities(NamedTuple):
    provider: float
    edge: float
    viewers: float


class Guesses(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    a: float = 0.05
    """Each side takes the other to bid a + b × its valuation."""
    b: float = 0.01
    """The defaults are those of the paper's Table 2."""

    def __post_init__(self) -> None:
        require_not_negative(a=self.a, b=self.b)


class Auction(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    unit: Size | None = None
    """The size that prices are for. Unset, a fifth of the largest item, as in the paper."""
    unit_price: float = 0.5
    """What a viewer pays the cell for a unit."""
    edge_cost: float = 0.1
    """What a second of sending costs the cell."""
    edge_rate: float = 1.0
    """Units a second that the cell sends."""
    provider_rate: float = 3.0
    """Units a second that the provider sends."""
    provider_max_rate: float = 5.0
    """The most that it could."""
    provider_costs: tuple[float, float] = (0.35, 0.3)
    """The weights of time and of audience in its cost (ω). Unset, [0.35, 0.3]."""
    provider_weights: tuple[float, float, float] = (0.1, 0.2, 0.1)
    """Of rate, time and punishment in its valuation. Unset, [0.1, 0.2, 0.1]."""
    edge_weights: tuple[float, float, float] = (0.1, 0.2, 0.1)
    """Of size, audience and punishment in the cell's valuation. Unset, [0.1, 0.2, 0.1]."""
    gamma: float = 0.5
    """The weight of the cell's bid in the clearing price, from 0 to 1."""
    guesses: Guesses | None = None
    """Bid against fixed guesses, such as {} for the paper's. Unset, bid at equilibrium."""
    satisfaction: float = 1.0
    """The weight of a viewer's satisfaction against the price."""
    patience: float = 16.0
    """Seconds of transfer at which satisfaction runs out (σ)."""

    def __post_init__(self) -> None:
        require_positive(
            unit=self.unit,
            edge_rate=self.edge_rate,
            provider_rate=self.provider_rate,
            provider_max_rate=self.provider_max_rate,
            patience=self.patience,
        )
        require_not_negative(
            unit_price=self.unit_price, edge_cost=self.edge_cost, satisfaction=self.satisfaction
        )
        for name in ("provider_costs", "provider_weights", "edge_weights"):
            for weight in getattr(self, name):
                require_not_negative(**{name: weight})
        require_between(0, 1, gamma=self.gamma)
        require_between(0, self.provider_max_rate, provider_rate=self.provider_rate)

    def bytes_a_unit(self, largest_item: int) -> float:
        return self.unit or largest_item / _LARGEST_ITEM_UNITS or 1

    def hold(self, units: FloatArray, audience: FloatArray, largest: float) -> Deals:
        """Hold one auction for each item. `audience` is its part of the cell's requests."""
        ours, theirs = self.edge_rate, self.provider_rate
        seconds, crowd, price = units / theirs, np.log2(1 + audience), self.unit_price * units
        cost = self.provider_costs[0] * seconds + self.provider_costs[1] * crowd

        by_rate, by_time, by_lead = self.provider_weights
        provider = (
            cost
            + by_rate * np.log2(1 + theirs / self.provider_max_rate)
            + by_time * np.log2(1 + seconds * self.provider_max_rate / largest)
            + by_lead * (theirs - ours) * np.log2(1 + theirs / ours)
        ).clip(min=cost)
        by_size, by_crowd, by_lead = self.edge_weights
        edge = (
            price
            - by_size * np.log2(1 + units / largest)
            - by_crowd * crowd
            + by_lead * (ours - theirs) * np.log2(1 + ours / theirs)
        ).clip(max=price)

        ask, bid = self.bids(provider, edge, cost, price)
        struck = bid >= ask
        clearing = struck * (self.gamma * bid + (1 - self.gamma) * ask)
        return Deals(provider, edge, ask, bid, clearing, cost, struck)

    def bids(
        self, provider: FloatArray, edge: FloatArray, cost: FloatArray, price: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The ask and the bid (Eqs. 40 and 41), within the bounds of Problems 1 and 2."""
        gamma = self.gamma
        if self.guesses is None:
            # Eqs. 38 to 41 solved together.
            lowest_ask = ((1 - gamma) * price + (1 + gamma) * cost) / 2
            highest_bid = (gamma * lowest_ask + price) / (1 + gamma)
        else:
            lowest_ask = self.guesses.a + self.guesses.b * cost
            highest_bid = self.guesses.a + self.guesses.b * price
        ask = ((1 - gamma) * highest_bid + provider) / (2 - gamma)
        bid = (gamma * lowest_ask + edge) / (1 + gamma)
        return np.maximum(ask, cost), np.minimum(bid, price)

    def utilities(
        self, units: FloatArray, rate: FloatArray, cached: Flags, bought: Flags, deals: Deals
    ) -> Utilities:
        """Each party's utility a second (Eqs. 9, 13 and 18)."""
        # What is neither cached nor bought is served unpaid.
        price = self.unit_price * units
        seconds = units / np.where(cached, self.edge_rate, self.provider_rate)
        satisfaction = self.satisfaction * np.log2(np.maximum(self.patience - seconds, 1))
        margin = cached * (price - self.edge_cost * seconds) + bought * (
            price - deals.clearing_price
        )
        return Utilities(
            provider=float(rate @ (bought * (deals.clearing_price - deals.provider_cost))),
            edge=float(rate @ margin),
            viewers=float(rate @ (satisfaction - (cached | bought) * price)),
        )
