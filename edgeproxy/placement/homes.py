"""Which cell fetches an item for the group: rendezvous hashing, weighted by capacity."""

import math
from collections.abc import Mapping
from itertools import repeat

from xxhash import xxh3_64_intdigest

STRIPE_SLICES = 8
"""How many slices in a row share a home, so that a video segment costs one origin request."""


class Homes:
    """The homes among one cell and those that it may ask."""

    def __init__(self, me: str = "") -> None:
        self.me = me
        self.epoch = 0
        """A number that rises whenever homes move, so an answer can be remembered until then."""
        self._capacities: Mapping[str, int] = {}
        self.spread_over({me: 1})

    def spread_over(self, capacities: Mapping[str, int]) -> None:
        if capacities != self._capacities:
            self._capacities = capacities
            self._encoded = [name.encode() for name in capacities]
            self._weights = [max(capacity, 1) for capacity in capacities.values()]
            self._are_equal = len(set(self._weights)) == 1
            self.epoch += 1

    def of(self, resource: bytes, slice_index: int) -> str:
        seed = xxh3_64_intdigest(resource, slice_index // STRIPE_SLICES)
        draws = map(xxh3_64_intdigest, self._encoded, repeat(seed))
        # With equal weights, scores rank as draws do.
        scores = draws if self._are_equal else map(_score, draws, self._weights)
        return max(zip(scores, self._capacities, strict=True))[1]

    def is_here(self, resource: bytes, slice_index: int) -> bool:
        return len(self._encoded) == 1 or self.of(resource, slice_index) == self.me


def _score(draw: int, weight: int) -> float:
    return weight / -math.log(((draw >> 12) + 0.5) / (1 << 52))
