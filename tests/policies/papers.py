"""The settings of the papers' own experiments, for the tests and for `make reproduce`."""

import numpy as np

from edgeproxy_policies.kelly.costs import Costs
from edgeproxy_policies.kelly.game import Bidder, Game
from tests.policies.problems import make_problem, zipf

STACKELBERG_TERMS = {
    "cooperative": False,
    "unit": 1,
    "viewer_price": 0.3,
    "viewer_tiers": [{"top": 10, "price": 0.5}, {"top": 50, "price": 0.4}],
}
LAYER_BYTES = [102_400_000, 69_600_000, 99_600_000, 348_000_000, 688_400_000]
DESCRIPTIONS_NEEDED = [3, 5, 8, 18, 38]
ROBR_TERMS = {
    "layered": {"pattern": "/{title}/{layer}"},
    "mdc": {"pattern": "/{title}/{layer}", "coding": "mdc", "needed": DESCRIPTIONS_NEEDED},
}
KELLY_DEMAND = np.array([0.589, 0.294, 0.118])
KELLY_CLASS_SIZES = np.array([0.1, 0.4, 1.0])


def rental_problem(capacity, exponent=0.5):
    """Zou et al., Section VII-A, with sizes in rotation instead of at random."""
    return make_problem([capacity] * 5, 1 + np.arange(100) % 5, 1000 * zipf(100, exponent), 0.25, 2)


def video_problem(coding, cells):
    """Avrachenkov et al., Table I: 200 videos, and room for five of them in each cell."""
    sizes = LAYER_BYTES if coding == "layered" else [sum(LAYER_BYTES) // 38] * 38
    keys = [f"/video-{video}/{chunk}" for video in range(200) for chunk in range(len(sizes))]
    rate = np.repeat(zipf(200, 1), len(sizes))
    return make_problem([5 * sum(LAYER_BYTES)] * cells, sizes * 200, rate, keys=keys)


def milan_costs(radius_metres, split=None):
    """De Pellegrini et al., Fig. 3."""
    in_reach = np.pi * (radius_metres / 1000) ** 2 * 786.2
    return Costs(demand=KELLY_DEMAND, size=KELLY_CLASS_SIZES, in_reach=in_reach, fixed_split=split)


KELLY_PROVIDERS = [([0.18, 0.27, 0.55], 0.3), ([0.3, 0.6, 0.1], 0.1), ([0.6, 0.1, 0.3], 0.2)]
"""Fig. 4b: each provider's demand by class, and the Λ of its classes."""


def three_providers():
    costs = (
        Costs(demand=np.array(demand), size=np.full(3, 1 / density), in_reach=1)
        for demand, density in KELLY_PROVIDERS
    )
    return Game([Bidder(costs=each, max_bid=100) for each in costs], reserve=2)
