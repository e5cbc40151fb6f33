"""Fetches what a plan gives this cell and it lacks, at a bounded rate and behind viewers.

Copies move between siblings at any time. The origin is asked only within the allowance.
"""

import asyncio
from contextlib import aclosing, suppress
from time import perf_counter

from edgeproxy.fetch.expiring_set import ExpiringSet
from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.local_time import local_seconds
from edgeproxy.observe.outcome import Outcome
from edgeproxy.pacing import paced
from edgeproxy.placement.allowance import FillAllowance
from edgeproxy.placement.homes import STRIPE_SLICES
from edgeproxy.placement.plan import CurrentPlan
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
    def __init__(
        self, cache: Cache, router: Router, plan: CurrentPlan, rate: int, allowance: FillAllowance
    ) -> None:
        self._cache, self._router, self._rate, self._stats = cache, router, rate, cache.stats
        self._plan, self.allowance = plan, allowance
        self._refused = ExpiringSet(RETRY_SECONDS, cache.clock)
        self._pending: list[bytes] = []
        self._has_work = asyncio.Event()

    @property
    def now(self) -> float:
        return local_seconds(self._cache.clock())

    def follow(self, keys: list[bytes]) -> None:
        """Replaces what is left to fetch. The most wanted come first."""
        self._pending = keys if self._rate else []
        self._has_work.set()

    def try_again(self) -> None:
        """For when the origin may be asked, which is mostly at a time with no new plans."""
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
        if (request := self.request_for(names[0])) is None:
            return
        size, left = (
            self._plan.size_of(key) or len(names) * SLICE_BYTES,
            self.allowance.left(self.now),
        )
        request.use_origin, count = size <= left, len(names)
        if not (request.use_origin or self._plan.is_in_the_group(key)):
            return  # It enters at its first request.
        # A single slice is asked for by range, in case the object is large.
        if count == 1:
            count = self._run_from(names[0]) if left >= STRIPE_SLICES * SLICE_BYTES else 1
            request.ranged, request.slices_wanted = True, count
        if not await self.fetch(request, names[0].variant, count) and request.use_origin:
            self._refused.add(key)

    def request_for(self, name: ItemName) -> ItemRequest | None:
        """None if the item is of other routes than this cell's, or cannot be stored just now."""
        to, fields = self._router.of_resource(name.resource), fields_selecting(name.variant)
        if to is None or to.resource != name.resource or name.slice_index >= to.route.kept_slices:
            return None
        if fields is None or self._cache.fetches.full or self._cache.store.disk.is_unwritable:
            return None
        return ItemRequest(to, RequestFields(fields), name.slice_index, motive=Motive.PLAN)

    async def fetch(self, request: ItemRequest, variant: bytes, slice_count: int) -> bool:
        """Reads so many slices into the store, within the rate. False if that failed."""
        began, moved, succeeded = perf_counter(), 0, False

        def note(content: memoryview, outcome: Outcome) -> None:
            nonlocal moved
            if outcome in _SOURCES:
                moved += len(content)
                self._stats.moved_bytes[_SOURCES[outcome]] += len(content)
            if outcome is Outcome.ORIGIN:
                self.allowance.spend(len(content), self.now)
                if self.allowance.is_overspent(self.now):
                    raise Unavailable  # It has proved larger than it was taken to be.

        with suppress(*CUTTING_ERRORS):
            await self._read(request, variant, slice_count, CallbackSink(note))
            succeeded = True
        await asyncio.sleep(max(moved / self._rate - (perf_counter() - began), 0))
        return succeeded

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
        if request.segment and first.head.status != 200:
            raise Unavailable  # Its URL was a guess.
        if first.head.variant != variant or (stop is not None and stop < start):
            raise ObjectChanged
        await ObjectReader(self._cache, None, request, first, start, stop).send(sink)
