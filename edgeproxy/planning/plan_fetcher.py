"""Fetches what a plan gives this cell and it lacks, at a bounded rate and behind viewers."""

import asyncio
from contextlib import aclosing
from time import perf_counter

from edgeproxy.fetch.expiring_set import ExpiringSet
from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.observe.outcome import Outcome
from edgeproxy.pacing import paced
from edgeproxy.placement.homes import STRIPE_SLICES
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.lookup import Lookup
from edgeproxy.proxy.reader import CUTTING_ERRORS, ObjectReader
from edgeproxy.proxy.resuming import ObjectChanged
from edgeproxy.proxy.sinks import CallbackSink, Sink
from edgeproxy.routing.router import Router
from edgeproxy.rules.keys import SLICE_BYTES, ItemName, fields_selecting, items_in
from edgeproxy.rules.request import RequestFields
from edgeproxy.upstream.response import UpstreamResponse

RETRY_SECONDS = 300
"""How long an item that the origin would not supply is left to viewers' own requests."""
_SOURCES = {Outcome.SIBLING: "sibling", Outcome.REVALIDATED: "sibling", Outcome.ORIGIN: "origin"}


class PlanFetcher:
    def __init__(self, cache: Cache, router: Router, rate: int) -> None:
        self._cache, self._router, self._rate, self._stats = cache, router, rate, cache.stats
        self._refused = ExpiringSet(RETRY_SECONDS, cache.clock)
        self._pending: list[bytes] = []
        self._has_work = asyncio.Event()

    def follow(self, keys: list[bytes]) -> None:
        """Replaces what is left to fetch. The most wanted come first."""
        self._pending = keys if self._rate else []
        self._has_work.set()

    async def run(self) -> None:
        while await self._has_work.wait():
            self._has_work.clear()
            await self._fetch_pending()

    async def _fetch_pending(self) -> None:
        """Fetches what is missing, until another plan comes."""
        async with aclosing(paced(self._pending)) as batches:
            async for keys in batches:
                for key in keys:
                    if self._has_work.is_set():
                        return
                    names = items_in(key)
                    if not (all(map(self._cache.store.holds, names)) or key in self._refused):
                        await self._move(key, names)

    async def _move(self, key: bytes, names: list[ItemName]) -> None:
        resource, variant, index = names[0].resource, names[0].variant, names[0].slice_index
        to, fields = self._router.of_resource(resource), fields_selecting(variant)
        if to is None or to.resource != resource or index >= to.route.kept_slices:
            return  # The plan was made under other routes.
        if fields is None or self._cache.fetches.full or self._cache.store.disk.is_unwritable:
            return
        # A single slice is asked for by range, in case the object is large.
        request = ItemRequest(
            to, RequestFields(fields), index, ranged=len(names) == 1, motive=Motive.PLAN
        )
        count = len(names)
        if request.ranged:
            request.slices_wanted = count = self._run_from(names[0])
        began, moved = perf_counter(), 0

        def note(content: memoryview, outcome: Outcome) -> None:
            nonlocal moved
            if outcome in _SOURCES:
                moved += len(content)
                self._stats.moved_bytes[_SOURCES[outcome]] += len(content)

        try:
            await self._read(request, variant, count, CallbackSink(note))
        except CUTTING_ERRORS:
            self._refused.add(key)
        await asyncio.sleep(max(moved / self._rate - (perf_counter() - began), 0))

    def _run_from(self, name: ItemName) -> int:
        """How many slices in a row, from this one to its stripe's end, are planned and lacking."""
        store, first = self._cache.store, name.slice_index
        room = STRIPE_SLICES - first % STRIPE_SLICES
        for count in range(1, room):
            later = ItemName(name.resource, name.variant, first + count)
            if store.holds(later) or not store.eviction.is_planned(store.id_of(later)):
                return count
        return room

    async def _read(
        self, request: ItemRequest, variant: bytes, slice_count: int, sink: Sink
    ) -> None:
        first = await Lookup(self._cache, request).run()
        if isinstance(first, UpstreamResponse):
            first.body.close()
            raise ObjectChanged
        start, length = request.slice_index * SLICE_BYTES, first.head.length
        stop = None if length is None else min(start + slice_count * SLICE_BYTES, length)
        if first.head.variant != variant or (stop is not None and stop < start):
            raise ObjectChanged
        await ObjectReader(self._cache, None, request, first, start, stop).send(sink)
