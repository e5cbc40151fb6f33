"""Turns viewers' choices into requests: for whole titles, or for their segments."""

import heapq
import random
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
from xxhash import xxh3_64_intdigest

from edgeproxy.simulate.generating.choices import Chooser, client_name
from edgeproxy.simulate.generating.workload import Row, Workload

REQUESTS_A_SECOND = 100
BATCH = 10_000

LADDER_KBIT = (400, 800, 1600, 3200, 6000)
RUNG_SHARES = (0.05, 0.1, 0.25, 0.35, 0.25)
"""For each rung of the ladder, the share of sessions whose link tops out at it."""
SEGMENT_SECONDS = 4
SEGMENTS_A_TITLE = (15, 150)
STEP_DOWN_CHANCE = 0.05
MEAN_PAUSE_SECONDS = 10
PLAYLIST_BYTES = 2000


def generate(workload: Workload) -> Iterator[Row]:
    rng = np.random.default_rng(workload.seed)
    rows = _sessions if workload.sessions else _whole_titles
    return islice(rows(workload, Chooser(workload, rng), rng), workload.requests)


def _between(low: int, high: int, name: str, seed: int) -> int:
    """Hashes a name to a number from `low` to `high`, so that no table of names is needed."""
    return low + xxh3_64_intdigest(name.encode(), seed) % (high - low + 1)


def _whole_titles(workload: Workload, chooser: Chooser, rng: np.random.Generator) -> Iterator[Row]:
    for first in range(0, workload.requests, BATCH):
        numbers = np.arange(first, min(first + BATCH, workload.requests))
        viewers = rng.integers(workload.viewers, size=len(numbers))
        titles = chooser.choose(viewers, numbers / workload.requests)
        for number, viewer, title in np.column_stack([numbers, viewers, titles]).tolist():
            key = f"/titles/{title + 1}/video.mp4"
            size = _between(workload.min_size, workload.max_size, key, workload.seed)
            yield Row(number / REQUESTS_A_SECOND, client_name(viewer), key, size)


@dataclass
class _Session:
    title: str
    segments: int
    top_rung: int
    rung: int
    segment: int = 0

    def next_segment(self, seed: int, chance: random.Random) -> tuple[str, int]:
        """Returns the next key and size. A player climbs a rung at a time, or may step down."""
        key = f"{self.title}/{LADDER_KBIT[self.rung]}k/{self.segment}.m4s"
        mean = LADDER_KBIT[self.rung] * 1000 // 8 * SEGMENT_SECONDS
        step = -1 if chance.random() < STEP_DOWN_CHANCE else 1
        self.rung = min(max(self.rung + step, 0), self.top_rung)
        self.segment += 1
        return key, _between(mean * 4 // 5, mean * 6 // 5, key, seed)


def _sessions(workload: Workload, chooser: Chooser, rng: np.random.Generator) -> Iterator[Row]:
    chance, seed = random.Random(workload.seed), workload.seed
    due = sorted((chance.uniform(0, MEAN_PAUSE_SECONDS), each) for each in range(workload.viewers))
    watching: dict[int, _Session] = {}
    for number in range(workload.requests):
        now, viewer = due[0]
        session, wait = watching.get(viewer), float(SEGMENT_SECONDS)
        if session is None:
            [choice] = chooser.choose(np.array([viewer]), np.array([number / workload.requests]))
            title = f"/titles/{choice + 1}"
            [top] = chance.choices(range(len(LADDER_KBIT)), RUNG_SHARES)
            segments = _between(*SEGMENTS_A_TITLE, title, seed)
            watching[viewer] = _Session(title, segments, top, rung=min(top, 1))
            key, size, wait = f"{title}/master.m3u8", PLAYLIST_BYTES, 0.1
        else:
            key, size = session.next_segment(seed, chance)
            if session.segment == session.segments or chance.random() < workload.abandon:
                del watching[viewer]
                wait = chance.expovariate(1 / MEAN_PAUSE_SECONDS)
        heapq.heapreplace(due, (now + wait, viewer))
        yield Row(now, client_name(viewer), key, size)
