"""Answers a sibling's request for an item."""

from collections.abc import AsyncGenerator
from contextlib import aclosing, closing

from edgeproxy.fetch.fill import read_from
from edgeproxy.fetch.item_request import Found, Unavailable, Want
from edgeproxy.group.frames import Frame, Kind, Part
from edgeproxy.group.messages import Ask, Fetching, Lacking, Offer, Relayed, encode
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.lookup import Finder
from edgeproxy.routing.origins import Hop
from edgeproxy.routing.route import Destination
from edgeproxy.routing.router import Router
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.rules.request import RequestFields
from edgeproxy.store.item import planned_unit
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.response import Relay

Frames = AsyncGenerator[Part, None]


class ItemService:
    def __init__(
        self,
        finder: Finder,
        router: Router,
        demand: DemandCounter,
        hop: Hop,
    ) -> None:
        self._finder = finder
        self._router = router
        self._demand = demand
        self._hop = hop

    async def frames(self, ask: Ask) -> Frames:
        to = self._router.in_scope(ask.scope, ask.target)
        try:
            if to is None:
                raise Unavailable
            found = await self._obtain(ask, to)
        except (Unavailable, UpstreamError):
            yield [Frame(Kind.REPLY, encode(Lacking()))]
            return
        source = self._relay(found) if isinstance(found, Relay) else self._offer(to.resource, found)
        try:
            async with aclosing(source):
                async for each in source:
                    yield each
        except (Unavailable, UpstreamError):
            yield Frame(Kind.BROKEN)

    async def _obtain(self, ask: Ask, to: Destination) -> Found | Relay:
        fields, finder = RequestFields(ask.fields), self._finder
        if self._hop.has_sent(fields):
            raise Unavailable
        may_fetch = ask.fetching is Fetching.ALWAYS
        if ask.fetching is Fetching.TO_REFRESH:
            name = await finder.name_of(Want(to, fields, ask.slice_index))
            may_fetch = finder.store.holds(name)
        want = Want(
            to,
            fields,
            ask.slice_index,
            ask.version,
            ask.ranged,
            use_siblings=False,
            use_origin=may_fetch and not finder.transfers.full,
            motive=ask.motive,
            for_sibling=True,
        )
        return await finder.obtain(want)

    async def _offer(self, resource: bytes, found: Found) -> Frames:
        head = found.head
        age = max(self._hop.clock() - head.born, 0)
        offer = Offer(head=head, age=age, outcome=found.outcome, personal=found.personal)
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

    def _end(self, resource: bytes, found: Found) -> Frame:
        head = found.head
        # The asking cell counts the request; the planner only needs to know who holds the item.
        if unit := planned_unit(ItemName(resource, head.variant, found.slice_index), head):
            self._demand.count(unit.key, unit.size, requests=0)
        return Frame(Kind.END, encode(head.length))

    async def _relay(self, relay: Relay) -> Frames:
        status, reason, body = relay.status, relay.reason, relay.body
        with closing(body):
            reply = Relayed(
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
