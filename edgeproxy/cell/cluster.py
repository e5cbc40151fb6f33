"""Wires up the siblings' messages that belong to no other package."""

from collections.abc import Callable

from edgeproxy.group import messages
from edgeproxy.group.messages import Hello, Invalidate, Urgency
from edgeproxy.group.port import Answerer
from edgeproxy.observe.status import CellSummary
from edgeproxy.proxy.cache import Cache


def answerers(cache: Cache, summarise: Callable[[], CellSummary]) -> dict[str, Answerer]:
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

    async def item_priority(message: bytes) -> bytes:
        return messages.encode(cache.asked_by_siblings.amend(messages.decode(message, Urgency)))

    return {
        messages.HELLO: hello,
        messages.INVALIDATE: invalidate,
        messages.SUMMARY: summary,
        messages.CLAIMS: claims,
        messages.ITEM_PRIORITY: item_priority,
    }
