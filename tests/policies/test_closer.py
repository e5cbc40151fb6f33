from dataclasses import replace

import numpy as np
import pytest

from edgeproxy.errors import UserError
from edgeproxy.loader.entry_points import load_policy
from edgeproxy.plugin import Placement
from edgeproxy_policies.closer import Closer
from tests.policies.problems import (
    contents,
    copies,
    fetches,
    least_delay,
    make_problem,
    mean_delay,
    random_problem,
    uncached_delay,
    zipf,
)


def plan(problem, **options):
    """Every plan in these tests must also fit, report the truth, and be repeatable and final."""
    policy = Closer(**options)
    result = policy.plan(problem)
    result.placement.check(problem)
    if problem.rate.any():
        assert result.report["mean_delay_s"] == pytest.approx(mean_delay(problem, result.placement))
        shares = [result.report[f"{source}_share"] for source in ("own", "sibling", "origin")]
        assert sum(shares) == pytest.approx(1)
    for again in (problem, replace(problem, previous=result.placement)):
        assert contents(policy.plan(again).placement) == contents(result.placement)
    return result


def with_random_contents(problem, rng):
    rows = [np.flatnonzero(rng.random(len(problem.keys)) < rng.random()) for _ in problem.cells]
    return replace(problem, previous=Placement.from_cells(rows))


def lost_saving(problem, *, whole_items):
    best = least_delay(problem, whole_items=whole_items)
    return (plan(problem).report["mean_delay_s"] - best) / (uncached_delay(problem) - best)


def test_known_optimum_for_unit_sizes_and_unequal_cells():
    problem = make_problem([3, 4, 5], [1] * 20, zipf(20, 2), 2, 5)
    result = plan(problem)
    assert copies(problem, result.placement) == [3, 3, 2, 1, 1, 1, 1] + [0] * 13
    assert result.report["mean_delay_s"] == pytest.approx(0.436559, abs=1e-6)


def test_a_slow_item_beats_a_more_popular_quick_one():
    result = plan(make_problem([1], [1, 1], [0.6, 0.4], 0.5, [1, 5]))
    assert result.report["mean_delay_s"] == pytest.approx(0.6)


def test_known_optimum_for_items_a_third_of_a_cell():
    problem = make_problem([50] * 4, [10 + 7 * rank % 11 for rank in range(1, 21)], zipf(20, 0.8))
    assert plan(problem).report["mean_delay_s"] == pytest.approx(1.064090, abs=1e-6)


def test_shares_by_source():
    report = plan(make_problem([2, 2], [1] * 4, [90, 4, 4, 2])).report
    assert report == pytest.approx(
        {"mean_delay_s": 0.12, "own_share": 0.94, "sibling_share": 0.04, "origin_share": 0.02}
    )


@pytest.mark.parametrize("seed", range(100))
def test_exact_for_unit_sizes(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(
        rng, items=40, cells=rng.integers(1, 11), sizes=(1, 1), capacities=(0, rng.integers(1, 20))
    )
    best = pytest.approx(least_delay(problem, whole_items=True), abs=1e-9)
    assert plan(problem).report["mean_delay_s"] == best
    assert plan(with_random_contents(problem, rng)).report["mean_delay_s"] == best


@pytest.mark.parametrize("seed", range(10))
def test_exact_for_equal_slices_that_do_not_divide_the_cells(seed):
    rng = np.random.default_rng(seed)
    slices = random_problem(
        rng, items=40, cells=3, sizes=(2**20, 2**20), capacities=(4_000_000, 12_000_000)
    )
    slots = replace(slices, size=[1] * 40, capacity=slices.capacity // 2**20)
    assert plan(slices).report["mean_delay_s"] == pytest.approx(
        least_delay(slots, whole_items=True)
    )


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.slow
def test_within_half_a_percent_of_the_fractional_bound_for_small_items(seed):
    rng = np.random.default_rng(seed)
    problem = random_problem(
        rng, items=1000, cells=rng.integers(1, 7), sizes=(10, 100), capacities=(10_000, 20_000)
    )
    if seed % 2:
        problem = with_random_contents(problem, rng)
    assert -1e-9 < lost_saving(problem, whole_items=False) < 0.005
    assert plan(problem).report["mean_delay_s"] < 1.005 * least_delay(problem, whole_items=False)


@pytest.mark.slow
def test_close_to_the_integer_optimum_on_average_for_large_items():
    rng = np.random.default_rng(0)
    problems = [
        random_problem(rng, items=12, cells=3, sizes=(5, 40), capacities=(10, 80))
        for _ in range(15)
    ]
    assert np.mean([lost_saving(problem, whole_items=True) for problem in problems]) < 0.001


def test_a_tiny_item_does_not_keep_out_one_that_fills_the_cell():
    assert contents(plan(make_problem([100], [1, 100], [2, 100])).placement) == [{1}]


def test_a_new_hit_displaces_weaker_items_though_no_cell_has_room_for_it():
    size, rate = [1] * 1000 + [40], [1.0] * 1000 + [0.0]
    before = plan(make_problem([200] * 4, size, rate)).placement
    problem = make_problem([200] * 4, size, [*rate[:-1], 200], previous=before)
    assert copies(problem, plan(problem).placement)[-1] == 1


def test_one_change_in_popularity_costs_one_fetch():
    rate = np.linspace(2, 1, 100)
    rows = np.random.default_rng(0).permutation(60).reshape(3, 20)
    rate[99] = 3
    problem = make_problem([20] * 3, [1] * 100, rate, previous=Placement.from_cells(rows))
    assert fetches(problem.previous, plan(problem).placement) == 1


@pytest.mark.parametrize("seed", range(10))
def test_nothing_moves_when_the_items_are_merely_renumbered(seed):
    rng = np.random.default_rng(seed)
    size, rate = rng.integers(1, 4, 600), rng.integers(1, 4, 600)
    before = plan(make_problem([150, 200, 250], size, rate)).placement
    order = rng.permutation(600)
    previous = Placement.from_cells([np.argsort(order)[list(row)] for row in contents(before)])
    problem = make_problem([150, 200, 250], size[order], rate[order], previous=previous)
    assert fetches(previous, plan(problem).placement) == 0


@pytest.mark.parametrize(("sizes", "share"), [((100, 100), 0), ((10, 190), 0.005)])
@pytest.mark.parametrize("seed", range(5))
def test_copies_cached_reactively_cause_next_to_no_fetches(seed, sizes, share):
    rng = np.random.default_rng(seed)
    problem = make_problem([30_000] * 4, rng.integers(*sizes, 2000, endpoint=True), zipf(2000, 0.8))
    planned = contents(plan(problem).placement)
    rows = [list(row.union(rng.choice(2000, 60, p=problem.rate))) for row in planned]
    problem = replace(problem, previous=Placement.from_cells(rows))
    assert fetches(problem.previous, plan(problem).placement) <= share * sum(map(len, planned))


@pytest.mark.parametrize(("min_gain", "held"), [(0.05, {1}), (0.1, {0})])
def test_min_gain_ignores_small_improvements(min_gain, held):
    problem = make_problem([1], [1, 1], [10, 11], previous=Placement.from_cells([[0]]))
    assert contents(plan(problem, min_gain=min_gain).placement) == [held]


@pytest.mark.parametrize("value", ["-0.1", "1", "nan"])
def test_min_gain_is_a_fraction(value):
    with pytest.raises(UserError, match="min_gain"):
        load_policy("closer", {"min_gain": value})


@pytest.mark.parametrize(
    ("capacity", "size", "rate", "expected"),
    [
        pytest.param([5, 5], [], [], [set(), set()], id="no items"),
        pytest.param([5, 5], [1, 1], [0, 0], [set(), set()], id="no demand"),
        pytest.param([5, 5], [1, 1], [0, 1], [{1}, {1}], id="an unwanted item"),
        pytest.param([2], [1, 1, 1], [1, 3, 2], [{1, 2}], id="one cell"),
        pytest.param([0, 0], [1], [1], [set(), set()], id="no room"),
        pytest.param([0, 1], [1, 0], [1, 1], [{1}, {0, 1}], id="an empty body"),
        pytest.param([5, 5], [6, 5], [99, 1], [{1}, {1}], id="larger than any cell"),
        pytest.param([2, 9], [9, 1, 1], [99, 1, 1], [{1, 2}, {0}], id="larger than one cell"),
    ],
)
def test_edge_cases(capacity, size, rate, expected):
    assert contents(plan(make_problem(capacity, size, rate)).placement) == expected


@pytest.mark.parametrize("origin_delay", [1.0, 0.2])
def test_cells_plan_for_themselves_when_the_origin_is_no_slower_than_a_sibling(origin_delay):
    problem = make_problem([2, 2], [1] * 4, [4, 3, 2, 1], 1.0, origin_delay)
    assert contents(plan(problem).placement) == [{0, 1}, {0, 1}]


def test_without_sharing_every_cell_holds_the_hottest_and_asks_nobody():
    result = Closer(sharing=False).plan(make_problem([1, 2], [1] * 4, [4, 3, 2, 1]))
    assert contents(result.placement) == [{0}, {0, 1}]
    assert result.report == pytest.approx(
        {"mean_delay_s": 2.25, "own_share": 0.55, "sibling_share": 0, "origin_share": 0.45}
    )
    assert result.limits.siblings == {}


@pytest.mark.parametrize(
    ("level", "delay"),
    [({"scale": 5}, 0.6), ({"origin_delay": "5000ms"}, 0.6), ({"sibling_delay": 1}, 0.4)],
)
def test_a_quality_level_has_delays_of_its_own(level, delay):
    keys = ["/film/sd/1.m4s?from=/uhd/", "/film/uhd/1.m4s slice=2"]
    levels = [{"path": "*/uhd/*"} | level, {"path": "*.m4s"}]
    problem = make_problem([1], [1, 1], [0.6, 0.4], 0.5, 1, keys)
    result = load_policy("closer", {"levels": levels}).plan(problem)
    assert result.report["mean_delay_s"] == pytest.approx(delay)


def test_nothing_is_replicated_when_siblings_cost_nothing():
    problem = make_problem([3, 3], [1] * 4, [99, 3, 2, 1], 0.0)
    assert copies(problem, plan(problem).placement) == [1, 1, 1, 1]


def test_sizes_may_be_a_view_into_a_received_message():
    size = np.frombuffer(b"\0" + np.array([2, 3]).tobytes(), np.int64, offset=1)
    assert contents(plan(make_problem([5], size, [1, 1])).placement) == [{0, 1}]
