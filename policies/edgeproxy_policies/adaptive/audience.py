"""The group's viewers and the titles that they watch. Time is the number of their requests."""

from collections import OrderedDict, deque
from operator import mul

from msgspec import Struct

from edgeproxy.plugin import Segment
from edgeproxy_policies.adaptive.habits import FURTHEST, MOST_LOYAL, RAMP, Habits, band_of
from edgeproxy_policies.adaptive.history import ItemHistory, RequestHistory

TITLES_GUESS = (0.002, 0.01, 0.08, 0.6, 4.0)
"""The prior: how many more viewings one brings within each of the forecast's lifetimes."""
LASTING_PARTS, PLAIN_PART = (0, 0.3, 0.65, 0.7, 0.7), 0.3
"""A new viewer takes long to reach a segment, so a title's brief spikes count for little."""
FIT_EVERY, FORECASTS_MEMORY = 1024, 200_000
MAX_VIEWERS, MAX_TITLE_RENDITIONS = 20_000, 32
LONGEST_STEP = 2
"""Positions that come from a clock may skip one, and that is no seek."""
GONE_PACES, LATE_REQUESTS = 3, 64
"""A viewer has gone after so many of its usual intervals, and the time that news takes to come."""
SWEEP_EVERY, SWEPT_AT_ONCE = 32, 16
PACE_SMOOTHING, TITLE_PACE_SMOOTHING = 0.02, 0.2
STUDY_EVERY = 6
"""Every cell hears of every request, so a steady viewer is studied only once in so many."""
MOST_VIEWINGS = 256
"""A title's own counts are halved at this, so that they follow its viewers' changing habits."""
USUAL_FIRST, LOWEST_CLOCK = 1, 100_000
EDGE_SEGMENTS, LEAST_LIVE_SEGMENTS = 8, 16


class Title(Struct, eq=False, gc=False):
    starts: ItemHistory
    first: int
    last: int
    is_live: bool = False
    slowness: float = 1.0
    """The time between a viewer's requests, as a multiple of the usual time."""
    viewings: float = 0
    at_the_edge: float = 0
    """The viewings that began at the last segment so far."""
    by_band: dict[int, float] = {}
    by_rendition: dict[int, float] = {}
    requests: float = 0
    viewers: dict[int, "Viewer"] = {}
    rate: float = 0
    """Viewings that begin in a unit of time, as worked out for until `rated_until`."""
    rated_until: int = 0

    def index_of(self, position: int) -> int:
        index = position - self.first
        return 0 if index < 0 else index if index < FURTHEST else FURTHEST - 1


class Viewer(Struct, eq=False, gc=False):
    position: int
    seen_at: int
    usual: int
    """The rendition that it has mostly asked for of late."""
    loyalty: int = 1
    studied_position: int = 0
    studied_at: int = 0
    next_study: int = 0
    foretold: int = 0
    foretold_loyalty: int = 0
    known_last: int = 0
    """The title's last segment before this viewer came, after which leaving is no choice."""


class Audience:
    def __init__(self, max_titles: int) -> None:
        self.now, self.own_requests = 0, 0.0
        self.pace = 1.0
        """The usual time between a viewer's requests."""
        self.habits = Habits()
        self.titles: OrderedDict[int, Title] = OrderedDict()
        self._watching: deque[tuple[Title, int]] = deque()
        self._max_titles, self._paces = max_titles, 0
        self._starts = RequestHistory(1, TITLES_GUESS)

    def watch(self, number: int, segment: Segment, is_own: bool, /) -> None:
        self.now = now = self.now + 1
        self.own_requests += is_own
        if not now % SWEEP_EVERY:
            self._do_maintenance()
        position, title = segment.position, self.titles.get(segment.title)
        if title is None or (viewer := title.viewers.get(number)) is None:
            self._begin(number, segment)
            return
        if not 0 <= position - viewer.position <= LONGEST_STEP:
            self._leave(title, viewer)
            self._land(title, viewer, segment)
            return
        viewer.position, viewer.seen_at = position, now
        if position > title.last:
            title.last = position
        if segment.rendition == viewer.usual:
            if viewer.loyalty < MOST_LOYAL:
                viewer.loyalty += 1
        elif viewer.loyalty > 1:
            viewer.loyalty -= 1
        else:
            viewer.usual = segment.rendition
        if position >= viewer.next_study:
            self._study(title, viewer, segment.rendition)

    def rate_of(self, title: Title) -> float:
        """Viewings that begin in a unit of time. A live stream's begin after all that it has."""
        if self.now >= title.rated_until:
            learned = sum(map(mul, title.starts.rates(self.now), LASTING_PARTS))
            plain = sum(title.starts.long_run_rates(self.now))
            title.rate = 0 if title.is_live else learned + PLAIN_PART * plain
            title.rated_until = self.now + 32 + (self.now - title.starts.time) // 8
        return title.rate

    def _begin(self, number: int, segment: Segment) -> None:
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
        title.viewings, title.rated_until = title.viewings + 1, 0
        title.is_live = title.at_the_edge >= max(2, title.viewings / 2)
        self.habits.viewings += not title.is_live
        if title.viewings > MOST_VIEWINGS:
            title.viewings, title.at_the_edge = title.viewings / 2, title.at_the_edge / 2
            title.requests /= 2
            title.by_band = {band: count / 2 for band, count in title.by_band.items()}
            title.by_rendition = {each: count / 2 for each, count in title.by_rendition.items()}
        viewer = title.viewers[number] = Viewer(position, self.now, segment.rendition)
        viewer.known_last = title.last
        self._watching.appendleft((title, number))
        self._land(title, viewer, segment)

    def _land(self, title: Title, viewer: Viewer, segment: Segment) -> None:
        """Notes a start or a seek."""
        viewer.position = viewer.studied_position = position = segment.position
        viewer.seen_at = viewer.studied_at = self.now
        title.first, title.last = min(title.first, position), max(title.last, position)
        band = band_of(title.index_of(position))
        self.habits.landings[band] += not title.is_live
        title.by_band[band] = title.by_band.get(band, 0) + 1
        self._count_rendition(title, viewer, segment.rendition, 1)

    def _study(self, title: Title, viewer: Viewer, rendition: int) -> None:
        steps, habits = viewer.position - viewer.studied_position, self.habits
        interval = (self.now - viewer.studied_at) / steps
        self._paces += 1
        self.pace += max(PACE_SMOOTHING, 1 / self._paces) * (interval - self.pace)
        title.slowness += TITLE_PACE_SMOOTHING * (interval / self.pace - title.slowness)
        self._count_steps(title, viewer)
        viewer.studied_at = self.now
        if steps >= STUDY_EVERY:
            habits.checked[viewer.foretold_loyalty] += 1
            habits.stayed[viewer.foretold_loyalty] += rendition == viewer.foretold
        self._count_rendition(title, viewer, rendition, steps)

    def _count_rendition(self, title: Title, viewer: Viewer, rendition: int, steps: int) -> None:
        index, counts = title.index_of(viewer.position), title.by_rendition
        self.habits.renditions[index if index < RAMP else RAMP][rendition] += steps
        if rendition in counts or len(counts) < MAX_TITLE_RENDITIONS:
            weight = steps if index >= RAMP else 0
            counts[rendition] = counts.get(rendition, 0) + weight
            title.requests += weight
        viewer.foretold, viewer.foretold_loyalty = viewer.usual, viewer.loyalty
        viewer.next_study = viewer.position + (1 if index < RAMP else STUDY_EVERY)

    def _count_steps(self, title: Title, viewer: Viewer) -> None:
        """Counts the segments that the viewer has gone on to since it was last studied."""
        went_on, by_band = self.habits.went_on, title.by_band
        band = band_of(title.index_of(viewer.studied_position))
        for position in range(viewer.studied_position + 1, viewer.position + 1):
            went_on[band] += position <= viewer.known_last
            band = band_of(title.index_of(position))
            by_band[band] = by_band.get(band, 0) + 1
        viewer.studied_position = viewer.position

    def _leave(self, title: Title, viewer: Viewer) -> None:
        self._count_steps(title, viewer)
        if viewer.position < viewer.known_last:
            self.habits.left[band_of(title.index_of(viewer.position))] += 1

    def _do_maintenance(self) -> None:
        watching = self._watching
        # Until viewers have been seen to go on, the pace may be as long as they are many.
        pace = self.pace if self._paces * PACE_SMOOTHING > 1 else max(self.pace, len(watching))
        for _ in range(min(max(SWEPT_AT_ONCE, len(watching) - MAX_VIEWERS), len(watching))):
            title, number = watching[-1]
            silent = self.now - title.viewers[number].seen_at - LATE_REQUESTS
            if silent > GONE_PACES * pace * max(title.slowness, 1) or len(watching) > MAX_VIEWERS:
                watching.pop()
                self._leave(title, title.viewers.pop(number))
            else:
                watching.rotate()
        if not self.now % FIT_EVERY:
            self.habits.fit()
            for forecast in self._starts.forecasts[True]:
                forecast.fit(FIT_EVERY, FORECASTS_MEMORY)
