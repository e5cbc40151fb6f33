"""Viewers who play titles segment by segment, and who leave, seek and change rendition."""

import heapq
import random
from collections.abc import Iterator
from dataclasses import dataclass
from math import cos, exp, tau

import numpy as np

from edgeproxy.config.fill_windows import DAY_SECONDS
from edgeproxy.simulate.generating.choices import Chooser, between, client_name
from edgeproxy.simulate.generating.url_styles import STYLES
from edgeproxy.simulate.generating.workload import Row, Workload

LADDER_KBIT = (400, 800, 1600, 3200, 6000)
RUNG_SHARES = (0.05, 0.1, 0.25, 0.35, 0.25)
"""For each rung of the ladder, the share of sessions whose link tops out at it."""
SOUND_KBIT = 128
PLAYLIST_BYTES = 2000
BACKWARD_SHARE, MEAN_STEP_BACK = 0.4, 6
"""Of seeks. The others go to any place further on."""
BUSIEST_HOUR = 21


@dataclass
class _Session:
    title: int
    segments: int
    top_rung: int
    rung: int
    segment: int = 0


class _Audience:
    def __init__(self, workload: Workload, chooser: Chooser) -> None:
        self._workload, self._chooser = workload, chooser
        self._chance, self._style = random.Random(workload.seed), STYLES[workload.urls]
        self._watching: dict[int, _Session] = {}

    def rows(self) -> Iterator[Row]:
        workload, number = self._workload, 0
        due = sorted((self._first_start(), each) for each in range(workload.viewers))
        while True:
            now, viewer = due[0]
            if session := self._watching.get(viewer):
                asked, then = self._next_segments(session), now + workload.segment_seconds
                if not self._goes_on(session):
                    del self._watching[viewer]
                    then = self._next_start(now)
            else:
                asked, then = [self._begin(viewer, number / workload.requests)], now + 0.1
            heapq.heapreplace(due, (then, viewer))
            number += len(asked)
            yield from (Row(now, client_name(viewer), *each) for each in asked)

    def _begin(self, viewer: int, progress: float) -> tuple[str, int]:
        workload = self._workload
        [choice] = self._chooser.choose(np.array([viewer]), np.array([progress]))
        [top] = self._chance.choices(range(len(LADDER_KBIT)), RUNG_SHARES)
        title, lengths = int(choice) + 1, (workload.min_segments, workload.max_segments)
        segments = between(*lengths, f"/titles/{title}", workload.seed)
        self._watching[viewer] = _Session(title, segments, top, rung=min(top, 1))
        return self._style.manifest(title), PLAYLIST_BYTES

    def _next_segments(self, session: _Session) -> list[tuple[str, int]]:
        """Returns their keys and sizes. A player climbs a rung at a time, or may step down."""
        workload, asked = self._workload, []
        tracks = [(session.rung, LADDER_KBIT[session.rung])]
        for rung, kbit in [*tracks, (None, SOUND_KBIT)] if self._style.has_sound_apart else tracks:
            begins = session.segment * workload.segment_seconds
            key = self._style.segment(session.title, rung, kbit, session.segment, begins)
            mean = int(kbit * 1000 // 8 * workload.segment_seconds)
            asked.append((key, between(mean * 4 // 5, mean * 6 // 5, key, workload.seed)))
        step = -1 if self._chance.random() < workload.switch else 1
        session.rung = min(max(session.rung + step, 0), session.top_rung)
        return asked

    def _goes_on(self, session: _Session) -> bool:
        workload, chance = self._workload, self._chance
        session.segment += 1
        if session.segment == session.segments or chance.random() < workload.abandon:
            return False
        if workload.seek and chance.random() < workload.seek:
            if chance.random() < BACKWARD_SHARE:
                back = 2 + int(chance.expovariate(1 / MEAN_STEP_BACK))
                session.segment = max(session.segment - back, 0)
            else:
                session.segment = chance.randrange(session.segment, session.segments)
        return True

    def _first_start(self) -> float:
        workload = self._workload
        return self._next_start(0) if workload.rhythm else self._chance.uniform(0, workload.pause)

    def _next_start(self, now: float) -> float:
        """With a rhythm, a viewer passes over more of its chances the further the evening is."""
        workload, chance = self._workload, self._chance
        while True:
            now += chance.expovariate(1 / workload.pause)
            phase = cos(tau * (now / DAY_SECONDS - BUSIEST_HOUR / 24))
            if not workload.rhythm or chance.random() < exp(workload.rhythm * (phase - 1)):
                return now


def sessions(workload: Workload, chooser: Chooser) -> Iterator[Row]:
    return _Audience(workload, chooser).rows()
