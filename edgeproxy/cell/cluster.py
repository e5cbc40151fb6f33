"""Wires up the siblings' messages that belong to no other package."""

from collections.abc import Callable

from edgeproxy.group import messages
from edgeproxy.group.messages import FarLink, Hello, Invalidate, Urgency
from edgeproxy.group.port import Answerer
from edgeproxy.observe.status import CellSummary
from edgeproxy.proxy.cache import Cache
from edgeproxy.routing.router import Router


def answerers(
    cache: Cache, router: Router, summarise: Callable[[], CellSummary]
) -> dict[str, Answerer]:
    async def hello(message: bytes) -> bytes:
        cache.group.greeted_by(messages.decode(message, Hello))
        return cache.group.hello()

    async def invalidate(message: bytes) -> bytes:
        cache.invalidate(messages.decode(message, Invalidate).resources)
        return b""

    async def summary(_: bytes) -> bytes:
        return messages.encode(summarise())

    async def claims(_: bytes) -> bytes:
        return cache.backhaul.report_claims()

    async def far_link(message: bytes) -> bytes:
        news = messages.decode(message, FarLink)
        for route in router.routes:
            if route.first_origin == news.origin:
                cache.backhaul.link_of(route).adopt(news.figures.bandwidth, news.figures.round_trip)
                route.origins[0].pool.keep_spares()
        return b""

    async def reader_left(message: bytes) -> bytes:
        cache.note_sibling_leaving(messages.decode(message, bytes))
        return b""

    async def item_priority(message: bytes) -> bytes:
        return messages.encode(cache.asked_by_siblings.amend(messages.decode(message, Urgency)))

    return {
        messages.HELLO: hello,
        messages.INVALIDATE: invalidate,
        messages.SUMMARY: summary,
        messages.CLAIMS: claims,
        messages.READER_LEFT: reader_left,
        messages.FAR_LINK: far_link,
        messages.ITEM_PRIORITY: item_priority,
    }
