import numpy as np
import pytest

from edgeproxy_policies.knapsack import argsort_desc, best_subset, by_worth_per_byte, first_fit
from tests.policies.problems import most_worth


def checked_worth(size, worth, room):
    chosen = best_subset(size, worth, room)
    assert len(set(chosen)) == len(chosen)
    assert size[chosen].sum() <= room
    return worth[chosen].sum()


@pytest.mark.parametrize("seed", range(60))
def test_exact_for_a_few_dozen_items(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(0, [6, 100, 10_000][seed % 3], 40)
    worth = rng.integers(0, 5, 40) * 1.0 if seed % 2 else size * rng.uniform(0.5, 1, 40)
    room = int(rng.uniform(0, 1.1) * size.sum())
    assert checked_worth(size, worth, room) == pytest.approx(most_worth(size, worth, room))


@pytest.mark.parametrize("spread", [0, 0.001, 1])
def test_between_first_fit_and_the_fractional_bound_when_the_bounds_bind(spread):
    rng = np.random.default_rng(0)
    size = rng.integers(1, 10**9, 5000)
    worth, room = size * rng.uniform(1, 1 + spread, 5000), int(size.sum() // 3)
    order = by_worth_per_byte(size, worth)
    bound = np.interp(room, np.cumsum(size[order]), np.cumsum(worth[order]))
    found = checked_worth(size, worth, room)
    assert worth[first_fit(order, size, room)].sum() <= found <= bound * (1 + 1e-12)
    assert found > bound * (1 - 1e-4)


def test_first_fit_passes_over_what_does_not_fit():
    assert first_fit(np.arange(5), np.array([4, 7, 3, 4, 3]), 10).tolist() == [0, 2, 4]


def test_ties_keep_their_order():
    values = np.random.default_rng(0).choice([0, 1.5, np.inf], 1000)
    assert np.array_equal(argsort_desc(values), np.argsort(-values, kind="stable"))
