"""Answers a sibling's request for an item."""

from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, closing

from edgeproxy.group.frames import Kind, frame
from edgeproxy.group.messages import Ask, Fetching, Lacking, Offer, Relayed, encode
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.fill import read_from
from edgeproxy.proxy.finder import Finder
from edgeproxy.proxy.origin import Origin
from edgeproxy.proxy.want import Found, Relay, Unavailable, Want
from edgeproxy.rules.keys import SLICE_BYTES, ItemName, resource_key
from edgeproxy.rules.request import RequestFields
from edgeproxy.store.item import planned_unit
from edgeproxy.upstream.connection import UpstreamError

Frames = AsyncGenerator[bytes, None]


class ItemService:
    def __init__(
        self,
        finder: Finder,
        origin: Origin,
        demand: DemandCounter,
        stats: Stats,
        clock: Callable[[], float],
    ) -> None:
        self._finder = finder
        self._origin = origin
        self._demand = demand
        self._stats = stats
        self._clock = clock

    async def frames(self, ask: Ask) -> Frames:
        try:
            found = await self._obtain(ask)
        except (Unavailable, UpstreamError):
            yield frame(Kind.REPLY, encode(Lacking()))
            return
        resource = resource_key(ask.target)
        source = self._relay(found) if isinstance(found, Relay) else self._offer(resource, found)
        try:
            async with aclosing(source):
                async for each in source:
                    yield each
        except (Unavailable, UpstreamError):
            yield frame(Kind.BROKEN)

    async def _obtain(self, ask: Ask) -> Found | Relay:
        fields, finder = RequestFields(ask.fields), self._finder
        if self._origin.has_sent(fields):
            raise Unavailable
        may_fetch = ask.fetching is Fetching.ALWAYS
        if ask.fetching is Fetching.TO_REFRESH:
            name = await finder.name_of(Want(ask.target, fields, ask.slice_index))
            may_fetch = finder.store.holds(name)
        want = Want(
            ask.target,
            fields,
            ask.slice_index,
            ask.version,
            ask.ranged,
            use_siblings=False,
            use_origin=may_fetch and not finder.transfers.full,
        )
        return await finder.obtain(want)

    async def _offer(self, resource: bytes, found: Found) -> Frames:
        head = found.head
        age = max(self._clock() - head.born, 0)
        offer = Offer(head=head, age=age, outcome=found.outcome, personal=found.personal)
        yield frame(Kind.REPLY, encode(offer))
        sent = 0
        while part := await read_from(found.content, sent):
            sent += len(part)
            yield self._bytes(part)
        # The asking cell counts the request; the planner only needs to know who holds the item.
        if unit := planned_unit(ItemName(resource, head.variant, found.slice_index), head):
            self._demand.count(*unit, requests=0)
        yield frame(Kind.END, encode(head.length))

    async def _relay(self, relay: Relay) -> Frames:
        status, reason, fields, length, body, _ = relay
        with closing(body):
            reply = Relayed(status=status, reason=reason, fields=fields.pairs, length=length)
            yield frame(Kind.REPLY, encode(reply))
            while content := memoryview(await body.read()):
                for start in range(0, len(content), SLICE_BYTES):
                    yield self._bytes(content[start : start + SLICE_BYTES])
        yield frame(Kind.END)

    def _bytes(self, content: memoryview) -> bytes:
        self._stats.bytes_to_siblings += len(content)
        return frame(Kind.BYTES, content)
