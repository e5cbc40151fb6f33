"""Which cell fetches an item for the group: rendezvous hashing, weighted by capacity."""

import math
from collections.abc import Mapping

from xxhash import xxh3_64_intdigest

STRIPE_SLICES = 8
"""Slices share a home in runs of this many, so a video segment costs one origin request."""


def home_of(resource: bytes, slice_index: int, capacities: Mapping[str, int]) -> str:
    seed = xxh3_64_intdigest(resource, seed=slice_index // STRIPE_SLICES)

    def score(name: str) -> tuple[float, str]:
        draw = ((xxh3_64_intdigest(name.encode(), seed=seed) >> 12) + 0.5) / (1 << 52)
        return max(capacities[name], 1) / -math.log(draw), name

    return max(capacities, key=score)
