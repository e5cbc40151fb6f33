"""Follows a cell's viewers through their videos, and tells its keeper of them and of siblings'.

A URL's shape is trusted before a manifest. Every cell, and the simulator, then gives a title the
same number, even where each viewer gets a manifest of its own.
"""

from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol

from edgeproxy.config.fill_windows import DAY_SECONDS
from edgeproxy.placement.eviction import EvictionManager
from edgeproxy.placement.eviction_by_keeper import KeeperEviction
from edgeproxy.placement.sightings import Outbox, Sighting, Viewings
from edgeproxy.placement.url_shapes import MAX_URL_BYTES, UrlShapes
from edgeproxy.plugin import Segment
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import ItemName

MAX_EXAMPLES = 16_384
LEAST_DAILY_REQUESTS = 0.25
"""A segment is fetched in the fill window only if it can expect so many."""
MAX_REFUSED_WISHES = 64
"""So many in a row show that the cell holds better things than any wish that is left."""


class Manifests(Protocol):
    """What a live cell knows of the segments whose URLs say nothing."""

    def segment_of(self, resource: bytes, slice_index: int) -> Segment | None: ...

    def moved(self, resource: bytes, position: int) -> bytes | None: ...


class ViewerTracker:
    def __init__(self, eviction: Callable[[], EvictionManager]) -> None:
        self.outbox, self.keeps_examples = Outbox(), False
        self.manifests: Manifests | None = None
        self._eviction, self._shapes, self._viewings = eviction, UrlShapes(), Viewings()
        self._examples: OrderedDict[tuple[int, int], tuple[ItemName, int]] = OrderedDict()
        """For each rendition of a title, one of its segments, and that one's size."""
        self._sightings, self.has_seen_video = 0, False
        self._marks: deque[tuple[float, int]] = deque(maxlen=32)

    @property
    def keeper(self) -> KeeperEviction | None:
        """The cell's eviction manager, if its policy has a use for all this."""
        eviction = self._eviction()
        return eviction if isinstance(eviction, KeeperEviction) and eviction.watches else None

    def note_request(self, client: int, resource: bytes, slice_index: int = 0) -> Segment | None:
        """Notes a request of one of the cell's own viewers, and says which segment it is for."""
        segment = self._shapes.note_request(client, resource)
        if segment is None and self.manifests is not None:
            segment = self.manifests.segment_of(resource, slice_index)
        if segment is None:
            return None
        self.has_seen_video = True
        if (keeper := self.keeper) and (sighting := self._viewings.sighting(client, segment)):
            self._sightings += 1
            keeper.watch(sighting.viewer, segment, True)
            self.outbox.add(sighting)
        return segment

    def hear(self, sightings: list[Sighting]) -> None:
        if sightings and (keeper := self.keeper):
            self._sightings += len(sightings)
            for each in sightings:
                keeper.watch(each.viewer, each.segment, False)

    def segment_of(self, name: ItemName) -> Segment | None:
        segment = self._shapes.segment_of(name.resource)
        if segment is None and self.manifests is not None:
            return self.manifests.segment_of(name.resource, name.slice_index)
        return segment

    def segments_of(self, names: Iterable[ItemName]) -> list[Segment | None]:
        """Empty if nothing is known of any video."""
        return list(map(self.segment_of, names)) if self.has_seen_video else []

    def note_answer(self, segment: Segment, resource: bytes, head: Head) -> None:
        if self.keeps_examples and head.status == 200 and head.storable and head.length:
            self.note_example(segment, ItemName(resource, head.variant), head.length)

    def note_example(self, segment: Segment, name: ItemName, size: int) -> None:
        """Notes a whole segment's name and size, from which its neighbours' can be guessed."""
        if len(name.resource) + len(name.variant) <= MAX_URL_BYTES:
            self._examples[track := (segment.title, segment.rendition)] = name, size
            self._examples.move_to_end(track)
            if len(self._examples) > MAX_EXAMPLES:
                self._examples.popitem(last=False)

    def mark_time(self, now: float) -> None:
        """To be called at the start, so that the first day's traffic can be judged."""
        self._marks.append((now, self._sightings))

    def wishes(
        self, now: float, lacking_id: Callable[[ItemName], int | None]
    ) -> Iterator[tuple[ItemName, Segment, int] | None]:
        """The segments to fetch for the day to come, each with its likely size, the best first.

        `lacking_id` gives an item's id if this cell is its home and lacks it. None stands for
        each wish that is passed over, so that no step takes long.
        """
        old_enough = [each for each in self._marks if now - each[0] >= 0.9 * DAY_SECONDS]
        self.mark_time(now)
        since, before = old_enough[-1] if old_enough else self._marks[0]
        a_day = (self._sightings - before) * min(DAY_SECONDS / max(now - since, 1), 4)
        keeper, refused = self.keeper, 0
        for segment, share in keeper.wishes() if keeper else ():
            if share * a_day < LEAST_DAILY_REQUESTS or refused >= MAX_REFUSED_WISHES:
                return
            if keeper is None or keeper is not self.keeper:
                return
            name, size = self._guess(segment)
            if name is None or (item_id := lacking_id(name)) is None:
                yield None
                continue
            keeper.identify(item_id, segment)
            refused = 0 if keeper.would_admit(item_id, size) else refused + 1
            yield None if refused else (name, segment, size)

    def _guess(self, segment: Segment) -> tuple[ItemName | None, int]:
        if (example := self._examples.get((segment.title, segment.rendition))) is None:
            return None, 0
        name, size = example
        resource = self._shapes.moved(name.resource, segment.position)
        if resource is None and self.manifests is not None:
            resource = self.manifests.moved(name.resource, segment.position)
        return None if resource is None else ItemName(resource, name.variant), size
