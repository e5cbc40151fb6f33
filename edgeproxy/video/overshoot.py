"""Keeps a quick hit from leading a player up to a rendition that the link cannot carry.

A player chooses by the rate at which its segments arrive, and leaves a margin. At a rendition's
own bitrate it stays below that rendition.
"""

from collections.abc import Callable
from functools import partial

from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.fetch.link import OriginLink
from edgeproxy.proxy.watching import Asked
from edgeproxy.rules.head import Head
from edgeproxy.video.holdings import Holdings
from edgeproxy.video.learning import Learner
from edgeproxy.video.titles import INITIALIZATION, Place, Rendition, Segment, Titles

SUSTAINED_SHARE = 0.8
"""The part of the link that a rendition can count on, after sound, headers and round trips."""
SEGMENTS_HELD = 6
"""How many of a rendition's next segments must be held for a player to be let up to it."""
PROBE_EVERY = 3
"""Of those that the cell lacks, siblings are asked for one in so many: an answer is a slice."""
MAX_RUNGS = 16
_GUESSED_SEGMENT_SECONDS = 4

RequestFor = Callable[[Segment], ItemRequest | None]


class OvershootGuard:
    def __init__(self, titles: Titles, learner: Learner, holdings: Holdings) -> None:
        self._titles, self._learner, self._holdings = titles, learner, holdings

    def pace(
        self, asked: Asked, place: Place, link: OriginLink, request_for: RequestFor
    ) -> float | None:
        """The bytes a second at which to send the segment, or None for as fast as it goes."""
        is_download = place.rendition.is_indexed and place.segment.stop is None
        if link.bandwidth is None or link.is_quick or is_download:
            return None
        if place.segment.position == INITIALIZATION:
            return None
        higher = self._titles.ladder_of(place).higher()
        beyond = [each for each in higher if each.bitrate / 8 > SUSTAINED_SHARE * link.rate]
        for rung in beyond[:MAX_RUNGS]:
            if place.rendition.is_live or not self._is_held(rung, asked, place, request_for):
                return max(rung.bitrate / 8, link.rate)
        return None

    def _is_held(
        self, rung: Rendition, asked: Asked, place: Place, request_for: RequestFor
    ) -> bool:
        if (playlist := rung.playlist) is not None:
            listing = self._titles.listing(playlist.resource)
            if listing is None:
                learn = partial(self._learn, asked, playlist)
                self._holdings.recall(playlist.resource, partial(request_for, playlist), learn)
            if listing is None or not listing.renditions:
                return False
            rung = listing.renditions[-1]
        if not rung.segments:
            return False
        holdings, fields = self._holdings, asked.headers.fields
        lacking = [each for each in _next_in(rung, place) if holdings.lacking(each, fields)]
        # The same ones are chosen from one request to the next, so that their answers last.
        sample = [each for each in lacking if not each.position % PROBE_EVERY] or lacking[:1]
        answers = [holdings.is_at_a_sibling(each, partial(request_for, each)) for each in sample]
        return all(answers)

    def _learn(
        self, asked: Asked, playlist: Segment, request: ItemRequest, head: Head, content: bytes
    ) -> None:
        self._learner.offer(Asked(request.to, playlist.target, asked.headers), head, content)


def _next_in(rung: Rendition, place: Place) -> list[Segment]:
    """What a player would ask for, were it to switch after this segment."""
    ends = place.segment.begins + place.segment.seconds
    if not rung.is_indexed:
        return rung.playing_at(ends, SEGMENTS_HELD)
    # A stated bitrate is a peak, so this lies near the right place in the file, not at it.
    file, size = rung.segments[0], rung.bitrate // 8 * _GUESSED_SEGMENT_SECONDS
    first = int(ends / _GUESSED_SEGMENT_SECONDS)
    steps = range(first, first + SEGMENTS_HELD // 2)
    return [Segment(file.resource, file.target, n * size, n * size + 1, position=n) for n in steps]
