"""What the manifests that have passed say: which rendition a URL belongs to, and what follows."""

from bisect import bisect_right
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from itertools import count
from math import inf
from operator import attrgetter
from typing import NamedTuple

from msgspec import Struct

from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.rules.ranges import ByteRange
from edgeproxy.video.named import Listed, Manifest, Track, Variables

MAX_RENDITIONS = 256
"""Of one manifest."""
MAX_PART_OF_TABLE = 4
INITIALIZATION = -1
_ENTRY_BYTES, _LISTING_BYTES = 360, 1000
"""What a segment, and a manifest or a rendition, take beyond their text."""
_ENTRIES_A_STEP = 500

SegmentKey = tuple[bytes, int]
Locate = Callable[[str], tuple[bytes, bytes] | None]
"""Gives a URL's cache key and target, if this cell caches it."""

_serials = count(1)


class Segment(Struct, frozen=True, gc=False):
    """It refers to its listing by number, which spares the garbage collector the whole table."""

    resource: bytes
    target: bytes
    start: int = 0
    stop: int | None = None
    seconds: float = 0.0
    begins: float = 0.0
    available_at: float = 0.0
    listing: int = 0
    rendition: int = 0
    position: int = 0

    @property
    def key(self) -> SegmentKey:
        return self.resource, self.start

    @property
    def slices(self) -> range:
        """Those of its range, or the first of a whole file."""
        return range(self.start // SLICE_BYTES, ((self.stop or 1) - 1) // SLICE_BYTES + 1)

    def within(self, length: int | None) -> tuple[int, int | None]:
        """Where it starts and stops in a file of that length."""
        ends = [each for each in (self.stop, length) if each is not None]
        return self.start, min(ends, default=None)


class Rendition(Struct, eq=False):
    ladder: str
    bitrate: int
    is_live: bool
    is_indexed: bool
    playlist: Segment | None
    segments: list[Segment] = []

    def playing_at(self, seconds: float, most: int) -> list[Segment]:
        """The segment that holds that moment, and those after it."""
        first = bisect_right(self.segments, seconds + 0.001, key=attrgetter("begins")) - 1
        return self.segments[first : first + most]


class Listing(Struct, eq=False):
    """One version of one manifest."""

    key: bytes
    version: Hashable
    serial: int
    size: int
    codings: list[Hashable] = []
    """The versions, as they were sent, that have proved to be this one."""
    variables: Variables = frozenset()
    good_until: float = inf
    renditions: list[Rendition] = []
    files: dict[bytes, tuple[Segment, ...]] = {}
    """The segments in each resource, by their offset."""
    renew: Callable[[], None] | None = None
    """Has it read again, for when `good_until` has passed."""


class Place(NamedTuple):
    segment: Segment
    rendition: Rendition
    listing: Listing

    def following(self, most: int) -> list[Segment]:
        segment = self.segment
        if not self.rendition.is_indexed:
            return self.rendition.segments[segment.position + 1 : segment.position + 1 + most]
        if segment.stop is None:
            return []
        # Only the file's own index knows, so the next range is taken to be like this one.
        stop = 2 * segment.stop - segment.start
        return [Segment(segment.resource, segment.target, segment.stop, stop, segment.seconds)]


class Ladder(NamedTuple):
    """The renditions among which a player chooses."""

    key: Hashable
    own: Rendition
    """The entry that has the bitrate of the rendition in question."""
    listing: Listing

    def others(self) -> set[Hashable]:
        """The keys of the title's other ladders, such as its sound's."""
        listing = self.listing
        return {(listing.key, e.ladder) for e in listing.renditions if e.ladder != self.own.ladder}

    def higher(self) -> list[Rendition]:
        own = self.own
        others = (each for each in self.listing.renditions if each.ladder == own.ladder)
        above = (each for each in others if each.bitrate > own.bitrate > 0)
        return sorted(above, key=attrgetter("bitrate"))


def empty_listing(key: bytes, version: Hashable) -> Listing:
    return Listing(key, version, next(_serials), _LISTING_BYTES + len(key))


def fill_listing(listing: Listing, manifest: Manifest, locate: Locate, most_bytes: int) -> None:
    """Raises ValueError if it would take more than `most_bytes`."""
    listing.variables, listing.good_until = manifest.variables, manifest.good_until
    listing.size += sum(len(name) + len(value) + _ENTRY_BYTES for name, value in manifest.variables)
    files: dict[bytes, tuple[Segment, ...]] = listing.files
    parted: dict[bytes, list[Segment]] = {}

    def entry(listed: Listed, begins: float = 0.0, position: int = 0) -> Segment | None:
        if (located := locate(listed.url)) is None:
            return None
        resource, target = located
        listing.size += _ENTRY_BYTES + len(resource) + (0 if target is resource else len(target))
        if listing.size > most_bytes:
            raise ValueError(f"its segments take over {most_bytes} bytes")
        timing = listed.seconds, begins, listed.available_at
        where = listing.serial, len(listing.renditions), position
        return Segment(resource, target, listed.start, listed.stop, *timing, *where)

    def index(segment: Segment) -> None:
        if segment.resource in files:
            parted.setdefault(segment.resource, [*files[segment.resource]]).append(segment)
        else:
            files[segment.resource] = (segment,)

    def rendition_of(track: Track) -> Rendition:
        playlist = entry(Listed(track.playlist)) if track.playlist else None
        rendition = Rendition(
            track.ladder, track.bitrate, track.is_live, track.is_indexed, playlist
        )
        first = None if track.is_indexed else track.initialization
        if first and (segment := entry(first, position=INITIALIZATION)):
            index(segment)
        begins = 0.0
        for listed in track.segments:
            if segment := entry(listed, begins, len(rendition.segments)):
                rendition.segments.append(segment)
                index(segment)
            begins += listed.seconds
        return rendition

    for track in manifest.tracks[:MAX_RENDITIONS]:
        listing.size += _LISTING_BYTES
        listing.renditions.append(rendition_of(track))
    for resource, segments in parted.items():
        files[resource] = tuple(sorted(segments, key=attrgetter("start")))


class Titles:
    """The listings that were used last, up to a size."""

    def __init__(self, limit: int) -> None:
        self.limit, self.used = limit, 0
        self.files: dict[bytes, tuple[Segment, ...]] = {}
        self._current: OrderedDict[bytes, Listing] = OrderedDict()
        self._by_serial: dict[int, Listing] = {}
        self._parents: dict[bytes, Ladder] = {}
        """For an HLS media playlist, its entry in the multivariant playlist."""

    def listing(self, key: bytes) -> Listing | None:
        if listing := self._current.get(key):
            self._current.move_to_end(key)
        return listing

    def importable(self, key: bytes) -> Variables:
        return parent.listing.variables if (parent := self._parents.get(key)) else frozenset()

    def find(self, resource: bytes, wanted: ByteRange | None) -> Place | None:
        """The segment that a request for the resource, or for that range of it, begins in."""
        if not (parts := self.files.get(resource)):
            return None
        start = (wanted.first or 0) if wanted else 0
        segment = parts[max(bisect_right(parts, start, key=attrgetter("start")) - 1, 0)]
        listing = self._by_serial[segment.listing]
        rendition = listing.renditions[segment.rendition]
        self.listing(listing.key)
        if rendition.is_indexed and wanted and wanted.first is not None and wanted.last:
            seconds_a_byte = 8 / rendition.bitrate if rendition.bitrate else 0
            timing = (wanted.last + 1 - start) * seconds_a_byte, start * seconds_a_byte
            segment = Segment(resource, segment.target, start, wanted.last + 1, *timing)
        elif segment.stop is not None and not (wanted and segment.start <= start < segment.stop):
            return None
        return Place(segment, rendition, listing)

    def ladder_of(self, place: Place) -> Ladder:
        if parent := self._parents.get(place.listing.key):
            self.listing(parent.listing.key)
            return parent
        return Ladder((place.listing.key, place.rendition.ladder), place.rendition, place.listing)

    def put(self, listing: Listing) -> Iterator[None]:
        """Works in short steps, between which the table may be read."""
        older = self._current.pop(listing.key, None)
        self._current[listing.key] = self._by_serial[listing.serial] = listing
        self.used += listing.size
        for each in listing.renditions:
            if each.playlist is not None:
                ladder = Ladder((listing.key, each.ladder), each, listing)
                self._parents[each.playlist.resource] = ladder
        for number, (resource, segments) in enumerate(listing.files.items(), start=1):
            self.files[resource] = segments
            if not number % _ENTRIES_A_STEP:
                yield
        if older is not None:
            yield from self._remove(older)
        while self.used > self.limit:
            yield from self._remove(self._current.popitem(last=False)[1])

    def _remove(self, listing: Listing) -> Iterator[None]:
        for each in listing.renditions:
            parent = self._parents.get(each.playlist.resource) if each.playlist else None
            if each.playlist and parent and parent.listing is listing:
                del self._parents[each.playlist.resource]
        while listing.files:
            resource, segments = listing.files.popitem()
            if self.files.get(resource) is segments:
                del self.files[resource]
            if not len(listing.files) % _ENTRIES_A_STEP:
                yield
        del self._by_serial[listing.serial]
        self.used -= listing.size
