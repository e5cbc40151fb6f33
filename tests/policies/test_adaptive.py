"""`adaptive`: its keeper, its plans, and its lead over the baselines."""

import random
import tracemalloc
from dataclasses import replace
from itertools import count

import pytest

from edgeproxy.placement.eviction_by_keeper import KeeperEviction
from edgeproxy.plugin import CellDemand, Placement, Problem, Site
from edgeproxy_policies.adaptive import Adaptive
from edgeproxy_policies.adaptive.keeper import AdaptiveKeeper
from tests.support.traces import BASELINES, generated, simulate, trace_of


class Lone:
    def __init__(self, capacity, objective="delay", **site):
        keeper = Adaptive(objective=objective).keeper(Site(capacity=capacity, **site))
        self.room = KeeperEviction(capacity, keeper, lambda error: pytest.fail(repr(error)))

    def ask(self, keys, size=1, at_home=True):
        """Returns the misses."""
        misses = 0
        for key in keys:
            self.room.touch(key, at_home)
            if key not in self.room.held:
                misses += 1
                self.room.offer(key, size, at_home)
        return misses


@pytest.mark.parametrize("rounds", [2, 5, 40])
@pytest.mark.parametrize("favourites", [8, 90, 900])
def test_a_scan_displaces_nothing_that_was_asked_for_again(favourites, rounds):
    cell = Lone(favourites + 5)
    cell.ask(list(range(favourites)) * rounds)
    cell.ask(range(1000, 9000))
    assert cell.ask(range(favourites)) == 0


@pytest.mark.parametrize("capacity", [10, 300])
def test_a_new_hit_enters_a_cell_of_favourites_within_a_few_requests(capacity):
    cell = Lone(capacity)
    cell.ask(list(range(capacity)) * 30)
    assert cell.ask([-1] * 50) <= 5


@pytest.mark.parametrize("slices", [1, 6])
def test_where_new_items_draw_crowds_each_is_kept_from_its_first_request(slices):
    cell, rng, misses = Lone(100), random.Random(1), [0] * 400
    for segment in range(400):
        for _ in range(8):
            cell.ask([-1 - rng.randrange(60)])
            misses[segment] += cell.ask(range(segment * slices, (segment + 1) * slices))
    assert set(misses[-100:]) == {slices}


def test_favourites_that_fall_silent_make_way():
    cell, rng = Lone(50), random.Random(1)
    cell.ask(rng.choices(range(50), k=10_000))
    cell.ask(rng.choices(range(100, 150), k=1500))
    assert cell.ask(range(100, 150)) <= 2


@pytest.mark.parametrize(("objective", "holds_large"), [("delay", False), ("bytes", True)])
def test_the_objective_decides_between_one_large_item_and_many_small(objective, holds_large):
    cell = Lone(100, objective)
    for _ in range(50):
        cell.ask([-1] * 2, size=100)
        cell.ask(range(10), size=10)
    cell.ask([-1], size=100)
    cell.ask(range(10), size=10)
    assert (-1 in cell.room.held) == holds_large


@pytest.mark.parametrize(("sibling_delay", "is_copied"), [(0.01, False), (2.5, True)])
def test_a_further_copy_must_repay_its_room_at_the_siblings_delay(sibling_delay, is_copied):
    cell = Lone(20, delays=lambda: (sibling_delay, 5))
    for _ in range(40):
        cell.ask(range(20))
        cell.ask([-1] * 8, at_home=False)
    assert (-1 in cell.room.held) == is_copied


def test_what_a_restart_found_outlasts_a_scan_while_some_of_it_is_wanted():
    cell = Lone(2000)
    for key in range(2000):
        cell.room.offer(key, 1, True, insist=True)
    for key in range(1000):
        cell.ask([key, *range(10_000 + 3 * key, 10_003 + 3 * key)])
    assert cell.ask(range(1000, 2000)) < 500


@pytest.mark.slow
def test_memory_is_bounded_under_endless_new_keys():
    cell, sizes = Lone(200, history_items=500), []
    tracemalloc.start()
    for start in range(0, 24_000, 8000):
        for key in range(start, start + 8000):
            cell.ask([key] * (1 + key % 5 // 4), at_home=key % 3 == 0)
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert sizes[-1] < 1.2 * sizes[0]


def test_valuations_a_request_do_not_grow_with_the_cell(monkeypatch):
    calls, enqueue = count(), AdaptiveKeeper._enqueue
    monkeypatch.setattr(AdaptiveKeeper, "_enqueue", lambda *a: (next(calls), enqueue(*a)))
    for capacity in (50, 5000):
        before, rng = next(calls), random.Random(1)
        Lone(capacity).ask(int(capacity * 10 * rng.random() ** 3) for _ in range(30_000))
        assert next(calls) - before < 3 * 30_000


def period(rates, held=(0, 1, 2), state=None):
    """Two cells, of which only the first has viewers for the second item."""
    return Problem(
        cells=["a", "b"],
        capacity=[4, 4],
        keys=["/both", "/local", "/live", *(f"/{number}" for number in range(9))],
        size=[1] * 12,
        rate=[*rates, *[0.01] * 9],
        sibling_delay=0.5,
        origin_delay=5,
        demand=CellDemand.from_cells(
            [
                ([0, 1, 2], [rates[0] / 2, rates[1], rates[2] / 2]),
                ([0, 2], [rates[0] / 2, rates[2] / 2]),
            ]
        ),
        previous=Placement.from_cells([list(held), []]),
        state=state,
    )


def plans(history, policy=Adaptive(), **changes):  # noqa: B008 - frozen
    state, rows = None, []
    for rates in history:
        result = policy.plan(period(rates, state=state, **changes))
        state = result.state
        rows.append([set(result.placement.items_of(cell).tolist()) for cell in (0, 1)])
    return rows


def test_a_plan_copies_only_lasting_demand_to_where_it_is_wanted():
    nothing = [set(), set()]
    found = plans([(9, 5, 0), (9, 5, 50), (9, 5, 50), (0, 5, 0)])
    assert found == [nothing, nothing, [{0, 1}, {0}], [{1}, set()]]


def test_a_plan_fetches_nothing_that_only_the_origin_has_or_that_saves_no_bytes():
    steady = [(9, 5, 0)] * 3
    assert plans(steady, held=[1])[-1] == [{1}, set()]
    assert plans(steady, Adaptive(objective="bytes"))[-1] == [set(), set()]


def test_a_problem_can_still_be_narrowed_with_replace():
    fields = {"keys": ["/a"], "size": [1], "rate": [2], "sibling_delay": 1, "origin_delay": 1}
    narrowed = replace(period((1, 1, 1)), demand=None, previous=None, **fields)
    assert narrowed.latest_rate.tolist() == [2]


@pytest.mark.parametrize("kind", ["sessions", "drift", "flash-crowd"])
@pytest.mark.slow
def test_it_beats_every_baseline(tmp_path, kind):
    trace = trace_of(tmp_path, generated(kind, requests=40_000, seed=7))
    layout = (8, sum(trace.sizes) // 100)
    others = [simulate(trace, name, *layout) for name in BASELINES]
    delay = simulate(trace, "adaptive", *layout).mean_delay_s
    origin_bytes = simulate(trace, "adaptive", *layout, objective="bytes").origin_bytes
    assert delay < min(each.mean_delay_s for each in others)
    assert origin_bytes < 1.02 * min(each.origin_bytes for each in others)


def test_a_long_run_of_hits_costs_no_valuations_and_misleads_no_eviction(monkeypatch):
    cell = Lone(200)
    cell.ask(list(range(200)) * 20)
    calls, enqueue = count(), AdaptiveKeeper._enqueue
    monkeypatch.setattr(AdaptiveKeeper, "_enqueue", lambda *a: (next(calls), enqueue(*a)))
    cell.ask(list(range(100)) * 1000)
    assert next(calls) == 0
    cell.ask([key for pair in zip(range(100), range(500, 600), strict=True) for key in pair] * 10)
    assert cell.ask([*range(100), *range(500, 600)]) == 0


def test_a_keeper_that_is_dropped_frees_its_memory():
    tracemalloc.start()
    cell = Lone(5000)
    cell.ask(range(5000))
    held = tracemalloc.get_traced_memory()[0]
    del cell
    left = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert left < held / 10
