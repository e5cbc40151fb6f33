from dataclasses import replace
from itertools import combinations, product

import numpy as np
import pytest

from edgeproxy.loader.entry_points import load_policy
from edgeproxy_policies.qlearning import Auction, Guesses
from edgeproxy_policies.qlearning.table import QTable
from edgeproxy_policies.reading import stable_hashes
from tests.policies.problems import by_cell, contents, copies, make_problem, most_worth, zipf


def play(problems, **options):
    """One period a problem, each with a new instance and the last one's state and placement."""
    result = None
    for problem in problems:
        if result:
            problem = replace(problem, state=result.state, previous=result.placement)
        result = load_policy("qlearning", options).plan(problem)
        result.check(problem)
    return result


def group_values(result, problem):
    return QTable.load(result.state, "").values_of(stable_hashes(problem.keys))


def test_each_period_applies_equation_2():
    problems = [make_problem([1], [1], [rate]) for rate in (10, 20)]
    first = 0.7 * 10
    second = 0.3 * first + 0.7 * (20 + 0.8 * first)
    assert group_values(play(problems), problems[0]) == pytest.approx([second])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_it_agrees_with_the_table_over_whole_cache_states(seed):
    hits = np.random.default_rng(seed).uniform(1, 10, 5)
    states = [frozenset(each) for each in combinations(range(5), 2)]
    # An action replaces any of the items, and so is known by the state that it leads to.
    full = dict.fromkeys(product(states, states), 0.0)
    for _ in range(250):
        for state, after in full:
            reward = hits[list(after - state)].sum() - hits[list(state - after)].sum()
            future = max(full[after, later] for later in states)
            full[state, after] = 0.3 * full[state, after] + 0.7 * (reward + 0.8 * future)

    problem = make_problem([2], [1] * 5, hits)
    result = play([problem] * 120)
    values = group_values(result, problem)
    for state in states:
        assert [max(states, key=lambda after: full[state, after])] == contents(result.placement)
        for after in states:
            factored = values[list(after)].sum() - values[list(state)].sum()
            advantage = full[state, after] - full[state, state]
            assert advantage == pytest.approx((1 - 0.8) ** 2 * factored, abs=1e-5)


@pytest.mark.parametrize("seed", range(10))
def test_no_cell_has_a_better_replacement_left(seed):
    rng = np.random.default_rng(seed)
    rates, size = rng.exponential(1, (3, 30)) * zipf(30, 1), rng.integers(1, 1000, 30)
    problem = make_problem(rng.integers(1000, 5000, 3), size, **by_cell(rates))
    rows = contents(play([problem]).placement)
    for cell, row in enumerate(rows):
        elsewhere = [any(item in each for each in rows if each is not row) for item in range(30)]
        worth = np.where(elsewhere, rates[cell], problem.rate)
        best = most_worth(size, worth, problem.capacity[cell])
        assert worth[list(row)].sum() == pytest.approx(best, rel=2e-5)


def test_it_outlasts_a_blip_and_follows_a_lasting_change():
    usual, changed = (make_problem([1], [1, 1], rate) for rate in ([10, 5], [5, 10]))
    assert contents(play([changed]).placement) == [{1}]
    assert contents(play([usual] * 10 + [changed]).placement) == [{0}]
    assert contents(play([usual] * 10 + [changed] * 10).placement) == [{1}]


def test_the_table_knows_items_by_key_and_remembers_those_that_are_absent():
    learned = play([make_problem([1], [1, 1], [1, 10], keys=["/a", "/b"])] * 5)
    policy = load_policy("qlearning", {})
    absent = policy.plan(make_problem([1], [1], [1], keys=["/a"], state=learned.state))
    back = policy.plan(make_problem([1], [1, 1], [1, 2], keys=["/b", "/a"], state=absent.state))
    assert contents(back.placement) == [{0}]
    assert back.report["iterations"] == 7


def test_the_table_is_bounded_and_keeps_the_best():
    problem = make_problem([1], [1] * 50, zipf(50, 1))
    assert np.flatnonzero(group_values(play([problem], table_rows=3), problem)).tolist() == [
        0,
        1,
        2,
    ]


def test_a_state_that_is_not_its_own_is_passed_over():
    state = {"hashes:": np.array(["x"]), "values:": np.array([[1.0]]), "periods": np.array(["x"])}
    assert contents(play([make_problem([1], [1, 1], [1, 2], state=state)]).placement) == [{1}]


@pytest.mark.parametrize(("sharing", "expected"), [(True, [1, 1, 1, 1]), (False, [2, 2, 0, 0])])
def test_cells_count_each_others_hits_only_if_they_share(sharing, expected):
    problem = make_problem([2, 2], [1] * 4, [5, 4, 3.5, 3])
    assert copies(problem, play([problem], sharing=sharing).placement) == expected


def test_the_classic_equilibrium_bids():
    valuation = np.linspace(0, 1, 5)
    ask, bid = Auction().bids(valuation, valuation, np.zeros(5), np.ones(5))
    assert ask == pytest.approx(1 / 4 + 2 * valuation / 3)
    assert bid == pytest.approx(1 / 12 + 2 * valuation / 3)


@pytest.mark.parametrize("seed", range(5))
def test_each_bid_is_the_best_reply_to_the_other_sides(seed):
    rng = np.random.default_rng(seed)
    gamma, cost, price = rng.uniform(0.2, 0.8), rng.uniform(0, 1), rng.uniform(2, 3)
    valuations = np.linspace(cost, price, 20_001)
    asks, bids = Auction(gamma=gamma).bids(valuations, valuations, cost, price)
    tried = np.linspace(cost, price, 301)[:, None]
    for place in (2000, 6000):
        as_provider = (bids >= tried) * (gamma * bids + (1 - gamma) * tried - valuations[place])
        as_edge = (tried >= asks) * (valuations[-place] - gamma * tried - (1 - gamma) * asks)
        assert tried[as_provider.sum(axis=1).argmax(), 0] == pytest.approx(asks[place], abs=0.02)
        assert tried[as_edge.sum(axis=1).argmax(), 0] == pytest.approx(bids[-place], abs=0.02)


def test_the_papers_constants_are_an_option():
    ask, bid = Auction(guesses=Guesses()).bids(*np.array([[1.0], [1.4], [0.5], [1.5]]))
    assert (ask[0], bid[0]) == pytest.approx(((0.5 * 0.065 + 1) / 1.5, (0.5 * 0.055 + 1.4) / 1.5))


def test_the_accounts_of_one_hit_and_one_miss():
    report = play([make_problem([3], [3, 5], [3, 1])]).report
    cost = 0.35 * 5 / 3 + 0.3 * np.log2(1.25)
    provider = 0.1 * np.log2(1.6) + 0.2 * np.log2(1 + 5 / 3) + 0.1 * 2 * np.log2(4) + cost
    edge = 2.5 - 0.1 * np.log2(2) - 0.2 * np.log2(1.25) + 0.1 * -2 * np.log2(4 / 3)
    # Eqs. 38 to 41 by iteration.
    lowest_ask = highest_bid = 0
    for _ in range(100):
        lowest_ask, highest_bid = (highest_bid / 2 + cost) / 1.5, (lowest_ask / 2 + 2.5) / 1.5
    ask, bid = (highest_bid / 2 + provider) / 1.5, (lowest_ask / 2 + edge) / 1.5
    clearing = (ask + bid) / 2
    expected = {
        "cooperates": 1,
        "provider_valuation": provider,
        "edge_valuation": edge,
        "provider_bid": ask,
        "edge_bid": bid,
        "clearing_price": clearing,
    }
    assert {name: report[name]["cell-0"] for name in expected} == pytest.approx(expected)
    assert report["provider_utility"] == pytest.approx(clearing - cost)
    assert report["edge_utility"] == pytest.approx(3 * (1.5 - 0.3) + 2.5 - clearing)
    viewers = 3 * (np.log2(16 - 3) - 1.5) + np.log2(16 - 5 / 3) - 2.5
    assert report["viewer_utility"] == pytest.approx(viewers)


def test_a_failed_auction_changes_the_accounts_and_not_the_plan():
    problem = make_problem([3], [3, 5], [3, 1])
    struck, failed = play([problem]), play([problem], auction={"unit_price": 0.1})
    assert contents(failed.placement) == contents(struck.placement)
    assert (struck.report["auctions_failed"], failed.report["auctions_failed"]) == (0, 1)
    assert (failed.report["provider_utility"], failed.report["clearing_price"]) == (
        0,
        {"cell-0": 0},
    )


def test_a_cell_cooperates_only_if_its_viewers_ask_for_more_than_it_can_hold():
    problem = make_problem([10, 10], [11], period_s=2, **by_cell([[0.4], [0.5]]))
    report = play([problem]).report
    assert (report["cooperates"], report["auctions"]) == ({"cell-0": 0, "cell-1": 1}, 1)


def test_it_learns_from_the_last_period_and_not_from_smoothed_demand():
    latest = by_cell([[0, 2]])
    problem = make_problem(
        [1], [1, 1], **by_cell([[9, 1]]), latest_rate=latest["rate"], latest_demand=latest["demand"]
    )
    result = play([problem], sharing=False)
    assert group_values(result, problem) == pytest.approx([0, 0.7 * 2])
    assert contents(result.placement) == [{1}]
