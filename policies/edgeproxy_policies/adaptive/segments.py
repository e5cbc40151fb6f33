"""Forecasts a segment's next request from its title, and from the viewers who are behind it.

The idea is that of Akhtar and others, "AViC: A Cache for Adaptive Bitrate Video".

Viewers yet to begin bring the title's rate of starts, times the share who get to the position,
times the rendition's share. The shares are pooled over all titles until a title's own counts take
over. Each viewer behind the segment counts by its chance of getting there, over the time that this
will take. Only the next request counts, since a miss brings the segment back at no further cost.
"""

from collections.abc import Iterator
from heapq import heappop, heappush, nlargest
from itertools import islice
from math import exp, inf
from operator import attrgetter

from edgeproxy.plugin import Segment
from edgeproxy_policies.adaptive.audience import LATE_REQUESTS, Audience, Title
from edgeproxy_policies.adaptive.habits import BAND_STARTS, GUESSED_SHARE, RAMP

MOST_VIEWERS, NEAREST_VIEWERS, NEARLY_SURE = 128, 6, 0.2
"""How many of a title's viewers are looked at, and counted until a request is nearly sure."""
LOST_A_PACE, NOTICED_GAIN, REVIEW_PACES = 3, 1.3, 3
_POSITION = attrgetter("position")
POOLED_VIEWINGS, POOLED_REQUESTS = 30, 1500
"""How much a title's own counts must come to before they weigh as much as all titles' habits."""
GUESSED_REQUESTS = 60
LEAST_RATE = 1e-12
MAX_WISHED_TITLES = 4096
LATE_PACES = 1.25
"""A viewer that is silent for longer than this is ever more likely to have left."""


def from_newcomers(audience: Audience, title: Title, index: int, share: float) -> float:
    """A segment's requests in a unit of time from viewers who have yet to begin."""
    band, _, reach, _ = audience.habits.at(index)
    width = min(BAND_STARTS[band + 1], title.last - title.first + 1) - BAND_STARTS[band]
    asked = title.by_band.get(band, 0) / width if width > 0 else 0
    own_habits = (asked + POOLED_VIEWINGS) / (title.viewings * reach + POOLED_VIEWINGS)
    return audience.rate_of(title) * reach * own_habits * share + LEAST_RATE


def steady_rate(audience: Audience, segment: Segment) -> float:
    if (title := audience.titles.get(segment.title)) is None:
        return LEAST_RATE
    index = title.index_of(segment.position)
    return from_newcomers(audience, title, index, _share(audience, title, segment.rendition, index))


def outlook(audience: Audience, segment: Segment) -> tuple[float, float]:
    """The segment's hits for each unit of time held, and how soon viewers' moves change that.

    It need be held only until its next request, since that would bring it back. Of all the moments
    at which it could be given up, this takes the best, as a Gittins index does.
    """
    if (title := audience.titles.get(segment.title)) is None:
        return LEAST_RATE, inf
    position, rendition, habits = segment.position, segment.rendition, audience.habits
    index = title.index_of(position)
    point, share = habits.at(index), _share(audience, title, rendition, index)
    pace = audience.pace * title.slowness
    lead, interval = point.lead * pace, 1 / from_newcomers(audience, title, index, share)
    viewers = islice(title.viewers.values(), MOST_VIEWERS)
    behind = [each for each in viewers if each.position < position]
    if not behind:
        return 1 / (lead + interval), inf

    best = hits = held = arrived = 0.0
    unasked, lasts = 1.0, inf
    behind.sort(key=_POSITION, reverse=True)
    for viewer in behind[:NEAREST_VIEWERS]:
        lost = habits.at(title.index_of(viewer.position)).survival - point.survival
        silent = audience.now - viewer.seen_at
        arrives = max((position - viewer.position) * pace - silent, pace / 2, arrived)
        if (overdue := silent - LATE_PACES * pace - LATE_REQUESTS) > 0:
            lost += LOST_A_PACE * overdue / pace
        if index < RAMP:
            match = share
        elif viewer.usual == rendition:
            match = habits.loyalty[viewer.loyalty]
        else:
            others = 1 - _share(audience, title, viewer.usual, RAMP)
            match = (1 - habits.loyalty[viewer.loyalty]) * (share / others if others > share else 1)
        lasting = exp(-lost)
        held += unasked * (arrives - arrived)
        hits += unasked * lasting * match
        unasked, arrived = unasked * (1 - lasting * match), arrives
        # If the viewer leaves on the way, the segment can go then.
        rate = hits / (held * (1 - lasting) / lost if lost > 0.01 else held)
        if rate > best:
            best, lasts = rate, arrives
        if unasked < NEARLY_SURE:
            break
    rate = 1 / (held + unasked * (max(lead - arrived, 0) + interval))
    depends_on_viewers = max(best, rate) * (lead + interval) > NOTICED_GAIN
    return max(rate, best), max(REVIEW_PACES * pace, lasts / 3) if depends_on_viewers else inf


def by_falling_rate(audience: Audience) -> Iterator[tuple[Segment, float]]:
    """The segments that the known titles must have, each with its rate from newcomers."""
    rates = ((audience.rate_of(title), number) for number, title in audience.titles.items())
    titles = nlargest(MAX_WISHED_TITLES, rates)[::-1]
    next_up: list[tuple[float, int, int, int]] = []

    def push(number: int, rendition: int, position: int) -> None:
        title = audience.titles.get(number)
        if title is not None and position <= title.last:
            # A rendition is worth little at the start, and more once players have climbed to it.
            segment = Segment(title=number, rendition=rendition, position=position)
            heappush(next_up, (-steady_rate(audience, segment), number, rendition, position))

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


def _share(audience: Audience, title: Title, rendition: int, index: int) -> float:
    pooled = audience.habits.shares[index if index < RAMP else RAMP].get(rendition)
    if pooled is not None and index < RAMP:
        return pooled
    guess, weight = (
        (GUESSED_SHARE, GUESSED_REQUESTS) if pooled is None else (pooled, POOLED_REQUESTS)
    )
    return (title.by_rendition.get(rendition, 0) + guess * weight) / (title.requests + weight)
