"""What `Problem` and `Result` offer beyond the first release's fields."""

from dataclasses import replace

import numpy as np
import pytest

from edgeproxy.plugin import Placement, Result, Segment
from edgeproxy_policies.kelly.placing import part_of
from tests.policies.problems import by_cell, make_problem

SEGMENT = Segment(title=1, rendition=2, position=3)
PROBLEM = make_problem(
    [9, 9],
    [1, 1],
    **by_cell([[1, 2], [3, 4]]),
    latest_rate=[5, 6],
    latest_demand=by_cell([[5, 0], [0, 6]])["demand"],
    segments=[None, SEGMENT],
    cell_origin_delay=[4, 6],
)


def test_replace_still_passes_on_some_of_the_items_and_cells():
    columns = dict.fromkeys(("capacity", "size", "rate", "sibling_delay", "origin_delay"), (1,))
    part = replace(PROBLEM, cells=["a"], keys=["/x"], demand=None, **columns)
    assert (part.segments, part.latest_demand, part.cell_origin_delay) == ((None,), None, None)
    assert part.delays_at(0)[1].tolist() == [1]


def test_a_tenants_part_keeps_them():
    part = part_of(PROBLEM, np.array([1])).replaced(capacity=[1, 1])
    assert (part.segments, part.latest_rate.tolist()) == ((SEGMENT,), [6])
    assert [part.latest_demand.rates_of(cell).tolist() for cell in (0, 1)] == [[], [6]]
    assert part.delays_at(1)[1].tolist() == [6]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("segments", [None]),
        ("segments", [None, (1, 2, 3)]),
        ("cell_origin_delay", [1]),
        ("cell_sibling_delay", [1, -1]),
        ("latest_demand", by_cell([[1, 1]])["demand"]),
    ],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(ValueError, match=name):
        PROBLEM.replaced(**{name: value})


def test_warnings_are_bounded_text():
    nothing = Placement.from_cells([[]])
    result = Result(placement=nothing, warnings=[f"{each}\ud800" * 999 for each in range(99)])
    assert [len(each.encode()) for each in result.warnings] == [300] * 10
    with pytest.raises(ValueError, match="warnings"):
        Result(placement=nothing, warnings="one string")
