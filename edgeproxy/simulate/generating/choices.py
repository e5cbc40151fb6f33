"""Draws the title that each viewer chooses."""

from zlib import crc32

import numpy as np
from xxhash import xxh3_64_intdigest

from edgeproxy.plugin import FloatArray, IntArray
from edgeproxy.simulate.generating.workload import Workload

CROWD_FADES_IN = 0.1
"""The time in which a flash crowd falls to 1/e, as a share of the time between two crowds."""
OLD_TITLE_FADES_IN = 0.5
"""The time in which a title that lost its rank falls to 1/e, as a share of how long it had it."""


def client_name(viewer: int) -> str:
    return f"viewer-{viewer}"


def between(low: int, high: int, name: str, seed: int) -> int:
    """Hashes a name to a number from `low` to `high`, so that no table of names is needed."""
    return low + xxh3_64_intdigest(name.encode(), seed) % (high - low + 1)


class Chooser:
    def __init__(self, workload: Workload, rng: np.random.Generator) -> None:
        self._workload, self._rng = workload, rng
        weights = np.cumsum(np.arange(1.0, workload.titles + 1) ** -workload.zipf)
        self._cumulative = weights / weights[-1]
        self._phases = rng.random(workload.titles)
        self._crowd_starts = rng.uniform(0, 0.5, max(workload.crowds, 1))
        # A region is a cell, when there are as many of each.
        hashes = [crc32(client_name(viewer).encode()) for viewer in range(workload.viewers)]
        self._regions = np.array(hashes) % workload.regions
        self._last: int | None = None

    def choose(self, viewers: IntArray, progress: FloatArray) -> IntArray:
        """Draws a title for each viewer. `progress` runs from 0 to 1 over the trace."""
        workload, rng, count = self._workload, self._rng, len(viewers)
        ranks = np.searchsorted(self._cumulative, rng.random(count))
        shifts = (self._regions[viewers] + 1) * workload.titles // (workload.regions + 1)
        titles = (ranks + shifts * (rng.random(count) < workload.regional)) % workload.titles
        if workload.drift:
            lag = rng.exponential(OLD_TITLE_FADES_IN, count)
            generation = np.maximum(self._phases[titles] + workload.drift * progress - lag, 0)
            titles += workload.titles * generation.astype(np.int64)
        if workload.crowds:
            titles = self._with_crowds(titles, progress)
        return self._with_repeats(titles)

    def _with_crowds(self, titles: IntArray, progress: FloatArray) -> IntArray:
        """Diverts some choices to flash crowds, each for a title that nobody asked for before."""
        workload = self._workload
        crowd = np.minimum(progress * workload.crowds, workload.crowds - 1).astype(np.int64)
        age = progress * workload.crowds - crowd - self._crowd_starts[crowd]
        share = workload.crowd_share * np.exp(-np.abs(age) / CROWD_FADES_IN) * (age >= 0)
        first_unused = workload.titles * (int(workload.drift) + 2)
        return np.where(self._rng.random(len(titles)) < share, first_unused + crowd, titles)

    def _with_repeats(self, titles: IntArray) -> IntArray:
        """Makes some choices repeat the last (Mahboob, Kar, Chakareski and Alam, "CLoSER", 5.4)."""
        known = np.concatenate([[titles[0] if self._last is None else self._last], titles])
        is_new = self._rng.random(len(titles)) >= self._workload.correlation
        chosen: IntArray = known[np.maximum.accumulate(np.arange(1, len(known)) * is_new)]
        self._last = int(chosen[-1])
        return chosen
