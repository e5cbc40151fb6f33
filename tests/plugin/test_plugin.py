import dataclasses
import io
import json

import numpy as np
import pytest

from edgeproxy.plugin import CellDemand, Placement, Problem, Result

NOTHING = Placement.from_cells([[], []])


def problem_with(**changes):
    fields = {
        "cells": ["north", "south"],
        "capacity": [10, 5],
        "keys": ["/a", "/b", "/c"],
        "size": [4, 5, 6],
        "rate": [3, 2, 1],
        "sibling_delay": 0.5,
        "origin_delay": [5, 6, 7],
    }
    return Problem(**fields | changes)


def test_policies_receive_typed_arrays_whatever_was_given():
    problem = problem_with()
    assert problem.capacity.dtype == problem.size.dtype == np.int64
    assert problem.rate.dtype == problem.origin_delay.dtype == np.float64
    assert problem.sibling_delay.tolist() == [0.5, 0.5, 0.5]
    assert (problem.demand, problem.previous, problem.state) == (None, None, {})
    assert dataclasses.replace(problem, seed=7).seed == 7


def test_a_policy_cannot_change_its_input_but_the_caller_keeps_a_writable_array():
    rate = np.ones(3)
    problem = problem_with(
        rate=rate,
        demand=CellDemand.from_cells([([2, 0], [1.0, 0.5]), ([], [])]),
        previous=Placement.from_cells([[0], [1]]),
        state={"table": np.zeros((2, 2))},
    )
    arrays = [value for value in vars(problem).values() if isinstance(value, np.ndarray)]
    arrays += [problem.demand.items_of(0), problem.demand.rates_of(0)]
    arrays += [problem.previous.items_of(0), problem.state["table"]]
    assert not any(array.flags.writeable for array in arrays)
    assert rate.flags.writeable
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.seed = 1


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("cells", []),
        ("cells", ["north", "north"]),
        ("cells", "ab"),
        ("capacity", [10]),
        ("capacity", [10, -1]),
        ("capacity", [10, 1.5]),
        ("capacity", [2**62, 2**62]),
        ("keys", ["/a", "/b", "/a"]),
        ("keys", [1, 2, 3]),
        ("size", [[4, 5, 6]]),
        ("size", [4, [5], 6]),
        ("size", [4, 5, 2**70]),
        ("rate", [1, 2]),
        ("rate", [1, np.nan, 1]),
        ("rate", ["1", "2", "3"]),
        ("sibling_delay", -0.1),
        ("sibling_delay", None),
        ("origin_delay", np.inf),
        ("origin_delay", [1.0]),
        ("demand", CellDemand.from_cells([([0], [1.0])])),
        ("demand", CellDemand.from_cells([([3], [1.0]), ([], [])])),
        ("previous", Placement.from_cells([[0, 0], []])),
        ("previous", [[0], [1]]),
        ("state", {"table": np.array([{}])}),
        ("period_s", 0),
        ("seed", -1),
        ("seed", 0.5),
    ],
)
def test_bad_input_names_the_field(field, value):
    with pytest.raises(ValueError, match=f"^{field}"):
        problem_with(**{field: value})


@pytest.mark.parametrize("row", [([0, 1], [1.0]), ([0], [-1.0]), ([0.5], [1.0])])
def test_bad_demand_names_the_row(row):
    with pytest.raises(ValueError, match=r"demand\[1\]"):
        CellDemand.from_cells([([], []), row])


def test_the_previous_placement_need_not_fit():
    previous = Placement.from_cells([[0, 1, 2], [2]])
    assert problem_with(previous=previous).previous is previous


def test_an_exact_fit_passes_the_check():
    placement = Placement.from_cells([np.array([2, 0], np.uint32), [1]])
    placement.check(problem_with())
    assert placement.items_of(0).tolist() == [2, 0]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([[0], [2]], "'south' is overfilled: 6 bytes in a capacity of 5"),
        ([[3], []], "'north' has index 3, out of range"),
        ([[], [-1]], "'south' has index -1, out of range"),
        ([[1, 0, 1], []], "'north' has a duplicate of '/b'"),
        ([[0]], "wrong number of cells: 1 for a group of 2"),
    ],
)
def test_the_check_names_the_cell_and_the_cause(rows, message):
    with pytest.raises(ValueError, match=message):
        Placement.from_cells(rows).check(problem_with())


def test_a_mask_is_not_mistaken_for_indices():
    with pytest.raises(ValueError, match="integers"):
        Placement.from_cells([[True, False, True]])


def test_a_report_becomes_plain_json():
    result = Result(placement=NOTHING, report={"rounds": np.int64(3), "bid": {"a": np.float32(1)}})
    assert json.dumps(result.report) == '{"rounds": 3.0, "bid": {"a": 1.0}}'


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("placement", [[0], [1]]),
        ("report", {"price": np.nan}),
        ("report", {"price": "high"}),
        ("report", {"bid": {0: 1.0}}),
        ("report", {"bid": {"a": {"b": 1.0}}}),
        ("state", {"learner": object()}),
    ],
)
def test_a_bad_result_names_the_field(field, value):
    with pytest.raises(ValueError, match=f"^{field}"):
        Result(**{"placement": NOTHING, field: value})


def test_state_survives_storage_without_pickle():
    state = {"table": np.eye(2), "keys": np.array(["/a", "/é"]), "periods": np.array(3)}
    stored = io.BytesIO()
    np.savez(stored, **Result(placement=NOTHING, state=state).state)
    stored.seek(0)
    restored = problem_with(state=np.load(stored, allow_pickle=False)).state
    np.testing.assert_equal(restored, state)
