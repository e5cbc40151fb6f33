"""How viewers move through titles, pooled over all of them: where they begin, leave and switch."""

from collections import Counter
from itertools import pairwise
from math import exp, log
from typing import NamedTuple

FURTHEST = 1 << 16
BAND_STARTS = [*range(8), *(round(2 ** (step / 3)) for step in range(9, 49))]
"""Positions are counted in bands: singly at first, where most changes, and then ever wider."""
RAMP = 4
"""The positions at which a player is still climbing, each with renditions' shares of its own."""
MOST_LOYAL = 4
MAX_RENDITIONS = 256
KEPT_AT_A_FIT = 0.98
GUESSED_GOING_ON, GUESS_STRENGTH = 0.9, 20
COMMON_SHARE, GUESSED_SHARE = 0.01, 0.25


band_of = b"".join(
    bytes([band]) * (stop - start) for band, (start, stop) in enumerate(pairwise(BAND_STARTS))
).__getitem__


class Point(NamedTuple):
    """What holds at one position of any title."""

    band: int
    survival: float
    """The logarithm of the chance to get here from the first segment."""
    reach: float
    """Requests for each viewing that begins, those after a seek included."""
    lead: float
    """How many segments earlier such a request's viewer was first seen on the way here."""


class Habits:
    def __init__(self) -> None:
        self.viewings = 1.0
        self.landings, self.left, self.went_on = ([0.0] * len(BAND_STARTS) for _ in range(3))
        self.landings[0] = 1
        self.renditions: list[Counter[int]] = [Counter() for _ in range(RAMP + 1)]
        self.checked, self.stayed = [2.0] * (MOST_LOYAL + 1), [1.0] * (MOST_LOYAL + 1)
        """By a viewer's loyalty to its usual rendition: how often it was in that a little later."""
        self._counts: list[dict[int, float]] = [{} for _ in self.renditions]
        self.fit()

    def at(self, index: int) -> Point:
        point = self._points.get(index)
        if point is None:
            point = self._points[index] = self._point(index)
        return point

    def fit(self) -> None:
        self._points: dict[int, Point] = {}
        self._bands: list[tuple[float, float, float, float]] = []
        going_on, survival, carried = GUESSED_GOING_ON, 0.0, 0.0
        for band, (start, stop) in enumerate(pairwise(BAND_STARTS)):
            # A band that few have reached is taken to be like the one before.
            tried = self.went_on[band] + self.left[band] + GUESS_STRENGTH
            going_on = (self.went_on[band] + GUESS_STRENGTH * going_on) / tried
            going_on = min(max(going_on, 0.01), 0.9999)
            landing = self.landings[band] / self.viewings / (stop - start)
            self._bands.append((going_on, survival, carried, landing))
            kept = going_on ** (stop - start)
            survival += (stop - start) * log(going_on)
            carried = carried * kept + landing * going_on * (1 - kept) / (1 - going_on)
        self.loyalty = [
            stayed / all_ for stayed, all_ in zip(self.stayed, self.checked, strict=True)
        ]
        self._fit_shares()
        self.viewings = max(self.viewings * KEPT_AT_A_FIT, 1)
        for counts in (self.landings, self.left, self.went_on):
            counts[:] = [each * KEPT_AT_A_FIT for each in counts]
        for loyalty, checked in enumerate(self.checked):
            if checked > GUESS_STRENGTH:
                self.checked[loyalty] *= KEPT_AT_A_FIT
                self.stayed[loyalty] *= KEPT_AT_A_FIT

    def _fit_shares(self) -> None:
        shares: list[dict[int, float]] = []
        for place, (old, new) in enumerate(zip(self._counts, self.renditions, strict=True)):
            merged = {each: old.get(each, 0) * KEPT_AT_A_FIT + new[each] for each in {*old, *new}}
            kept = sorted(merged, key=merged.__getitem__, reverse=True)[:MAX_RENDITIONS]
            total = sum(merged.values())
            self._counts[place] = {each: merged[each] for each in kept}
            shares.append({each: merged[each] / total for each in kept if total})
            new.clear()
        common = {each for place in shares for each in place if place[each] >= COMMON_SHARE}
        self.shares = [{each: place.get(each, 0) + 0.001 for each in common} for place in shares]
        """By position up to RAMP: each rendition's part of the requests, if many titles have it."""

    def _point(self, index: int) -> Point:
        band = band_of(index)
        going_on, survival, carried, landing = self._bands[band]
        steps = index - BAND_STARTS[band]
        kept = going_on**steps
        survival += steps * log(going_on)
        reach = carried * kept + landing * (1 - kept * going_on) / (1 - going_on) + 1e-9
        from_the_start = min(exp(survival) * self._bands[0][3] / reach, 1)
        after_a_seek = min(index / 2, going_on / (1 - going_on))
        return Point(
            band, survival, reach, from_the_start * index + (1 - from_the_start) * after_a_seek
        )
