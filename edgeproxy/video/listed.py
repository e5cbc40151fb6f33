"""Tells placement of the segments that manifests list, for those whose URLs say nothing."""

from edgeproxy.placement.url_shapes import name_number
from edgeproxy.plugin import Segment
from edgeproxy.rules.ranges import ByteRange
from edgeproxy.video.titles import INITIALIZATION, Place, Titles


class ListedSegments:
    def __init__(self, titles: Titles) -> None:
        self._titles = titles

    def segment_of(self, resource: bytes, slice_index: int) -> Segment | None:
        if (place := self._find(resource)) is None:
            return None
        ladder = self._titles.ladder_of(place)
        # Of a file that holds a whole rendition, the slice is what is kept or evicted.
        is_in_one_file = place.rendition.is_indexed or place.segment.stop is not None
        # Their positions are not alike from one rendition to the next, so each is a title.
        name = resource if is_in_one_file else repr(ladder.key).encode()
        return Segment(
            title=name_number(name),
            rendition=0 if is_in_one_file else name_number(b"%d" % ladder.own.bitrate),
            position=slice_index if is_in_one_file else place.segment.position,
        )

    def moved(self, resource: bytes, position: int) -> bytes | None:
        place = self._find(resource)
        listed = place.rendition.segments[position : position + 1] if place else []
        is_a_file = listed and listed[0].stop is None and listed[0].resource != resource
        return listed[0].resource if is_a_file else None

    def _find(self, resource: bytes) -> Place | None:
        parts = self._titles.files.get(resource)
        if not parts:
            return None
        place = self._titles.find(resource, ByteRange(parts[-1].start, None))
        # A live playlist's positions move with its window.
        is_placed = (
            place and not place.rendition.is_live and place.segment.position != INITIALIZATION
        )
        return place if is_placed else None
