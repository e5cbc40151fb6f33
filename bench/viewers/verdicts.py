"""Medians, their noise, and whether edgeproxy does what it must."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from math import isfinite
from statistics import median
from typing import NamedTuple

from bench.viewers.contenders import DIRECT, NGINX, OURS, TITLES
from bench.viewers.figures import Figures, Viewing
from bench.viewers.machine import OVERLOADED


class Measure(NamedTuple):
    name: str
    """The field of `Figures`."""
    title: str
    unit: str
    least_noise: float
    least_share: float
    sign: int = 1
    """Negative if more is better."""

    def of(self, samples: Iterable[Figures]) -> list[float]:
        return [getattr(each, self.name) for each in samples]

    def median(self, samples: Iterable[Figures]) -> float:
        return median(self.of(samples))

    def noise(self, samples: Sequence[Figures]) -> float:
        """How far the viewings lie apart. There is a floor, since a few can agree by chance."""
        values = self.of(each for each in samples if not each.error) or [0]
        return max(max(values) - min(values), self.least_noise, self.least_share * median(values))

    def compare(self, ours: Sequence[Figures], theirs: Sequence[Figures]) -> int:
        """1 if ours are better by more than the noise of theirs, -1 if they are worse, or 0."""
        gain = self.sign * (self.median(theirs) - self.median(ours))
        noise = self.noise(theirs)
        return (gain > noise) - (gain < -noise)


MEASURES = START, SEEK, STALLS, STALLED, BITRATE, ORIGIN = (
    Measure("start", "first frame", "s", 0.1, 0.05),
    Measure("seek", "seek", "s", 0.1, 0.05),
    Measure("stalls", "stalls", "", 0.5, 0),
    Measure("stalled", "time stalled", "s", 0.25, 0.05),
    Measure("bitrate", "bitrate", "Mbit/s", 0, 0.05, sign=-1),
    Measure("origin", "origin bytes", "MB", 0, 0.05),
)
FELT = MEASURES[:-1]
"""What a viewer notices."""


class Row(NamedTuple):
    profile: str
    player: str
    warm: bool
    samples: dict[str, list[Figures]]
    """By contender."""

    @property
    def must_lead(self) -> bool:
        return self.profile == "satellite" and not self.warm and NGINX in self.samples

    def verdict(self) -> str:
        if self.misses():
            return "**missed**"
        if OURS not in self.samples or not (DIRECT in self.samples or self.must_lead):
            return ""
        # An overloaded machine widens the noise until anything passes.
        busy = max(each.busy for each in self.samples[OURS] + self.samples.get(DIRECT, []))
        return "unsure" if busy > OVERLOADED else "met"

    def misses(self) -> list[str]:
        """Each way in which edgeproxy falls short."""
        if OURS not in self.samples:
            return []
        if errors := [each.error for each in self.samples[OURS] if each.error]:
            return [f"a viewing failed: {errors[0]}"]
        misses = []
        if DIRECT in self.samples:
            misses += self._behind(DIRECT, MEASURES if self.warm else FELT)
        if self.must_lead:
            misses += self._behind(NGINX, FELT)
            if not any(each.compare(self.samples[OURS], self.samples[NGINX]) > 0 for each in FELT):
                misses.append("ahead of nginx in nothing")
        return misses

    def _behind(self, other: str, measures: Sequence[Measure]) -> list[str]:
        ours, theirs = self.samples[OURS], self.samples[other]
        if not isfinite(START.median(theirs)):
            return [f"nothing to compare with: the viewings failed ({TITLES[other]})"]
        return [
            f"{each.title} {each.median(ours):.2f} against {each.median(theirs):.2f} "
            f"± {each.noise(theirs):.2f} {each.unit}".strip()
            + f" ({TITLES[other]})"
            for each in measures
            if each.compare(ours, theirs) < 0
        ]


def rows_of(viewings: Iterable[Viewing]) -> list[Row]:
    """With no cache a warm viewing is just another cold one, so both rows have all of them."""
    rows: dict[tuple[str, str, bool], dict[str, list[Figures]]] = defaultdict(dict)
    for each in viewings:
        for warm in (False, True) if each.contender == DIRECT else (each.warm,):
            samples = rows[each.profile, each.player, warm]
            samples.setdefault(each.contender, []).append(each.figures)
    return [Row(*key, samples) for key, samples in rows.items()]
