"""Finds out, without the origin, whether the cell or its group holds a segment or a playlist."""

import asyncio
from collections.abc import Callable, Coroutine, Hashable
from contextlib import suppress
from time import monotonic

from edgeproxy.fetch.expiring_set import ExpiringSet
from edgeproxy.fetch.item_request import ItemRequest, LookupResult
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.lookup import Lookup
from edgeproxy.proxy.reader import CUTTING_ERRORS, ObjectReader
from edgeproxy.proxy.sinks import CallbackSink
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.request import RequestFields
from edgeproxy.video.learning import MAX_LEARNT_BYTES
from edgeproxy.video.titles import Segment

MAX_INQUIRIES = 16
REMEMBERED_SECONDS = 30
_ANY_AGE = (b"Cache-Control", b"max-stale")


class Holdings:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        self._asked = ExpiringSet(REMEMBERED_SECONDS, monotonic)
        self._found = ExpiringSet(2 * REMEMBERED_SECONDS, monotonic)
        self.inquiries: set[asyncio.Task[None]] = set()

    def lacking(self, segment: Segment, request: Fields) -> list[int]:
        """The segment's slices that are not at this cell. The first stands for a whole file."""
        store = self._cache.store
        variant = store.variants.known(segment.resource, request)
        names = (ItemName(segment.resource, variant, index) for index in segment.slices)
        return [n.slice_index for n in names if not (store.holds(n) or store.read_ahead.get(n))]

    def is_at_a_sibling(self, segment: Segment, request: Callable[[], ItemRequest | None]) -> bool:
        """As far as is known. If it has not been lately, the group is asked for the next time."""
        if self._cache.group.askable:
            self._inquire(segment.key, request, lambda made: self._probe(segment, made))
        return segment.key in self._found

    def recall(
        self,
        resource: bytes,
        request: Callable[[], ItemRequest | None],
        take: Callable[[ItemRequest, Head, bytes], None],
    ) -> None:
        """Has a manifest that the group holds, of any age, handed to `take`."""
        self._inquire(resource, request, lambda made: self._read(made, take))

    def _inquire(
        self,
        key: Hashable,
        request: Callable[[], ItemRequest | None],
        work: Callable[[ItemRequest], Coroutine[None, None, None]],
    ) -> None:
        if key in self._asked or len(self.inquiries) >= MAX_INQUIRIES:
            return
        self._asked.add(key)
        if made := request():
            made.fields, made.use_origin = RequestFields([*made.fields.pairs, _ANY_AGE]), False
            self.inquiries.add(task := asyncio.create_task(work(made)))
            task.add_done_callback(self.inquiries.discard)

    async def _look_up(self, request: ItemRequest) -> LookupResult | None:
        with suppress(*CUTTING_ERRORS):
            found = await Lookup(self._cache, request).run()
            if isinstance(found, LookupResult):
                return found if found.head.status == 200 else None
            found.body.close()
        return None

    async def _probe(self, segment: Segment, request: ItemRequest) -> None:
        request.slices_wanted = 1
        if await self._look_up(request):
            self._found.add(segment.key)
        else:
            self._found.discard(segment.key)

    async def _read(
        self, request: ItemRequest, take: Callable[[ItemRequest, Head, bytes], None]
    ) -> None:
        store, content = self._cache.store, bytearray()
        # A lookup would refuse a copy that must be revalidated, which will do here.
        own = await store.reader.get(await store.variants.name_of(request.resource, request.fields))
        if own and own.head.status == 200 and own.head.length == len(own.body):
            take(request, own.head, own.body)
        elif (found := await self._look_up(request)) and 0 < (
            found.head.length or 0
        ) <= MAX_LEARNT_BYTES:
            with suppress(*CUTTING_ERRORS):
                reader = ObjectReader(self._cache, None, request, found, 0, found.head.length)
                await reader.send(CallbackSink(lambda part, _: content.extend(part)))
                take(request, found.head, bytes(content))
