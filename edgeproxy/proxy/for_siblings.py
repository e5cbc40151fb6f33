"""Answers a sibling's request for an item."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, closing
from time import perf_counter

from msgspec.structs import replace

from edgeproxy.fetch.fill import Fill, read_from
from edgeproxy.fetch.item_request import ItemRequest, LookupResult
from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.group.frames import Frame, Kind, Part
from edgeproxy.group.messages import (
    Fetching,
    ItemFound,
    ItemMissing,
    ItemPassed,
    ItemQuery,
    LinkFigures,
    encode,
)
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.lookup import Lookup
from edgeproxy.routing.router import Router
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.rules.ranges import MAX_RUN_SLICES
from edgeproxy.rules.request import RequestFields
from edgeproxy.store.item import planned_unit
from edgeproxy.upstream.errors import UpstreamError
from edgeproxy.upstream.response import UpstreamResponse

Frames = AsyncGenerator[Part, None]


class SiblingHandler:
    def __init__(self, cache: Cache, router: Router, demand: DemandCounter) -> None:
        self._cache, self._router, self._demand = cache, router, demand

    async def frames(self, query: ItemQuery) -> Frames:
        self._cache.hear(query.sightings)
        try:
            request = await self._request_in(query)
        except Unavailable:
            yield [Frame(Kind.REPLY, encode(ItemMissing()))]
            return
        link = self._cache.backhaul.link_of(request.to.route)
        if query.link is not None:
            link.adopt(query.link.bandwidth, query.link.round_trip)
        with self._cache.asked_by_siblings.listing(request, query.urgency):
            try:
                found = await Lookup(self._cache, request).run()
            except (Unavailable, UpstreamError):
                is_away = link.silence.is_proven(perf_counter())
                yield [Frame(Kind.REPLY, encode(ItemMissing(origin_is_away=is_away)))]
                return
            if isinstance(found, LookupResult):
                parts = self._send(request, found if query.revision else _for_first_release(found))
            else:
                parts = self._pass(found)
            try:
                async with aclosing(parts):
                    async for each in parts:
                        yield each
            except (Unavailable, UpstreamError):
                yield Frame(Kind.BROKEN)
            except asyncio.CancelledError:
                self._cache.note_leaving(request)
                raise

    async def _request_in(self, query: ItemQuery) -> ItemRequest:
        cache, fields = self._cache, RequestFields(query.fields)
        to = self._router.in_scope(query.scope, query.target)
        if to is None or cache.backhaul.has_sent(fields):
            raise Unavailable
        may_fetch = query.fetching is Fetching.ALWAYS
        if query.fetching is Fetching.TO_REFRESH:
            name = await cache.store.variants.name_of(
                to.resource, fields, query.slice_index, query.version
            )
            may_fetch = cache.store.holds(name)
        request = ItemRequest(to, fields, query.slice_index, query.version, query.ranged)
        request.use_siblings, request.use_origin = False, may_fetch and not cache.fetches.full
        request.motive, request.for_sibling = query.motive, True
        request.slices_wanted = min(query.slices_wanted, MAX_RUN_SLICES)
        request.offset, request.awaited_end = query.offset, query.awaited_end
        request.likely_size, request.segment = query.likely_size, query.segment
        return request

    async def _send(self, request: ItemRequest, found: LookupResult) -> Frames:
        head, resource = found.head, request.resource
        age = max(self._cache.clock() - head.born, 0)
        offer = ItemFound(head=head, age=age, outcome=found.outcome, personal=found.personal)
        if isinstance(found.content, Fill):
            link = self._cache.backhaul.link_of(request.to.route)
            offer.link = LinkFigures(link.bandwidth, link.round_trip)
            if found.content.start and request.offset < head.slice_size(found.slice_index):
                offer.offset = request.offset
        reply = Frame(Kind.REPLY, encode(offer))
        if isinstance(found.content, bytes) and found.content:
            yield [reply, self._bytes(memoryview(found.content)), self._end(resource, found)]
            return
        yield reply
        sent = offer.offset
        while part := await read_from(found.content, sent, request):
            sent += len(part)
            yield self._bytes(part)
        yield self._end(resource, found)

    def _end(self, resource: bytes, found: LookupResult) -> Frame:
        head = found.head
        # The asking cell counts the request; the planner only needs to know who holds the item.
        if unit := planned_unit(ItemName(resource, head.variant, found.slice_index), head):
            self._demand.count(unit.key, unit.size, requests=0)
        return Frame(Kind.END, encode(head.length))

    async def _pass(self, upstream: UpstreamResponse) -> Frames:
        status, reason, body = upstream.status, upstream.reason, upstream.body
        with closing(body):
            reply = ItemPassed(
                status=status, reason=reason, fields=upstream.fields.pairs, length=upstream.length
            )
            yield Frame(Kind.REPLY, encode(reply))
            while content := memoryview(await body.read()):
                for start in range(0, len(content), SLICE_BYTES):
                    yield self._bytes(content[start : start + SLICE_BYTES])
        yield Frame(Kind.END)

    def _bytes(self, content: memoryview) -> Frame:
        self._cache.stats.bytes_to_siblings += len(content)
        return Frame(Kind.BYTES, content)


def _for_first_release(found: LookupResult) -> LookupResult:
    """The item, with no claim that the origin would give its other slices the same version."""
    if not found.head.is_loose:
        return found
    return replace(found, head=replace(found.head, strong=False, sliceable=False))
