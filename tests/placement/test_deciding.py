"""The parts of placement that do no I/O."""

import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgeproxy.placement.delays import Delays
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.placement.eviction_by_lru import LruEviction
from edgeproxy.placement.history import DemandHistory
from edgeproxy.placement.plan import Plan, Report
from edgeproxy.placement.planner import Planner
from edgeproxy.plugin import Limits, Placement, Result, Segment


def report(cell, counts, held=(), **more):
    return Report(
        **{"cell": cell, "capacity": 100, "plan_version": 0} | more,
        keys=list(counts),
        counts=list(counts.values()),
        sizes=[10] * len(counts),
        held=[key in held for key in counts],
    )


def test_an_endless_stream_of_new_keys_neither_grows_the_tally_nor_hides_the_popular():
    counter, rng = DemandCounter(max_items=100), random.Random(0)
    for number in range(50_000):
        counter.count(b"/once/%d" % number, 1)
        if rng.random() < 0.2:
            counter.count(b"/hot", 1)
    tally = counter.take().counts
    assert len(tally) <= 100
    assert tally[b"/hot"] == pytest.approx(10_000, rel=0.05)
    assert counter.take().counts == {}


def test_demand_is_smoothed_as_in_equation_4():
    history = DemandHistory(weight=0.25, max_items=10)
    history.add_period([report("a", {b"x": 8}), report("b", {b"x": 8, b"y": 4})], seconds=2)
    history.add_period([report("a", {b"y": 20})], seconds=2)
    assert history.keys == [b"y", b"x"]
    assert history.rates == pytest.approx([0.75 * 0.25 * 2 + 0.25 * 10, 0.75 * 0.25 * 8])
    items, rates = history.row_of("b")
    assert dict(zip(items, rates, strict=True)) == pytest.approx({0: 0.375, 1: 0.75})


def test_a_burst_that_ends_a_period_early_counts_for_its_requests_and_no_more():
    history = DemandHistory(weight=0.5, max_items=10)
    history.add_period([report("a", {b"steady": 300})], seconds=100)
    history.add_period([report("a", {b"burst": 100})], seconds=0.1)
    assert history.keys == [b"steady", b"burst"]
    assert history.rates * history.seconds == pytest.approx([75, 50])
    assert history.latest_rates * history.seconds == pytest.approx([0, 100])


def test_a_period_with_few_requests_counts_as_part_of_a_window():
    history = DemandHistory(weight=0.75, max_items=10)
    history.add_period([report("a", {b"x": 100})], seconds=1, least_window=10)
    history.add_period([report("a", {b"y": 5})], seconds=1, least_window=10)
    assert history.rates == pytest.approx([0.5 * 75, 0.5 * 5])


def test_the_history_keeps_the_most_wanted_and_forgets_the_idle():
    history = DemandHistory(weight=0.5, max_items=2)
    history.add_period([report("a", {b"x": 1, b"y": 3, b"z": 2})], seconds=1)
    assert history.keys == [b"y", b"z"]
    for _ in range(15):
        history.add_period([report("a", {b"w": 1})], seconds=1)
    assert history.keys == [b"w"]


class TrafficRecorder:
    def plan(self, problem):
        self.problem = problem
        calls = problem.state.get("calls", 0) + 1
        placement = Placement.from_cells([[0], []])
        return Result(placement=placement, report={"price": {"a": 2}}, state={"calls": calls})


def test_the_policy_is_told_what_cells_hold_and_gets_its_state_back():
    policy = TrafficRecorder()
    planner = Planner(policy, DemandHistory(1, 10), Delays(0.5, 5))
    reports = [report("b", {b"x": 2, b"\xe9": 1}, {b"x"}, plan_version=7), report("a", {})]
    first = planner.plan(reports, 1, Plan())
    assert (first.version, first.cells, first.keys) == (8, ["a", "b"], [b"x"])
    assert (first.holders, first.sources) == ([b"\0"], [b"\1"])
    assert [(each.name, each.of, each.value) for each in first.figures] == [("price", "a", 2)]

    planner.plan(reports, 1, first)
    assert policy.problem.keys == ("x", "#e9")
    assert [policy.problem.previous.items_of(cell).tolist() for cell in (0, 1)] == [[0], [0]]
    assert policy.problem.state["calls"] == 1
    assert planner.plan([report("a", {b"x": 0})], 1, first) is None


@pytest.mark.parametrize(
    ("configured", "measured", "expected"),
    [
        ((None, None), (0.01, 2), (0.01, 2)),
        ((None, None), (0.01, 0.005), (0.01, 0.1)),
        ((None, None), (None, None), (0.001, 0.01)),
        ((2, 3), (0.01, 9), (2, 3)),
        ((None, 0.5), (1, 9), (0.5, 0.5)),
    ],
)
def test_delays_are_measured_unless_configured(configured, measured, expected):
    reports = [report("a", {}, sibling_delay=measured[0], origin_delay=measured[1])]
    assert Delays(*configured).resolve(reports) == pytest.approx(expected)


keys = st.integers(0, 11)


@given(st.lists(keys | st.frozensets(keys), max_size=60))
def test_retention_stays_within_capacity_and_never_evicts_what_is_planned(steps):
    retention, held, plan = LruEviction(capacity=20), set(), frozenset()
    for step in steps:
        if isinstance(step, frozenset):
            retention.follow(plan := step)
        elif step in held:
            retention.remove(step)
            held.remove(step)
        elif retention.accepts(step, step + 1):
            victims = retention.admit(step, step + 1)
            assert plan.isdisjoint(victims)
            held = held - set(victims) | {step}
        assert retention.used == sum(key + 1 for key in held) <= 20
        assert retention.planned_bytes == sum(key + 1 for key in held & plan)


def test_a_policy_sees_a_routes_key_with_its_path_first():
    policy = TrafficRecorder()
    planner = Planner(policy, DemandHistory(1, 10), Delays(0.5, 5))
    planner.plan([report("a", {b"vod.0f@a.test/p?q slice=1": 1}), report("b", {})], 1, Plan())
    assert policy.problem.keys == ("/p?q slice=1 route=vod.0f@a.test",)


@pytest.mark.parametrize(
    ("keeps", "siblings", "unlisted", "own", "sibling", "copies"),
    [
        (False, None, 0, 0.7, 0.2, [1, 0, 1, 1]),
        (False, {"b": ["a"]}, 0, 0.7, 0, [1, 0, 1, 1]),
        (False, None, 10, 0.35, 0.1, [1, 0, 1, 1]),
        (True, None, 0, 0.8, 0.2, [1, 0, 2, 0]),
    ],
)
def test_a_plan_predicts_its_hit_ratios(keeps, siblings, unlisted, own, sibling, copies):
    class Fixed:
        if keeps:
            keeper = list

        def plan(self, problem):
            hot, warm = problem.keys.index("/hot"), problem.keys.index("/warm")
            placement = Placement.from_cells([[hot], [hot, warm]])
            return Result(placement=placement, limits=Limits(siblings=siblings))

    reports = [
        report("a", {b"/hot": 3, b"/warm": 2, b"/cold": 1}, held=[b"/cold"], unlisted=unlisted),
        report("b", {b"/hot": 3, b"/warm": 1}),
    ]
    outlook = Planner(Fixed(), DemandHistory(1, 10), Delays(1, 5)).plan(reports, 2, Plan()).outlook
    assert (outlook.own, outlook.sibling) == pytest.approx((own, sibling))
    assert list(outlook.copies.values()) == copies


def told(*periods, max_items=10):
    """The problem that a policy gets after these periods of reports."""
    policy, plan = TrafficRecorder(), Plan()
    planner = Planner(policy, DemandHistory(0.5, max_items), Delays(None, None))
    for reports in periods:
        plan = planner.plan(reports, 1, plan)
    return policy.problem


def test_a_planned_item_that_has_not_arrived_is_not_taken_for_held():
    first = [report("a", {b"x": 9}), report("b", {})]
    for lacking, expected in (([], [0]), ([b"x"], [])):
        problem = told(first, [report("a", {b"y": 1}, lacking=lacking), report("b", {})])
        assert problem.previous.items_of(0).tolist() == expected


def test_what_any_cell_knows_of_a_segment_lasts_as_long_as_its_item():
    segment, history = Segment(title=1, rendition=2, position=3), DemandHistory(0.5, 1)
    first = [report("a", {b"x": 9, b"y": 1}, segments=[segment, None]), report("b", {b"x": 1})]
    assert told(first, [report("a", {b"z": 99}), report("b", {})]).segments == (None, segment, None)
    history.add_period(first, 1)
    history.add_period([report("a", {b"z": 99})], 1)
    assert history.segments == {}


def test_the_last_periods_demand_is_told_by_cell():
    first = [report("a", {b"x": 40}), report("b", {b"x": 8})]
    latest = told(first, [report("a", {b"y": 3, b"x": 0}), report("b", {b"x": 2})]).latest_demand
    rows = [(latest.items_of(cell).tolist(), latest.rates_of(cell).tolist()) for cell in (0, 1)]
    assert rows == [([1], [3]), ([0], [2])]


def test_size_costs_time_and_each_cell_has_its_own_delay():
    near = report("a", {b"x": 1}, origin_delay=1, origin_bandwidth=5)
    problem = told([near, report("b", {}, origin_delay=3)])
    assert problem.origin_delay == pytest.approx([2 + 10 / 5])
    assert [problem.delays_at(cell)[1][0] for cell in (0, 1)] == pytest.approx([3, 5])


def test_predictions_learn_from_what_followed():
    planner, plan = Planner(TrafficRecorder(), DemandHistory(1, 10), Delays(1, 5)), Plan()
    answered = {"own": 300, "sibling": 450, "origin": 250}
    reports = [report("a", {b"x": 500}, answered=answered), report("b", {b"x": 500})]
    first = planner.plan(reports, 1, plan)
    assert (first.outlook.own, first.outlook.sibling) == (0.5, 0.5)
    second = planner.plan(reports, 1, first).outlook
    assert (second.own, second.sibling) == pytest.approx((0.3, 0.45))
    assert second.measured == {"own": 0.3, "sibling": 0.45}
    assert second.last_predicted == {"own": 0.5, "sibling": 0.5}
