from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from edgeproxy.loader.entry_points import load_policy
from edgeproxy.plugin import Placement
from tests.policies.papers import STACKELBERG_TERMS, rental_problem
from tests.policies.problems import (
    all_subsets,
    by_cell,
    contents,
    copies,
    fetches,
    make_problem,
    most_worth,
    zipf,
)


def plan(problem, **options):
    result = load_policy("stackelberg", {"unit": 1} | options).plan(problem)
    result.check(problem)
    assert result.limits.planned_only
    return result


def profits(problem, rows, price, requests, cooperative):
    """Eqs. 3 to 10 at the default costs, one request at a time: the provider's, the operator's."""
    rent = price * sum(problem.size[item] for row in rows for item in row)
    provider, operator = rent, -rent
    for (cell, row), (item, size) in product(enumerate(rows), enumerate(problem.size)):
        at_sibling = cooperative and item not in row and any(item in other for other in rows)
        served = item in row or at_sibling
        sibling_delay, origin_delay = problem.delays_at(cell)
        saved = served * (1 + 0.1 * origin_delay[item])
        saved -= at_sibling * (0.5 + 0.1 * sibling_delay[item])
        provider += requests[cell][item] * size * 0.5 * (1 - 0.45 * served)
        operator += requests[cell][item] * size * (saved + 0.5 * 0.45 * served)
    return provider, operator


def reported(result):
    return result.report["provider_profit"], result.report["operator_profit"]


@pytest.mark.parametrize(
    ("capacity", "price", "provider", "operator", "space"),
    [
        (100, 2.546, 2099.214, 890.436, 100),
        (125, 2.347, 2202.864, 997.121, 120),
        (200, 1.781, 2445.576, 1419.828, 195),
    ],
)
def test_known_equilibria(capacity, price, provider, operator, space):
    """They were found on a grid of 0.001, which an exact search may beat by up to a step."""
    on_grid = plan(rental_problem(capacity), **STACKELBERG_TERMS, price=price)
    assert reported(on_grid) == pytest.approx((provider, operator), abs=1e-3)
    exact = plan(rental_problem(capacity), **STACKELBERG_TERMS)
    assert price <= exact.report["price"] < price + 0.001
    assert provider <= exact.report["provider_profit"] < provider + 0.001 * 5 * space
    assert set(exact.report["rented_bytes"].values()) == {space}


def test_known_profits_under_a_contract():
    result = plan(rental_problem(125), **STACKELBERG_TERMS, price=2)
    assert reported(result) == pytest.approx((2037.2457, 1212.1922), abs=1e-4)


@pytest.mark.parametrize("seed", range(30))
def test_no_price_earns_more_against_an_operator_that_tries_every_subset(seed):
    rng = np.random.default_rng(seed)
    requests = np.outer(rng.uniform(10, 100, 3), rng.permutation(zipf(9, rng.uniform(0, 1))))
    size, delay = rng.integers(1, 30, 9), rng.uniform(1, 5, 9)
    problem = make_problem(rng.integers(5, 90, 3), size, origin_delay=delay, **by_cell(requests))
    result = plan(problem, cooperative=False)
    subsets = all_subsets(9)
    used, income = subsets @ size, subsets @ (requests * size * (1.225 + 0.1 * delay)).T

    def at(price):
        fits = used[:, None] <= problem.capacity
        best = np.argmax(np.where(fits, income - price * used[:, None], -1), axis=0)
        rows = [set(np.flatnonzero(subsets[each])) for each in best]
        return profits(problem, rows, price, requests, cooperative=False)

    assert reported(result) == pytest.approx(at(result.report["price"]))
    best_on_grid = max(at(price)[0] for price in np.geomspace(0.1, 100, 300))
    assert result.report["provider_profit"] >= best_on_grid * (1 - 1e-8)


@pytest.mark.parametrize("seed", range(10))
def test_each_cell_solves_its_knapsack_on_bytes(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(10_000, 1_000_000, 150)
    problem = make_problem(rng.integers(10**6, 3 * 10**7, 2), size, 200 * zipf(150, 0.7))
    price = rng.uniform(0, 1)
    worth = size * (problem.rate / 2 * 1.725 - price)
    best = sum(most_worth(size, worth, room) for room in problem.capacity)
    result = plan(problem, cooperative=False, price=price)
    assert result.report["operator_profit"] == pytest.approx(best)


@pytest.mark.parametrize("seed", range(20))
def test_the_split_cache_is_the_best_of_all_splits_and_no_price_earns_more(seed):
    rng = np.random.default_rng(seed)
    capacity = rng.integers(1, 8, rng.integers(1, 5))
    count, rate = len(capacity), 100 * zipf(16, rng.uniform(0.2, 2))
    problem = make_problem(capacity, [1] * 16, rate)
    requests, splits = [rate / count] * count, []
    for everywhere in range(capacity.min() + 1):
        slots = [cell for cell, room in enumerate(capacity) for _ in range(room - everywhere)]
        rows = [set(range(everywhere)) for _ in capacity]
        for item, cell in [(None, None), *zip(range(everywhere, 16), slots, strict=False)]:
            if item is not None:
                rows[cell].add(item)
            splits.append((sum(map(len, rows)), *profits(problem, rows, 0, requests, True)))
    used, provider, operator = np.array(splits).T

    def at(price):
        best = np.argmax(operator - price * used)
        return provider[best] + price * used[best], operator[best] - price * used[best]

    for price in (None, 0.01, 1, 5):
        result = plan(problem, **({} if price is None else {"price": price}))
        rows, price = contents(result.placement), result.report["price"]
        assert reported(result) == pytest.approx(profits(problem, rows, price, requests, True))
        assert reported(result) == pytest.approx(at(price))
    best_on_grid = max(at(price)[0] for price in np.geomspace(0.01, 200, 2000))
    assert plan(problem).report["provider_profit"] >= best_on_grid * (1 - 1e-8)


@pytest.mark.parametrize("rho", [0, 0.2, 0.5, 1])
def test_no_given_rho_beats_the_best(rho):
    problem = make_problem([20] * 5, [1] * 200, 1000 * zipf(200, 1))
    best, given = plan(problem, price=0.5), plan(problem, price=0.5, rho=rho)
    assert given.report["rho"] == rho
    assert copies(problem, given.placement).count(5) == 20 * rho
    assert 0 < best.report["rho"] < 1
    assert best.report["operator_profit"] >= given.report["operator_profit"]


@pytest.mark.parametrize("cooperative", [False, True])
@pytest.mark.parametrize("strategy", ["max-hit-rate", "random"])
def test_the_comparisons_earn_the_operator_less_at_the_same_price(strategy, cooperative):
    terms = STACKELBERG_TERMS | {"cooperative": cooperative}
    best, other = (
        plan(rental_problem(50), **terms, strategy=s).report for s in ("profit", strategy)
    )
    assert other["price"] == best["price"]
    assert other["operator_profit"] == best[f"operator_profit_if_{strategy.replace('-', '_')}"]
    assert other["operator_profit"] < best["operator_profit"]
    assert (other["own_share"] > best["own_share"]) == (strategy == "max-hit-rate")


def test_the_market_caps_the_price():
    report = plan(rental_problem(125), **STACKELBERG_TERMS, max_price=2).report
    assert report["price"] == 2


def test_nothing_is_rented_at_a_price_that_nothing_repays():
    assert not any(contents(plan(rental_problem(125), price=1000).placement))


def test_units_and_terms_scale_the_money_and_nothing_else():
    plain, scaled = plan(rental_problem(50)), plan(rental_problem(50), unit="1kB", term="1m")
    assert contents(scaled.placement) == contents(plain.placement)
    assert scaled.report["price"] == pytest.approx(60 * plain.report["price"])
    assert scaled.report["rent"] == pytest.approx(0.06 * plain.report["rent"])


def test_a_single_copy_stays_where_it_is():
    problem = make_problem([10] * 3, [1] * 60, zipf(60, 0.5))
    rows = [list(row) for row in contents(plan(problem, price=0).placement)]
    problem = replace(problem, previous=Placement.from_cells(rows[::-1]))
    assert fetches(problem.previous, plan(problem, price=0).placement) == 0


@pytest.mark.parametrize("cooperative", [False, True])
def test_each_cell_is_reckoned_with_its_own_delays(cooperative):
    requests = np.outer([10, 10, 30], zipf(30, 0.8))
    delays = {"cell_origin_delay": [1, 13, 1], "cell_sibling_delay": [0.1, 0.5, 0.9]}
    problem = make_problem([12] * 3, [1] * 30, **by_cell(requests), **delays)
    result = plan(problem, cooperative=cooperative, price=0.7)
    rows = contents(result.placement)
    assert reported(result) == pytest.approx(profits(problem, rows, 0.7, requests, cooperative))
    if not cooperative:
        assert rows[0] == set(np.flatnonzero(requests[0] * 1.325 > 0.7))
        assert rows[1] == set(np.flatnonzero(requests[1] * 2.525 > 0.7)) > rows[0]


def test_it_warns_of_empty_cells_and_names_the_option_that_fills_them():
    problem = make_problem([50] * 4, [1] * 1000, 100 * zipf(1000, 1.1))
    for options, advice in (
        ({}, "Set the option max_price"),
        ({"max_price": 20}, "Lower the option max_price"),
        ({"price": 20}, "Lower the option price"),
    ):
        [warning] = plan(problem, **options).warnings
        assert advice in warning
    filled = plan(problem, max_price=0)
    assert (filled.warnings, sum(filled.report["rented_bytes"].values())) == ((), 200)
    assert not plan(make_problem([50] * 4, [1], [1])).warnings
