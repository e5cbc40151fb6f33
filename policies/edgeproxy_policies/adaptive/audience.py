"""The group's viewers and the titles that they watch. Time is the number of their requests."""

from bisect import bisect_left, insort
from collections import OrderedDict

from msgspec import Struct

from edgeproxy.plugin import Segment
from edgeproxy_policies.adaptive.habits import FURTHEST, MOST_LOYAL, RAMP, Habits, band_of
from edgeproxy_policies.adaptive.history import ItemHistory, RequestHistory

FIT_EVERY, FORECASTS_MEMORY = 512, 200_000
MAX_VIEWERS, MAX_TITLE_RENDITIONS = 20_000, 32
LONGEST_STEP = 2
"""Positions that come from a clock may skip one, and that is no seek."""
GONE_PACES, LATE_REQUESTS = 4, 64
"""A viewer has gone after so many of its usual intervals, and the time that news takes to come."""
PACE_SMOOTHING, TITLE_PACE_SMOOTHING = 0.01, 0.1
CHECK_EVERY = 6
"""After so many segments, it is seen whether a viewer has kept to its usual rendition."""
MOST_VIEWINGS = 256
"""A title's own counts are halved at this, so that they follow its viewers' changing habits."""
USUAL_FIRST, LOWEST_CLOCK = 1, 100_000
EDGE_SEGMENTS, LEAST_LIVE_SEGMENTS = 8, 16


class Title(Struct, eq=False, gc=False):
    starts: ItemHistory
    first: int
    last: int
    slowness: float = 1.0
    """The time between a viewer's requests, as a multiple of the usual time."""
    viewings: float = 0
    at_the_edge: float = 0
    """The viewings that began at the last segment so far."""
    by_band: dict[int, float] = {}
    by_rendition: dict[int, float] = {}
    requests: float = 0
    viewers: list[tuple[int, int]] = []
    """Each one's position and number, in order."""

    @property
    def is_live(self) -> bool:
        return self.at_the_edge >= 2 and self.at_the_edge > self.viewings / 2

    def index_of(self, position: int) -> int:
        return min(max(position - self.first, 0), FURTHEST - 1)


class Viewer(Struct, eq=False, gc=False):
    title: Title
    position: int
    seen_at: int
    usual: int
    """The rendition that it has mostly asked for of late."""
    loyalty: int = 1
    band: int = -1
    """That of its position, if the title is known to go on after that."""
    steps: int = 0
    foretold: int = 0
    foretold_loyalty: int = 0


class Audience:
    def __init__(self, max_titles: int) -> None:
        self.now, self.own_requests = 0, 0.0
        self.pace = 1.0
        """The usual time between a viewer's requests."""
        self.habits = Habits()
        self.titles: OrderedDict[int, Title] = OrderedDict()
        self.viewers: OrderedDict[int, Viewer] = OrderedDict()
        self._max_titles, self._paces = max_titles, 0
        self._starts = RequestHistory(1)

    def watch(self, number: int, segment: Segment, is_own: bool, /) -> None:
        self.now = now = self.now + 1
        self.own_requests += is_own
        if not now % 16:
            self._do_maintenance()
        position, rendition, habits = segment.position, segment.rendition, self.habits
        title, viewer = self.titles.get(segment.title), self.viewers.get(number)
        if viewer is not None and viewer.title is not title:
            self._end(number)
            viewer = None
        if viewer is None or title is None:
            title = self._begin(segment)
            viewer = self.viewers[number] = Viewer(title, position, now, rendition)
            has_landed = True
        else:
            has_landed = not 0 <= position - viewer.position <= LONGEST_STEP
            self._judge(viewer, number, went_on=not has_landed)
            if not has_landed:
                self._go_on(viewer, rendition)
            viewer.position, viewer.seen_at = position, now
            self.viewers.move_to_end(number)
        insort(title.viewers, (position, number))

        if position < title.first:
            title.first = position
        index = title.index_of(position)
        band = band_of(index)
        viewer.band = band if position < title.last else -1
        if position > title.last:
            title.last = position
        if has_landed and not title.is_live:
            habits.landings[band] += 1
        title.by_band[band] = title.by_band.get(band, 0) + 1
        habits.renditions[index if index < RAMP else RAMP][rendition] += 1
        counts, weight = title.by_rendition, float(index >= RAMP)
        if rendition in counts or len(counts) < MAX_TITLE_RENDITIONS:
            counts[rendition] = counts.get(rendition, 0) + weight
            title.requests += weight

    def _begin(self, segment: Segment) -> Title:
        position, title = segment.position, self.titles.get(segment.title)
        if title is None:
            starts = self._starts.detached(segment.title, self.now)
            first = min(position, USUAL_FIRST) if position < LOWEST_CLOCK else position
            title = self.titles[segment.title] = Title(starts, first, position)
            if len(self.titles) > self._max_titles:
                self.titles.popitem(last=False)
        else:
            self._starts.enter(title.starts, self.now, True)
            self.titles.move_to_end(segment.title)
        is_far = position >= LOWEST_CLOCK or position - title.first > LEAST_LIVE_SEGMENTS
        title.at_the_edge += is_far and position > title.last - EDGE_SEGMENTS
        title.viewings += 1
        self.habits.viewings += not title.is_live
        if title.viewings > MOST_VIEWINGS:
            title.viewings, title.at_the_edge = title.viewings / 2, title.at_the_edge / 2
            title.requests /= 2
            title.by_band = {band: count / 2 for band, count in title.by_band.items()}
            title.by_rendition = {each: count / 2 for each, count in title.by_rendition.items()}
        return title

    def _go_on(self, viewer: Viewer, rendition: int) -> None:
        interval, title = self.now - viewer.seen_at, viewer.title
        self._paces += 1
        self.pace += max(PACE_SMOOTHING, 1 / self._paces) * (interval - self.pace)
        title.slowness += TITLE_PACE_SMOOTHING * (interval / self.pace - title.slowness)
        if rendition == viewer.usual:
            viewer.loyalty += viewer.loyalty < MOST_LOYAL
        elif viewer.loyalty > 1:
            viewer.loyalty -= 1
        else:
            viewer.usual = rendition
        viewer.steps += 1
        if viewer.steps % CHECK_EVERY == 1:
            if viewer.foretold_loyalty:
                self.habits.checked[viewer.foretold_loyalty] += 1
                self.habits.stayed[viewer.foretold_loyalty] += rendition == viewer.foretold
            viewer.foretold, viewer.foretold_loyalty = viewer.usual, viewer.loyalty

    def _judge(self, viewer: Viewer, number: int, *, went_on: bool) -> None:
        viewers = viewer.title.viewers
        del viewers[bisect_left(viewers, (viewer.position, number))]
        if viewer.band >= 0:
            self.habits.trials[viewer.band] += 1
            self.habits.went_on[viewer.band] += went_on

    def _end(self, number: int) -> None:
        self._judge(self.viewers.pop(number), number, went_on=False)

    def _do_maintenance(self) -> None:
        viewers = self.viewers
        # Until viewers have been seen to go on, the pace is not known to be less than their number.
        pace = self.pace if self._paces * PACE_SMOOTHING > 1 else max(self.pace, len(viewers))
        while viewers:
            number, viewer = next(iter(viewers.items()))
            patience = GONE_PACES * pace * max(viewer.title.slowness, 1) + LATE_REQUESTS
            if self.now - viewer.seen_at < patience and len(viewers) < MAX_VIEWERS:
                break
            self._end(number)
        if not self.now % FIT_EVERY:
            self.habits.fit()
            for forecast in self._starts.forecasts[True]:
                forecast.fit(FIT_EVERY, FORECASTS_MEMORY)
