"""Turns viewers' choices into requests: for whole titles, or for their segments."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from edgeproxy.simulate.generating.choices import Chooser, between, client_name
from edgeproxy.simulate.generating.sessions import sessions
from edgeproxy.simulate.generating.workload import Row, Workload

REQUESTS_A_SECOND = 100
BATCH = 10_000


def generate(workload: Workload) -> Iterator[Row]:
    rng = np.random.default_rng(workload.seed)
    chooser = Chooser(workload, rng)
    rows = (
        sessions(workload, chooser) if workload.sessions else _whole_titles(workload, chooser, rng)
    )
    return islice(rows, workload.requests)


def _whole_titles(workload: Workload, chooser: Chooser, rng: np.random.Generator) -> Iterator[Row]:
    for first in range(0, workload.requests, BATCH):
        numbers = np.arange(first, min(first + BATCH, workload.requests))
        viewers = rng.integers(workload.viewers, size=len(numbers))
        titles = chooser.choose(viewers, numbers / workload.requests)
        for number, viewer, title in np.column_stack([numbers, viewers, titles]).tolist():
            key = f"/titles/{title + 1}/video.mp4"
            size = between(workload.min_size, workload.max_size, key, workload.seed)
            yield Row(number / REQUESTS_A_SECOND, client_name(viewer), key, size)
