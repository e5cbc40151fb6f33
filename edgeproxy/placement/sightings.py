"""Where each viewer is, which only its own cell sees and each segment's home needs to know.

Giving a whole title one home would spare these messages. But a popular title would overfill and
overload that cell, and the first release would disagree about homes.
"""

from collections import OrderedDict, deque
from itertools import islice

from msgspec import Struct

from edgeproxy.plugin import Segment

MAX_VIEWINGS = 16_384
MAX_TRACKS_AT_ONCE, TRACKS_APART = 3, 8
MAX_UNTOLD = 256
"""A sibling that has not been told of so many misses the oldest."""
TELL_EVERY_SECONDS, TOLD_AT_ONCE = 1.0, 16


class Sighting(Struct, frozen=True, array_like=True, gc=False):
    viewer: int
    """It stands for one track of one viewing, and says nothing of who is watching."""
    segment: Segment


class Viewings:
    """Numbers each track that a client is playing: the sound and the pictures go on apart."""

    def __init__(self) -> None:
        self._tracks: OrderedDict[int, list[Segment]] = OrderedDict()

    def sighting(self, client: int, segment: Segment) -> Sighting | None:
        """None for a repeat, as when a segment is asked for in several ranges."""
        viewing = hash((client, segment.title)) >> 2
        self._tracks[viewing] = tracks = self._tracks.pop(viewing, None) or []
        if len(self._tracks) > MAX_VIEWINGS:
            self._tracks.popitem(last=False)
        if segment in tracks:
            return None
        place = _track_for(segment, tracks)
        tracks[place : place + 1] = [segment]
        return Sighting(viewing + place, segment)


def _track_for(segment: Segment, tracks: list[Segment]) -> int:
    for place, last in enumerate(tracks):
        if last.rendition == segment.rendition:
            return place
    # A change of rendition goes on from where the track was. A further track begins beside it.
    gaps = [segment.position - last.position for last in tracks]
    if 1 in gaps:
        return gaps.index(1)
    is_beside = all(-TRACKS_APART <= gap <= 0 for gap in gaps)
    return len(tracks) if is_beside and len(tracks) < MAX_TRACKS_AT_ONCE else 0


class Outbox:
    """A cell's latest sightings. Each sibling gets them once, with a query or at the next round."""

    def __init__(self) -> None:
        self._latest: deque[Sighting] = deque(maxlen=MAX_UNTOLD)
        self._count = 0
        self._told: dict[str, int] = {}

    def add(self, sighting: Sighting) -> None:
        self._latest.appendleft(sighting)
        self._count += 1

    def take_for(self, sibling: str) -> list[Sighting]:
        untold, self._told[sibling] = self._count - self._told.get(sibling, 0), self._count
        return list(islice(self._latest, untold))[::-1]

    def due(self, siblings: list[str]) -> list[str]:
        """Those to tell in this round, which are the furthest behind. It forgets all others."""
        self._told = told = {name: self._told.get(name, 0) for name in siblings}
        behind = (name for name in siblings if told[name] < self._count)
        return sorted(behind, key=told.__getitem__)[:TOLD_AT_ONCE]
