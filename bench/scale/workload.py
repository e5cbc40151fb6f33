"""Requests for the segments of a large catalogue."""

import numpy as np

SEGMENTS, SEGMENTS_A_TITLE = 1_000_000, 100
SKEW = 0.9

_weights = np.cumsum(np.arange(1, SEGMENTS + 1) ** -SKEW)


def draw(rng: np.random.Generator, count: int) -> np.ndarray:
    return np.searchsorted(_weights, rng.random(count) * _weights[-1])


def path_of(rank: int) -> str:
    """With a title's random id in it, so that it packs no better than real ones."""
    title, segment = divmod(rank * 7919 % SEGMENTS, SEGMENTS_A_TITLE)
    return f"/vod/{(title + 1) * 0x9E3779B97F4A7C15 % 2**64:016x}/1080p/segment-{segment:05}.m4s"
