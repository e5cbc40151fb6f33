"""The `kelly` policy: its options, the sale of the cache, and the filling of each share."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from edgeproxy.plugin import (
    Control,
    ControlValues,
    FloatArray,
    LimitingPolicy,
    Limits,
    Placement,
    Policy,
    Problem,
    Quota,
    Result,
    State,
    Tenant,
)
from edgeproxy_policies.checks import require_between, require_not_negative, require_positive
from edgeproxy_policies.kelly.costs import Costs
from edgeproxy_policies.kelly.game import Bidder, Game, Outcome
from edgeproxy_policies.kelly.placing import part_of, random_placement
from edgeproxy_policies.kelly.tenants import Classes, Terms

_EVERYTHING = "all"  # The name of the one tenant, where none is configured.
_GUARANTEED = 0.5
"""The part of an equal share that a tenant keeps by default, when the cache is sold to fill it."""
_UNSEEN_WORTH = 0.1
"""Requests per byte of content yet to be asked for, as a part of the least wanted class's."""


@dataclass(frozen=True, kw_only=True)
class Kelly:
    """Content providers bid for shares of the cache, which the cells enforce as quotas."""

    tenants: dict[str, str | Terms] = field(default_factory=dict)
    """By name: a path prefix, a host, or a table. An item is the first matching tenant's."""
    price: float | Literal["fill", "revenue"] = "fill"
    """Of a unit of bid, in missed requests a second; or the price that sells all but
    `reserve_share`; or the one that earns the operator most."""
    reserve: float = 2.0
    """The operator's own bid. Its share holds the content of no tenant."""
    reserve_share: float = 0.05
    """The part of the cache that the operator keeps, where the price is "fill"."""
    solver: Literal["bisection", "best-response"] = "bisection"
    """How the Nash equilibrium is found."""
    cells_in_reach: float | None = None
    """How many cells can serve a viewer, on average. Unset, all of the group."""
    within: Policy | None = None
    """The policy that fills each share, by name or as a table with its options. Unset, the
    paper's: at random within each class."""

    def __post_init__(self) -> None:
        if not isinstance(self.price, str):
            require_not_negative(price=self.price)
        require_positive(reserve=self.reserve)
        require_between(0.001, 0.999, reserve_share=self.reserve_share)
        require_between(0.001, 500, cells_in_reach=self.cells_in_reach)
        for name, terms in self._terms.items():
            terms.class_prefixes(name)
            if terms.min_bid and self.price == "revenue":
                raise ValueError(f'tenant {name!r}: with min_bid, no price earns most "revenue"')
        self.first_limits()

    def first_limits(self) -> Limits:
        """Equal shares, as far as the bounds on bids allow."""
        equal = self._bids_to_fill / len(self._terms)
        bids = [np.clip(equal, each.min_bid or 0, each.max_bid) for each in self._terms.values()]
        inner = self.within.first_limits() if isinstance(self.within, LimitingPolicy) else Limits()
        return self._limits(self._shares(np.array(bids)), inner)

    def controls(self) -> list[Control]:
        """Each named tenant's bid."""
        return [
            Control(name="bid", of=name, least=terms.min_bid or 0, most=terms.max_bid)
            for name, terms in self._terms.items()
            if self.tenants
        ]

    def plan(self, problem: Problem) -> Result:
        return self.plan_with(problem, {})

    def plan_with(self, problem: Problem, values: ControlValues, /) -> Result:
        names, owners = [*self._terms, ""], problem.owners(self._tenants)
        members = [np.flatnonzero(owners == place) for place in range(len(names))]
        parts = [part_of(problem, items) for items in members]
        terms = [*self._terms.values(), Terms()]
        classes = [Classes.sort(*each) for each in zip(parts, names, terms, strict=True)]
        costs = self._costs(problem, classes, terms)
        game = Game(list(map(self._bidder, costs, self._terms.values())), self.reserve)
        outcome = self._equilibrium(game, values.get("bid", {}), problem.seed)
        shares = self._shares(outcome.bids)

        sold = Limits(quotas=self._quotas(shares))
        rooms = np.array([sold.split(capacity) for capacity in problem.capacity.tolist()]).T
        results = [
            self._fill(part.replaced(state=_state_of(problem.state, name)), *rest)
            for name, part, *rest in zip(
                names, parts, classes, costs, [*shares, 1 - shares.sum()], rooms, strict=True
            )
        ]
        rows = [
            np.concatenate(
                [
                    items[each.placement.items_of(cell)]
                    for items, each in zip(members, results, strict=True)
                ]
            )
            for cell in range(len(problem.cells))
        ]
        return Result(
            placement=Placement.from_cells(rows),
            report=self._report(game, outcome, results),
            state={
                f"{name}\n{key}": array
                for name, each in zip(names, results, strict=True)
                for key, array in each.state.items()
            },
            limits=self._limits(shares, results[0].limits),
            warnings=list(dict.fromkeys(text for each in results for text in each.warnings)),
        )

    @cached_property
    def _terms(self) -> dict[str, Terms]:
        return {name: Terms.of(each) for name, each in self.tenants.items()} or {
            _EVERYTHING: Terms()
        }

    @cached_property
    def _tenants(self) -> list[Tenant]:
        return [terms.tenant(name) for name, terms in self._terms.items()]

    @property
    def _bids_to_fill(self) -> float:
        return self.reserve / self.reserve_share - self.reserve

    def _costs(self, problem: Problem, classes: list[Classes], terms: list[Terms]) -> list[Costs]:
        cell = max(problem.capacity.mean(), 1)
        per_byte = (each.demand[-1] / each.size[-1] for each in classes if len(each.size))
        least = min(per_byte, default=1 / cell)
        costs = []
        for each, own in zip(classes, terms, strict=True):
            demand, size = each.demand, each.size / cell
            if self.price == "fill":
                # Or a quota would never be larger than the content that has been seen so far.
                demand, size = np.append(demand, _UNSEEN_WORTH * least * cell), np.append(size, 1)
            weights = demand if own.split == "popularity" else np.ones_like(demand)
            split = weights / weights.sum() if own.optimiser == "rate" else None
            in_reach = self.cells_in_reach or len(problem.cells)
            costs.append(Costs(demand=demand, size=size, in_reach=in_reach, fixed_split=split))
        return costs

    def _bidder(self, costs: Costs, terms: Terms) -> Bidder:
        usual = _GUARANTEED * self._bids_to_fill / len(self._terms) if self.price == "fill" else 0
        return Bidder(
            costs=costs,
            min_bid=min(usual, terms.max_bid) if terms.min_bid is None else terms.min_bid,
            max_bid=terms.max_bid,
            price_factor=terms.price_factor,
        )

    def _equilibrium(self, free: Game, bids: Mapping[str, float], seed: int) -> Outcome:
        """The equilibrium among the tenants whose bids are not set, given those that are."""
        bidders = [
            replace(each, min_bid=bids[name], max_bid=bids[name]) if name in bids else each
            for name, each in zip(self._terms, free.bidders, strict=True)
        ]
        game = replace(free, bidders=bidders)
        if not isinstance(self.price, str):
            outcome = game.by_bisection(self.price)
        elif self.price == "fill" and any(each.min_bid < each.max_bid for each in bidders):
            outcome = game.selling(self._bids_to_fill)
        else:
            # A set bid does not answer to the price, so it cannot be what decides it.
            is_fill = self.price == "fill"
            outcome = free.selling(self._bids_to_fill) if is_fill else free.for_most_revenue()
            if bids:
                outcome = game.by_bisection(outcome.price)
        if self.solver == "bisection":
            return outcome
        return game.by_best_responses(outcome.price, np.zeros(len(game.bidders)), seed)

    def _shares(self, bids: FloatArray) -> FloatArray:
        """Each tenant's share of the cache, in proportion to its bid (Eq. 3)."""
        shares: FloatArray = bids / (bids.sum() + self.reserve)
        return shares

    def _quotas(self, shares: FloatArray) -> list[Quota]:
        pairs = zip(self._tenants, shares, strict=True)
        return [Quota(tenant=tenant, share=share) for tenant, share in pairs]

    def _limits(self, shares: FloatArray, inner: Limits) -> Limits:
        if inner.quotas:
            raise ValueError("within: that policy sets quotas of its own")
        # A lone tenant that nobody named has no rival to be kept from.
        return replace(inner, quotas=self._quotas(shares) if self.tenants else ())

    def _fill(
        self, part: Problem, classes: Classes, costs: Costs, share: float, rooms: Any
    ) -> Result:
        if self.within is not None:
            return self.within.plan(part.replaced(capacity=rooms))
        rows = random_placement(part, classes, costs.allocation(share), rooms.tolist())
        return Result(placement=Placement.from_cells(rows))

    def _report(self, game: Game, outcome: Outcome, results: list[Result]) -> dict[str, Any]:
        shares = self._shares(outcome.bids)
        by_tenant: dict[str, dict[str, float]] = defaultdict(dict)
        for name, bidder, bid, share, result in zip(
            self._terms, game.bidders, outcome.bids, shares, results, strict=False
        ):
            by_tenant["bid"][name], by_tenant["share"][name] = bid, share
            by_tenant["payment"][name] = outcome.price * bidder.price_factor * bid
            by_tenant["missed_rate"][name] = bidder.costs.missed(share)
            for figure, value in result.report.items():
                if isinstance(value, float):
                    by_tenant[f"within_{figure}"][name] = value
        return {
            "price": outcome.price,
            "revenue": float(game.revenue(outcome.price, outcome.bids)),
            "reserve_share": 1 - shares.sum(),
            "iterations": outcome.iterations,
            "converged": outcome.converged,
            **by_tenant,
        }


def _state_of(state: State, tenant: str) -> State:
    prefix = f"{tenant}\n"
    return {key.removeprefix(prefix): each for key, each in state.items() if key.startswith(prefix)}
