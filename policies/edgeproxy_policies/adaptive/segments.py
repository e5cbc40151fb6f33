"""Forecasts a segment's next request from its title, and from the viewers who are behind it.

The idea is that of Akhtar and others, "AViC: A Cache for Adaptive Bitrate Video".
"""

import os
from bisect import bisect_left
from collections.abc import Iterator
from heapq import heappop, heappush, nlargest
from math import exp, inf
from typing import NamedTuple

from edgeproxy.plugin import Segment
from edgeproxy_policies.adaptive.audience import LATE_REQUESTS, Audience, Title
from edgeproxy_policies.adaptive.habits import BAND_STARTS, GUESSED_SHARE, RAMP, Point

X = eval("dict(" + os.environ.get("X", "") + ")").get
NEAREST_VIEWERS = 8
POOLED_VIEWINGS, POOLED_REQUESTS = X("pv", 8), X("pr", 200)
"""How much a title's own counts must come to before they weigh as much as all titles' habits."""
LEAST_RATE = 1e-12
MAX_WISHED_TITLES = 4096
LEAD = X("lead", 1.0)
LATE = X("late", 1.25)


class Outlook(NamedTuple):
    rate: float
    """Hits for each unit of time that the segment is held, if it is held while that is highest."""
    from_newcomers: float
    """Requests for each unit of time from viewers who have yet to begin."""
    lasts: float
    """The time after which viewers' moves may have changed this."""


def outlook(audience: Audience, segment: Segment) -> Outlook:
    title = audience.titles.get(segment.title)
    if title is None:
        return Outlook(LEAST_RATE, LEAST_RATE, inf)
    position, rendition, habits, now = (
        segment.position,
        segment.rendition,
        audience.habits,
        audience.now,
    )
    index = title.index_of(position)
    point, share = habits.at(index), _share(audience, title, rendition, index)
    steady = _starts(audience, title) * _reach(title, point) * share + LEAST_RATE
    pace = audience.pace * title.slowness
    lead = point.lead * pace * LEAD

    best = hits = held = arrived = 0.0
    unasked, lasts = 1.0, inf
    stop = bisect_left(title.viewers, (position,))
    for behind, number in title.viewers[max(stop - NEAREST_VIEWERS, 0) : stop][::-1]:
        viewer = audience.viewers[number]
        lost = habits.at(title.index_of(behind)).survival - point.survival
        silent = now - viewer.seen_at
        arrives = max((position - behind) * pace - silent, pace / 2, arrived)
        if (overdue := silent - LATE * pace - LATE_REQUESTS) > 0:
            lost += 3 * overdue / pace
        loyalty = habits.loyalty[viewer.loyalty]
        if index < RAMP:
            match = share
        elif viewer.usual == rendition:
            match = loyalty
        else:
            others = 1 - _share(audience, title, viewer.usual, RAMP)
            match = (1 - loyalty) * share / max(others, share)
        lasting = exp(-lost) if lost > 0 else 1.0
        held += unasked * (arrives - arrived)
        hits += unasked * lasting * match
        unasked, arrived = unasked * (1 - lasting * match), arrives
        # If the viewer leaves on the way, the segment can go then.
        waited = held * (1 - lasting) / lost if lost > 0.01 and X("early", 1) else held
        if (rate := hits / waited) > best:
            best, lasts = rate, max(pace, arrives / 4)
    rate = 1 / (held + unasked * (max(lead - arrived, 0) + 1 / steady))
    return Outlook(max(rate, best), steady, lasts if rate * 1.2 < best or unasked < 0.8 else inf)


def by_falling_rate(audience: Audience) -> Iterator[tuple[Segment, float]]:
    """The segments that the known titles must have, each with its rate from newcomers."""
    rates = ((_starts(audience, title), number) for number, title in audience.titles.items())
    titles = nlargest(MAX_WISHED_TITLES, rates)[::-1]
    next_up: list[tuple[float, int, int, int]] = []

    def push(number: int, rendition: int, position: int) -> None:
        title = audience.titles.get(number)
        if title is not None and position <= title.last:
            # A rendition is worth little at the start, and more once players have climbed to it.
            segment = Segment(title=number, rendition=rendition, position=position)
            heappush(
                next_up, (-outlook(audience, segment).from_newcomers, number, rendition, position)
            )

    while titles or next_up:
        if titles and (not next_up or titles[-1][0] > -next_up[0][0]):
            if title := audience.titles.get(number := titles.pop()[1]):
                for rendition in title.by_rendition:
                    for position in range(title.first, title.first + RAMP + 1):
                        push(number, rendition, position)
            continue
        rate, number, rendition, position = heappop(next_up)
        yield Segment(title=number, rendition=rendition, position=position), -rate
        if (title := audience.titles.get(number)) and position >= title.first + RAMP:
            push(number, rendition, position + 1)


def _starts(audience: Audience, title: Title) -> float:
    """Viewings that begin in a unit of time. A live stream's begin after all that it has so far."""
    if title.is_live:
        return 0
    if X("plain", 0):
        return sum(title.starts.long_run_rates(audience.now))
    return sum(title.starts.rates(audience.now))


def _reach(title: Title, point: Point) -> float:
    start, stop = BAND_STARTS[point.band : point.band + 2]
    width = max(min(stop, title.last - title.first + 1) - start, 1)
    asked = title.by_band.get(point.band, 0) / width
    return (
        point.reach * (asked + POOLED_VIEWINGS) / (title.viewings * point.reach + POOLED_VIEWINGS)
    )


def _share(audience: Audience, title: Title, rendition: int, index: int) -> float:
    pooled = audience.habits.share(rendition, index)
    if pooled is not None and index < RAMP:
        return pooled
    guess = POOLED_REQUESTS * (GUESSED_SHARE if pooled is None else pooled)
    return (title.by_rendition.get(rendition, 0) + guess) / (title.requests + POOLED_REQUESTS)
