"""Fetches one segment ahead of its viewer, who will find it in the group's stores."""

from edgeproxy.fetch.item_request import ItemRequest, LookupResult
from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.observe.outcome import Outcome
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.lookup import Lookup
from edgeproxy.proxy.reader import ObjectReader
from edgeproxy.proxy.sinks import CallbackSink
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.video.titles import Segment

MAX_SEGMENT_BYTES = 32 * SLICE_BYTES
"""Of anything longer, only so much is fetched ahead."""


async def read_segment(cache: Cache, segment: Segment, request: ItemRequest) -> int | None:
    """Returns how many bytes came from the origin, or None if no viewer can be given them."""
    first = await Lookup(cache, request).run()
    if not isinstance(first, LookupResult):
        first.body.close()
        return None
    head, fetched = first.head, set[int]()
    if head.status != 200:
        return None
    start, stop = segment.within(head.length)
    start -= start % SLICE_BYTES
    most = min(start + MAX_SEGMENT_BYTES, request.to.route.kept_slices * SLICE_BYTES)
    if stop is not None:
        # A slice is kept only when it is whole.
        stop = min(stop + -stop % SLICE_BYTES, head.length or most, most)
    position = start

    def take(content: memoryview, source: Outcome) -> None:
        nonlocal position
        if source is Outcome.ORIGIN:
            fetched.add(position // SLICE_BYTES)
        position += len(content)
        if position > most:
            raise Unavailable

    if stop is None or start < stop:
        await ObjectReader(cache, None, request, first, start, stop).send(CallbackSink(take))
    return sum(map(head.slice_size, fetched))
