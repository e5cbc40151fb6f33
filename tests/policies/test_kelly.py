from dataclasses import replace

import numpy as np
import pytest

from edgeproxy.loader.entry_points import load_policy
from edgeproxy.plugin import Problem
from edgeproxy_policies.kelly.costs import Costs
from edgeproxy_policies.kelly.game import Bidder, Game
from tests.policies.papers import (
    KELLY_CLASS_SIZES,
    KELLY_DEMAND,
    KELLY_PROVIDERS,
    milan_costs,
    three_providers,
)
from tests.policies.problems import contents, copies, make_problem, zipf

SHARE = 70 / 372
KNOWN_BIDS = [(0.005, [7.1044, 0, 5.1528]), (0.01, [3.5679, 0, 2.3660]), (0.1, [0, 0, 0])]
A_AND_B = {"a": "/a", "b": "/b"}


def plan(problem, **options):
    result = load_policy("kelly", options).plan(problem)
    result.check(problem)
    return result


def two_tenants(rates_a, rates_b, capacity=(100, 100), **fields):
    keys = [f"/{n}/{at}" for n, each in (("a", rates_a), ("b", rates_b)) for at in range(len(each))]
    return make_problem(capacity, [1] * len(keys), [*rates_a, *rates_b], keys=keys, **fields)


def missed_by_search(costs, shares):
    """The least cost of each share, by giving out space in small steps to whoever gains most."""
    steps = np.linspace(0, 1, 20_001)[:, None]
    if costs.fixed_split is not None:
        held = np.minimum(steps * costs.fixed_split / costs.size, 1)
        return np.interp(shares, steps[:, 0], np.exp(-costs.in_reach * held) @ costs.demand)
    missed = costs.demand * np.exp(-costs.in_reach * np.minimum(steps / costs.size, 1))
    gains = np.sort(np.diff(missed, axis=0).ravel())[:20_000]
    return np.interp(shares, steps[:, 0], costs.demand.sum() + np.append(0, np.cumsum(gains)))


def random_game(rng):
    bidders = []
    for _ in range(rng.integers(1, 5)):
        costs = Costs(
            demand=rng.exponential(1, 3),
            size=rng.uniform(0.05, 1.5, 3),
            in_reach=rng.uniform(0.5, 8),
            fixed_split=rng.dirichlet([1] * 3) if rng.random() < 0.4 else None,
        )
        bounds = {"min_bid": rng.choice([0, 0, 0.5]), "max_bid": rng.choice([3, 100])}
        bidders.append(Bidder(costs=costs, price_factor=rng.uniform(0.5, 2), **bounds))
    return Game(bidders, rng.uniform(0.5, 3))


@pytest.mark.parametrize(
    ("radius", "split"), [(50, [0.33879, 0.63871, 0.02250]), (210, [0.08209, 0.28776, 0.63015])]
)
def test_known_waterfilling(radius, split):
    assert milan_costs(radius).allocation(SHARE) / SHARE == pytest.approx(split, abs=1e-5)


def test_known_cost():
    assert milan_costs(50).missed(SHARE) == pytest.approx(0.172432, abs=1e-6)


def test_a_class_that_is_wholly_held_passes_the_surplus_on():
    assert milan_costs(20).allocation(SHARE) == pytest.approx([0.1, SHARE - 0.1, 0])


@pytest.mark.parametrize(("price", "bids"), KNOWN_BIDS)
def test_known_equilibria_by_both_methods_from_any_start(price, bids):
    game = three_providers()
    assert game.by_bisection(price).bids == pytest.approx(bids, abs=1e-4)
    for start in (0, 50):
        outcome = game.by_best_responses(price, np.full(3, start), seed=start)
        assert outcome.converged
        assert outcome.bids == pytest.approx(bids, abs=1e-4)


@pytest.mark.parametrize("solver", ["bisection", "best-response"])
@pytest.mark.parametrize(("price", "bids"), KNOWN_BIDS)
def test_known_equilibria_from_items(price, bids, solver):
    keys, rate = [], []
    for tenant, (demand, density) in enumerate(KELLY_PROVIDERS):
        count = round(30 / density)
        keys += [f"/{tenant}/{group}/{at}" for group in range(3) for at in range(count)]
        rate += list(np.repeat(demand, count) / count)
    tenants = {n: {"path": f"/{n}", "classes": {f"/{n}/0": 1, f"/{n}/1": 1}} for n in "012"}
    problem = make_problem([30], [1] * len(keys), rate, keys=keys)
    result = plan(problem, tenants=tenants, price=price, solver=solver)
    assert list(result.report["bid"].values()) == pytest.approx(bids, abs=1e-4)
    shares = np.array(bids) / (sum(bids) + 2)
    assert [each.share for each in result.limits.quotas] == pytest.approx(shares, abs=1e-4)
    assert result.report["revenue"] == pytest.approx(price * sum(bids), abs=1e-5)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_no_tenant_gains_by_another_bid_or_another_split(seed):
    rng = np.random.default_rng(seed)
    game, price = random_game(rng), 10 ** rng.uniform(-3, 0)
    bids = game.by_bisection(price).bids
    for bidder, bid in zip(game.bidders, bids, strict=True):
        others = bids.sum() - bid + game.reserve
        tried = np.append(np.linspace(bidder.min_bid, bidder.max_bid, 5000), bid)
        missed = missed_by_search(bidder.costs, tried / (tried + others))
        paid = missed + price * bidder.price_factor * tried
        assert bidder.min_bid <= bid <= bidder.max_bid
        assert bidder.costs.missed(bid / (bid + others)) == pytest.approx(missed[-1], abs=1e-4)
        assert paid[-1] <= paid.min() + 1e-4
    played = game.by_best_responses(price, np.zeros(len(bids)), seed)
    assert played.converged
    assert played.bids == pytest.approx(bids, abs=1e-5)


def test_a_tenant_whose_cost_still_falls_bids_its_most():
    assert three_providers().by_bisection(1e-6).bids == pytest.approx([100] * 3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_no_price_earns_the_operator_more(seed):
    game = random_game(np.random.default_rng(seed))
    game = Game([replace(each, min_bid=0) for each in game.bidders], game.reserve)
    best = game.for_most_revenue()
    assert game.by_bisection(best.price).bids == pytest.approx(best.bids, abs=1e-6)
    for price in best.price * np.array([0.01, 0.1, 0.5, 0.99, 1.01, 2, 10]):
        other = game.revenue(price, game.by_bisection(price).bids)
        assert other <= game.revenue(best.price, best.bids) * (1 + 1e-9)


def test_each_cell_draws_a_class_by_itself_as_the_model_assumes():
    counts = (KELLY_CLASS_SIZES * 10_000).astype(int)
    rate = np.repeat(KELLY_DEMAND / counts, counts)
    problem = make_problem([10_000] * 6, [1] * len(rate), rate)
    terms = {"all": {"min_bid": 70, "max_bid": 70}}
    result = plan(problem, tenants=terms, price=0, reserve=302, cells_in_reach=6.17480)
    for row in contents(result.placement):
        held = np.histogram(list(row), np.append(0, np.cumsum(counts)))[0]
        assert held / (SHARE * 10_000) == pytest.approx([0.33879, 0.63871, 0.02250], abs=2e-3)
    assert result.report["missed_rate"]["all"] == pytest.approx(0.172432, abs=1e-5)
    unheld = (
        np.bincount(np.concatenate([list(r) for r in contents(result.placement)]), None, 15_000)
        == 0
    )
    chance = np.repeat(SHARE * 10_000 * np.array([0.33879, 0.63871, 0.02250]) / counts, counts)
    assert rate @ unheld == pytest.approx(rate @ (1 - chance) ** 6, rel=0.05)


def test_by_default_all_but_the_reserve_is_sold_whatever_the_scale_of_demand():
    shares = []
    for scale in (1e-6, 1, 1e6):
        problem = two_tenants(scale * 9 * zipf(500, 0.6), scale * 4 * zipf(500, 0.6))
        report = plan(problem, tenants=A_AND_B).report
        assert report["reserve_share"] == pytest.approx(0.05)
        shares.append(report["share"]["a"])
    assert shares == pytest.approx([shares[0]] * 3)
    assert 0.5 < shares[0] < 0.7


def test_a_cache_far_larger_than_the_content_seen_is_still_shared_out():
    report = plan(two_tenants([5, 1], [2], [10**9] * 2), tenants=A_AND_B).report
    assert report["share"] == pytest.approx({"a": 0.475, "b": 0.475}, abs=1e-3)


def test_an_idle_tenant_keeps_half_an_equal_share_against_a_flood():
    report = plan(two_tenants([100] * 5000, [1e-3]), tenants=A_AND_B).report
    assert report["share"] == pytest.approx({"a": 0.7125, "b": 0.2375})


def test_least_bids_that_fill_the_cache_by_themselves_set_a_price_of_usual_size():
    tenants = {name: {"path": f"/{name}", "min_bid": 49} for name in "ab"}
    report = plan(two_tenants(zipf(500, 1), zipf(500, 1)), tenants=tenants).report
    assert report["share"] == pytest.approx({"a": 0.49, "b": 0.49})
    assert 0 < report["price"] < 1


def test_a_weight_moves_a_class_up():
    problem = make_problem(
        [10], [1] * 40, [2] * 20 + [1] * 20, keys=[f"/{n // 20}/{n}" for n in range(40)]
    )
    for weight, first in ((1, 0), (50, 20)):
        [row] = contents(plan(problem, tenants={"t": {"classes": {"/1": weight}}}).placement)
        assert len(row) == 9
        assert row <= set(range(first, first + 20))


def test_tenants_are_told_by_host_and_path_and_the_reserve_holds_the_rest():
    hosts = ["a.test", "x.b.test", "x.b.test", ""]
    problem = make_problem([40], [1] * 4, [1] * 4, keys=["/1", "/v/2", "/3", "/4"], hosts=hosts)
    for nothing_for, held in (("a", {1, 2, 3}), ("b", {0, 2, 3})):
        tenants = {"a": {"host": "A.test"}, "b": {"host": "*.b.test", "path": "/v/"}}
        tenants[nothing_for]["max_bid"] = 0
        assert contents(plan(problem, tenants=tenants).placement) == [held]


def test_another_policy_fills_each_share():
    problem = two_tenants(zipf(300, 0.3), zipf(300, 0.3))
    result = plan(problem, tenants=A_AND_B, within="closer")
    assert copies(problem, result.placement) == ([1] * 94 + [0] * 206) * 2
    assert result.report["within_mean_delay_s"].keys() == {"a", "b"}


def test_the_inner_policy_keeps_its_options_limits_and_a_state_for_each_tenant():
    options = {"tenants": A_AND_B, "within": {"name": "qlearning", "sharing": False}}
    first = plan(two_tenants([1], [2]), **options)
    second = plan(two_tenants([1], [2], state=first.state), **options)
    assert second.report["within_iterations"] == {"a": 2, "b": 2}
    assert second.limits.siblings == {}


def test_with_no_tenants_there_is_no_quota():
    result = plan(make_problem([100], [1] * 500, zipf(500, 1)))
    assert not result.limits.quotas
    assert len(contents(result.placement)[0]) >= 94


@pytest.mark.parametrize(
    ("price", "solver", "bids", "items"),
    [
        ("fill", "best-response", {"a": 7.0}, 40),
        ("fill", "bisection", {"a": 0.0, "b": 90.0}, 40),
        ("revenue", "bisection", {"a": 7.0}, 40),
        ("revenue", "bisection", {"a": 7.0}, 0),
        (0.01, "bisection", {"a": 7.0}, 40),
    ],
)
def test_set_bids_stand_and_are_billed(price, solver, bids, items):
    policy = load_policy("kelly", {"tenants": A_AND_B, "price": price, "solver": solver})
    problem = Problem(
        cells=["one"],
        capacity=[10],
        keys=[f"/{'ab'[item % 2]}/{item}" for item in range(items)],
        size=np.ones(items, np.int64),
        rate=1 / np.arange(1, items + 1),
        sibling_delay=0.5,
        origin_delay=5,
    )
    result = policy.plan_with(problem, {"bid": bids})
    result.check(problem)
    report = result.report
    assert report["price"] > 0 or not items
    for name, bid in bids.items():
        assert report["bid"][name] == bid
        assert report["share"][name] == pytest.approx(bid / (sum(report["bid"].values()) + 2))
        assert report["payment"][name] == pytest.approx(bid * report["price"])


def test_figures_before_any_request_do_not_grow_with_the_disks():
    small, large = (
        plan(two_tenants([], [], capacity=(size, size)), tenants=A_AND_B).report
        for size in (100, 10**10)
    )
    assert large["missed_rate"]["a"] == pytest.approx(small["missed_rate"]["a"])
    assert large["revenue"] == pytest.approx(small["revenue"])
    assert large["missed_rate"]["a"] < 1
