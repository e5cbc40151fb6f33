"""Puts the forecast for segments into one keeper's terms: its clock, its viewers, its sizes."""

from collections import OrderedDict
from collections.abc import Iterator
from math import inf

from edgeproxy.plugin import Segment
from edgeproxy_policies.adaptive.audience import Audience
from edgeproxy_policies.adaptive.segments import by_falling_rate, outlook, steady_rate

MAX_EXPECTED = 4096
HISTORIES_A_TITLE, LEAST_TITLES = 8, 16
SIZE_EXPONENT = 0.3
"""How far a segment's size counts against it. A player's buffer hides a small one's delay."""
WISH_MARGIN = 2
"""A fetch that nobody has asked for must be worth so many times what it evicts."""
KEPT_AT_A_FIT, SIZE_SMOOTHING = 0.9, 0.002


class VideoForecast:
    def __init__(self, history_items: int) -> None:
        self.audience = Audience(max(history_items // HISTORIES_A_TITLE, LEAST_TITLES))
        self.expected: OrderedDict[int, Segment] = OrderedDict()
        """The segments that have lately been asked for and are not held, by key."""
        self._wished: Segment | None = None
        self._sightings = self._requests = 1.0
        self._fitted_at = self._sizes = 0
        self._usual_size = 0.0
        self._speed = self._own_share = 1.0

    def expect(self, key: int, segment: Segment) -> None:
        self.expected[key] = segment
        self.expected.move_to_end(key)
        if len(self.expected) > MAX_EXPECTED:
            self.expected.popitem(last=False)

    def take_expected(self, key: int, size: int) -> Segment | None:
        if segment := self.expected.pop(key, None):
            self._wished, self._sizes = None, self._sizes + 1
            self._usual_size += max(SIZE_SMOOTHING, 1 / self._sizes) * (size - self._usual_size)
        return segment

    def rate(self, segment: Segment, at_home: bool, by_viewers: bool) -> tuple[float, float]:
        """The segment's rate in the cell's own requests, and how many of those it holds for."""
        if not at_home:
            rate, lasts = steady_rate(self.audience, segment) * self._own_share, inf
        elif segment is self._wished:
            rate, lasts = steady_rate(self.audience, segment) / WISH_MARGIN, inf
        elif by_viewers:
            rate, lasts = outlook(self.audience, segment)
        else:
            rate, lasts = steady_rate(self.audience, segment), inf
        return rate * self._speed, lasts / self._speed

    def weight(self, size: int) -> float:
        """The size that a segment is valued as having."""
        usual = self._usual_size or size or 1
        return float(usual * (max(size, 1) / usual) ** SIZE_EXPONENT)

    def wishes(self) -> Iterator[tuple[Segment, float]]:
        for segment, share in by_falling_rate(self.audience):
            self._wished = segment
            yield segment, share

    def fit(self, requests: int) -> None:
        now = self.audience.now
        self._sightings = self._sightings * KEPT_AT_A_FIT + now - self._fitted_at
        self._requests = self._requests * KEPT_AT_A_FIT + requests
        self._speed, self._fitted_at = max(self._sightings / self._requests, 1e-6), now
        self._own_share = min((self.audience.own_requests + 1) / (self._sightings + 1), 1)
        self.audience.own_requests *= KEPT_AT_A_FIT
