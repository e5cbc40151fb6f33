"""The `stackelberg` policy: its options, and the game played out."""

from dataclasses import dataclass, field
from typing import Literal

import msgspec
import numpy as np

from edgeproxy.plugin import (
    Duration,
    FloatArray,
    IntArray,
    Limits,
    Placement,
    Problem,
    Result,
    Size,
)
from edgeproxy_policies.checks import require_between, require_not_negative, require_positive
from edgeproxy_policies.knapsack import by_worth_per_byte, first_fit
from edgeproxy_policies.reading import by_cell, random_draws, shares_of_requests, stable_hashes
from edgeproxy_policies.stackelberg.market import Costs, Market
from edgeproxy_policies.stackelberg.pricing import best_price
from edgeproxy_policies.stackelberg.renting import EachCellAlone, SplitCache

_MEGABYTE = Size(1_000_000)
_SECOND = Duration(1)
_MOSTLY_EMPTY = 0.5


class Tier(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    top: int
    """How many of the most requested items it reaches down to."""
    price: float
    """What a viewer pays for a unit of them."""

    def __post_init__(self) -> None:
        require_not_negative(top=self.top, price=self.price)


@dataclass(frozen=True, kw_only=True)
class Stackelberg:
    """The provider charges rent for cached copies; the operator holds those that repay it."""

    cooperative: bool = True
    """Cells serve each other, as a split cache. If false, each stands alone."""
    price: float | None = None
    """A contract's rent for a unit in one cell for one term. Unset, the provider's best."""
    max_price: float | None = None
    """The most that the provider may ask."""
    strategy: Literal["profit", "max-hit-rate", "random"] = "profit"
    """How the operator fills the space that it rents. The last two are the paper's comparisons."""
    rho: float | None = None
    """The part of a split cache that every cell duplicates, from 0 to 1. Unset, the best."""
    unit: Size = _MEGABYTE
    """The size that prices and costs are for."""
    term: Duration = _SECOND
    """The time that rent and profits are for."""
    backhaul_cost: float = 1.0
    """Of a unit from the origin."""
    sibling_cost: float = 0.5
    """Of a unit from another cell."""
    delay_cost: float = 0.1
    """Of each second that a unit is delayed."""
    viewer_price: float = 0.5
    """What a viewer pays the provider for a unit."""
    viewer_tiers: list[Tier] = field(default_factory=list)
    """Other prices for the most requested items."""
    revenue_share: float = 0.45
    """The operator's part of what viewers pay for content that its cells serve."""

    def __post_init__(self) -> None:
        require_not_negative(
            price=self.price,
            max_price=self.max_price,
            backhaul_cost=self.backhaul_cost,
            sibling_cost=self.sibling_cost,
            delay_cost=self.delay_cost,
            viewer_price=self.viewer_price,
        )
        require_positive(unit=self.unit, term=self.term)
        require_between(0, 1, rho=self.rho, revenue_share=self.revenue_share)
        if self.price is not None and self.max_price is not None and self.price > self.max_price:
            raise ValueError(f"price ({self.price:g}) is above max_price ({self.max_price:g})")
        if self.rho is not None and not (self.cooperative and self.strategy == "profit"):
            raise ValueError('rho needs cooperative = true and strategy = "profit"')

    def first_limits(self) -> Limits:
        return Limits(planned_only=True, siblings=None if self.cooperative else {})

    def plan(self, problem: Problem) -> Result:
        market = self._market(problem)
        operator = (SplitCache if self.cooperative else EachCellAlone)(problem, market)
        price = best_price(operator.curves, self.max_price) if self.price is None else self.price
        rows = operator.rent_at(price)
        space = _bytes_in(rows, problem)
        if isinstance(operator, SplitCache) and self.rho is not None:
            rows = operator.rent_with_ratio(self.rho, space)
        by_strategy = {
            "profit": rows,
            "max-hit-rate": _for_most_hits(problem, space),
            "random": _at_random(problem, space),
        }
        accounts = {name: market.accounts(each, price) for name, each in by_strategy.items()}
        rows = by_strategy[self.strategy]
        report = {
            "price": price,
            **accounts[self.strategy]._asdict(),
            "operator_profit_if_max_hit_rate": accounts["max-hit-rate"].operator_profit,
            "operator_profit_if_random": accounts["random"].operator_profit,
            "rented_bytes": by_cell(problem, _bytes_in(rows, problem)),
        }
        if self.cooperative:
            report["rho"] = _duplicated_part(rows, problem)
        return Result(
            placement=Placement.from_cells(rows),
            report=report,
            limits=self.first_limits(),
            warnings=[self._advice()] if self._leaves_room(problem, rows) else [],
        )

    def _leaves_room(self, problem: Problem, rows: list[IntArray]) -> bool:
        """Whether most of the room that viewers' demand could fill stays empty."""
        wanted = problem.size[(problem.rate > 0) & (problem.size <= problem.capacity.max())].sum()
        if self.cooperative:
            could_fill = min(problem.capacity.sum(), wanted)
        else:
            could_fill = problem.capacity[shares_of_requests(problem) > 0].clip(max=wanted).sum()
        return bool(sum(_bytes_in(rows, problem)) < _MOSTLY_EMPTY * could_fill)

    def _advice(self) -> str:
        if self.price is not None:
            change = "Lower the option price"
        elif self.max_price is not None:
            change = "Lower the option max_price"
        else:
            change = "Set the option max_price, or price if you have a contract"
        return (
            "So little repays its rent that the cells stay more than half empty, and they keep "
            f"nothing else. {change}; at 0 they fill up."
        )

    def _market(self, problem: Problem) -> Market:
        def costs_at(cell: int) -> Costs:
            sibling_delay, origin_delay = problem.delays_at(cell)
            backhaul = self.backhaul_cost + self.delay_cost * origin_delay
            detour = self.sibling_cost + self.delay_cost * sibling_delay
            return Costs(backhaul, np.minimum(detour, backhaul))

        return Market(
            size=problem.size,
            unit=self.unit,
            requests=problem.rate * self.term,
            cell_share=shares_of_requests(problem),
            costs_at=costs_at,
            viewer_price=self._viewer_prices(problem),
            revenue_share=self.revenue_share,
            cooperative=self.cooperative,
        )

    def _viewer_prices(self, problem: Problem) -> FloatArray:
        prices = np.full(len(problem.keys), float(self.viewer_price))
        ranked = np.argsort(-problem.rate, kind="stable")
        for tier in sorted(self.viewer_tiers, key=lambda tier: -tier.top):
            prices[ranked[: tier.top]] = tier.price
        return prices


def _bytes_in(rows: list[IntArray], problem: Problem) -> list[int]:
    return [int(problem.size[row].sum()) for row in rows]


def _for_most_hits(problem: Problem, space: list[int]) -> list[IntArray]:
    order = by_worth_per_byte(problem.size, problem.rate)
    return [first_fit(order, problem.size, room) for room in space]


def _at_random(problem: Problem, space: list[int]) -> list[IntArray]:
    wanted = np.flatnonzero(problem.rate)
    hashes = stable_hashes(problem.keys)[wanted]
    return [
        first_fit(wanted[np.argsort(random_draws(cell, hashes))], problem.size, room)
        for cell, room in zip(problem.cells, space, strict=True)
    ]


def _duplicated_part(rows: list[IntArray], problem: Problem) -> float:
    """ρ: the bytes that every cell holds, as a part of the least that any cell does."""
    copies = np.bincount(np.concatenate(rows), minlength=len(problem.keys))
    return int(problem.size[copies == len(rows)].sum()) / (min(_bytes_in(rows, problem)) or 1)
