"""Answers a sibling's request for an item."""

from collections.abc import AsyncGenerator
from contextlib import aclosing, closing

from edgeproxy.fetch.fill import read_from
from edgeproxy.fetch.item_request import ItemRequest, LookupResult, Unavailable
from edgeproxy.group.frames import Frame, Kind, Part
from edgeproxy.group.messages import Fetching, ItemFound, ItemMissing, ItemPassed, ItemQuery, encode
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.lookup import Cache
from edgeproxy.routing.origins import Hop
from edgeproxy.routing.route import Destination
from edgeproxy.routing.router import Router
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.rules.request import RequestFields
from edgeproxy.store.item import planned_unit
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.response import UpstreamResponse

Frames = AsyncGenerator[Part, None]


class SiblingHandler:
    def __init__(
        self,
        cache: Cache,
        router: Router,
        demand: DemandCounter,
        hop: Hop,
    ) -> None:
        self._cache = cache
        self._router = router
        self._demand = demand
        self._hop = hop

    async def frames(self, query: ItemQuery) -> Frames:
        to = self._router.in_scope(query.scope, query.target)
        try:
            if to is None:
                raise Unavailable
            found = await self._obtain(query, to)
        except (Unavailable, UpstreamError):
            yield [Frame(Kind.REPLY, encode(ItemMissing()))]
            return
        source = (
            self._relay(found)
            if isinstance(found, UpstreamResponse)
            else self._offer(to.resource, found)
        )
        try:
            async with aclosing(source):
                async for each in source:
                    yield each
        except (Unavailable, UpstreamError):
            yield Frame(Kind.BROKEN)

    async def _obtain(self, query: ItemQuery, to: Destination) -> LookupResult | UpstreamResponse:
        fields, cache = RequestFields(query.fields), self._cache
        if self._hop.has_sent(fields):
            raise Unavailable
        may_fetch = query.fetching is Fetching.ALWAYS
        if query.fetching is Fetching.TO_REFRESH:
            name = await cache.name_of(ItemRequest(to, fields, query.slice_index))
            may_fetch = cache.store.holds(name)
        request = ItemRequest(
            to,
            fields,
            query.slice_index,
            query.version,
            query.ranged,
            use_siblings=False,
            use_origin=may_fetch and not cache.fetches.full,
            motive=query.motive,
            for_sibling=True,
        )
        return await cache.look_up(request)

    async def _offer(self, resource: bytes, found: LookupResult) -> Frames:
        head = found.head
        age = max(self._hop.clock() - head.born, 0)
        offer = ItemFound(head=head, age=age, outcome=found.outcome, personal=found.personal)
        reply = Frame(Kind.REPLY, encode(offer))
        if isinstance(found.content, bytes) and found.content:
            yield [reply, self._bytes(memoryview(found.content)), self._end(resource, found)]
            return
        yield reply
        sent = 0
        while part := await read_from(found.content, sent):
            sent += len(part)
            yield self._bytes(part)
        yield self._end(resource, found)

    def _end(self, resource: bytes, found: LookupResult) -> Frame:
        head = found.head
        # The asking cell counts the request; the planner only needs to know who holds the item.
        if unit := planned_unit(ItemName(resource, head.variant, found.slice_index), head):
            self._demand.count(unit.key, unit.size, requests=0)
        return Frame(Kind.END, encode(head.length))

    async def _relay(self, relay: UpstreamResponse) -> Frames:
        status, reason, body = relay.status, relay.reason, relay.body
        with closing(body):
            reply = ItemPassed(
                status=status, reason=reason, fields=relay.fields.pairs, length=relay.length
            )
            yield Frame(Kind.REPLY, encode(reply))
            while content := memoryview(await body.read()):
                for start in range(0, len(content), SLICE_BYTES):
                    yield self._bytes(content[start : start + SLICE_BYTES])
        yield Frame(Kind.END)

    def _bytes(self, content: memoryview) -> Frame:
        self._hop.stats.bytes_to_siblings += len(content)
        return Frame(Kind.BYTES, content)
