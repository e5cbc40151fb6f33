"""The contract that every placement policy keeps, as tests that its author can inherit.

    class TestMyPolicy(PolicyContract):
        def policy(self):
            return MyPolicy()

pytest collects such a class. `check_plan` holds a policy to the same on one's own problem,
and `check_keeper` tries its admission and eviction.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from edgeproxy.placement.capabilities import InvalidPlacement, first_limits
from edgeproxy.placement.eviction_by_keeper import KeeperEviction
from edgeproxy.placement.planner import checked_result
from edgeproxy.plugin import (
    CellDemand,
    KeepingPolicy,
    Placement,
    Policy,
    Problem,
    Result,
    Segment,
    Site,
)

__all__ = ["PolicyContract", "check_keeper", "check_plan", "sample_problem"]


def sample_problem(seed: int = 0, cells: int = 4, items: int = 200) -> Problem:
    """A random problem: unequal cells `cell-0`, `cell-1`..., own demand for each, mixed sizes."""
    rng = np.random.default_rng(seed)
    size = rng.integers(10_000, 1_000_000, items)
    popularity = rng.permutation(np.arange(1.0, items + 1) ** -rng.uniform(0.5, 1.2))
    rates = rng.poisson(200 * rng.uniform(0.2, 1, (cells, 1)) * popularity) / 30
    return Problem(
        cells=[f"cell-{cell}" for cell in range(cells)],
        capacity=(rng.uniform(0.03, 0.15, cells) * size.sum()).astype(np.int64),
        keys=[
            f"/{'abc'[item % 3]}/film-{item // 12}/{item // 3 % 4 + 1}.m4s" for item in range(items)
        ],
        size=size,
        rate=rates.sum(axis=0),
        sibling_delay=0.05,
        origin_delay=rng.uniform(1, 5, items),
        demand=CellDemand.from_cells([(np.flatnonzero(row), row[row > 0]) for row in rates]),
        seed=seed,
    )


def check_plan(make_policy: Callable[[], Policy], problem: Problem) -> Result:
    """Raise AssertionError unless the plan fits, can be repeated and leaves the problem alone."""
    before = _contents(problem)
    used = make_policy()
    try:
        first_limits(used)
        result, *repeats = (checked_result(each, problem) for each in (used, used, make_policy()))
    except InvalidPlacement as error:
        raise AssertionError(f"the plan is not valid: {error}") from None
    if _contents(problem) != before:
        raise AssertionError("the policy changed its problem")
    if any(_contents(repeat) != _contents(result) for repeat in repeats):
        raise AssertionError("the same problem and seed gave different results")
    return result


def check_keeper(policy: KeepingPolicy, seed: int = 0, requests: int = 5000) -> None:
    """Put a keeper through requests, segments, purges, plans and prefetches, twice.

    Raises as the keeper does, or AssertionError if it decides otherwise the second time.
    """
    if _exercise(policy, seed, requests) != _exercise(policy, seed, requests):
        raise AssertionError("the same requests gave different decisions")


def _exercise(policy: KeepingPolicy, seed: int, requests: int) -> list[list[int] | None]:
    def fail(error: Exception) -> None:
        raise error

    rng, site = np.random.default_rng(seed), Site(capacity=10_000, history_items=50)
    sizes = rng.choice([0, 1, 50, 200, 900, 10_000], 1000, p=[0.02, 0.1, 0.5, 0.3, 0.07, 0.01])
    eviction, decisions = KeeperEviction(site.capacity, policy.keeper(site), fail), []
    for key, chance in zip(
        (rng.zipf(1.1, requests) % 1000).tolist(), rng.random(requests), strict=True
    ):
        at_home, is_demand = key % 3 == 0, chance > 0.05
        if is_demand and key % 2:
            segment = Segment(title=key // 100, rendition=key // 50 % 2, position=key % 50 // 2)
            eviction.watch(int(chance * 1e6) % 7, segment, chance > 0.5)
            eviction.identify(key, segment)
        if chance < 0.002:
            eviction.follow(set(rng.choice(30, 5).tolist()))
        elif chance < 0.03:
            eviction.remove(key)
        elif is_demand:
            eviction.touch(key, at_home, at_home and chance > 0.5)
        if chance >= 0.03 and key not in eviction.held:
            decisions.append(eviction.offer(key, int(sizes[key]), at_home, insist=not is_demand))
        if 0.03 <= chance < 0.04:
            eviction.protect(key)
    return decisions


class PolicyContract:
    def policy(self) -> Policy:
        """A new instance of the policy under test."""
        raise NotImplementedError

    def _check(self, problem: Problem, **changes: Any) -> Result:
        return check_plan(self.policy, replace(problem, **changes))

    def test_random_problems(self) -> None:
        for seed in range(5):
            self._check(sample_problem(seed, cells=2 + seed))

    def test_demand_that_is_not_split_by_cell(self) -> None:
        self._check(sample_problem(), demand=None)

    def test_one_cell(self) -> None:
        self._check(sample_problem(cells=1))

    def test_no_items(self) -> None:
        self._check(sample_problem(items=0))

    def test_no_demand(self) -> None:
        self._check(sample_problem(items=20), rate=[0] * 20, demand=None)

    def test_cells_with_no_room(self) -> None:
        self._check(sample_problem(cells=2), capacity=[0, 10**7])
        self._check(sample_problem(cells=2), capacity=[0, 0])

    def test_room_for_everything(self) -> None:
        self._check(sample_problem(cells=2), capacity=[10**15, 10**12])

    def test_items_larger_than_a_cell(self) -> None:
        problem = sample_problem(cells=2, items=6)
        self._check(problem, capacity=[100, 1000], size=[5000, 500, 50, 2000, 1000, 100])
        self._check(problem, capacity=[100, 1000], size=[1001] * 6)

    def test_items_of_no_size(self) -> None:
        self._check(sample_problem(items=6), size=[0, 9, 0, 4, 7, 0], capacity=[0, 5, 10, 12])
        self._check(sample_problem(items=6), size=[0] * 6)

    def test_delays_of_zero_and_an_origin_that_is_nearer_than_siblings(self) -> None:
        self._check(sample_problem(), sibling_delay=0, origin_delay=0)
        self._check(sample_problem(), sibling_delay=2, origin_delay=1)

    def test_cells_that_hold_more_than_a_plan_may(self) -> None:
        self._check(sample_problem(), previous=Placement.from_cells([range(200)] * 4))

    def test_periods_in_which_items_and_cells_come_and_go(self) -> None:
        result = self._check(sample_problem())
        for seed, (cells, items) in enumerate([(4, 200), (3, 120), (5, 260), (2, 0), (4, 200)]):
            rows = [
                result.placement.items_of(at % result.placement.cell_count) for at in range(cells)
            ]
            previous = Placement.from_cells([row[row < items] for row in rows])
            problem = sample_problem(seed + 1, cells, items)
            result = self._check(problem, previous=previous, state=result.state)


def _contents(value: Any) -> Any:
    """A copy of the value's contents that == compares in full, arrays included."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, Problem | Result | Placement | CellDemand):
        return [_contents(getattr(value, each.name)) for each in fields(value)]
    if isinstance(value, dict):
        return {name: _contents(each) for name, each in value.items()}
    return [_contents(each) for each in value] if isinstance(value, tuple) else value
