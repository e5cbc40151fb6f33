"""Answers a sibling's request for an item."""

import asyncio
from collections.abc import AsyncGenerator, Callable
from contextlib import closing

from edgeproxy.group.frames import Kind, frame
from edgeproxy.group.messages import MAX_RELAYED_BYTES, Ask, Lacking, Offer, Relayed, encode
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.fill import read_from
from edgeproxy.proxy.finder import Finder
from edgeproxy.proxy.origin import Origin
from edgeproxy.proxy.want import Relay, Unavailable, Want
from edgeproxy.rules.keys import item_key
from edgeproxy.rules.request import RequestFields
from edgeproxy.store.item import slice_footprint
from edgeproxy.upstream.connection import UpstreamError

RELAY_SECONDS = 0.25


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

    async def frames(self, ask: Ask) -> AsyncGenerator[bytes, None]:
        fields = RequestFields(ask.fields)
        want = Want(
            ask.target,
            fields,
            ask.slice_index,
            ask.version,
            ask.ranged,
            use_siblings=False,
            use_origin=ask.may_fill and not self._finder.transfers.full,
        )
        try:
            if self._origin.has_sent(fields):
                raise Unavailable
            found = await self._finder.obtain(want)
        except (Unavailable, UpstreamError):
            yield frame(Kind.REPLY, encode(Lacking()))
            return
        if isinstance(found, Relay):
            yield frame(Kind.REPLY, encode(await _read_whole(found)))
            return

        head = found.head
        age = max(self._clock() - head.born, 0)
        offer = Offer(head=head, age=age, outcome=found.outcome, personal=found.personal)
        yield frame(Kind.REPLY, encode(offer))
        sent = 0
        try:
            while part := await read_from(found.content, sent):
                sent += len(part)
                self._stats.bytes_to_siblings += len(part)
                yield frame(Kind.BYTES, part)
        except (Unavailable, UpstreamError):
            yield frame(Kind.BROKEN)
            return
        # The asking cell counts the request; the planner only needs to know who holds the item.
        key = item_key(want.resource, head.variant, found.slice_index)
        self._demand.count(key, slice_footprint(key, head, found.slice_index), requests=0)
        yield frame(Kind.END, encode(head.length))


async def _read_whole(relay: Relay) -> Relayed | Lacking:
    """A long or slow response is left to the asking cell, as it could not be resumed there."""
    with closing(relay.body):
        if (relay.length or 0) > MAX_RELAYED_BYTES:
            return Lacking()
        body = bytearray()
        try:
            async with asyncio.timeout(RELAY_SECONDS):
                while content := await relay.body.read():
                    body += content
                    if len(body) > MAX_RELAYED_BYTES:
                        return Lacking()
        except (TimeoutError, UpstreamError):
            return Lacking()
    fields = relay.fields.pairs
    return Relayed(status=relay.status, reason=relay.reason, fields=fields, body=bytes(body))
