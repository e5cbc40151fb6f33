"""Sends what one write has left of a response that was at hand."""

from functools import partial

from edgeproxy.fetch.item_request import ItemRequest, LookupResult
from edgeproxy.observe.outcome import Outcome
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.reader import ObjectReader
from edgeproxy.proxy.reply import Reply
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.server.exchange import Exchange, Responder


def rest_of_object(
    cache: Cache, reply: Reply, first: LookupResult, start: int, stop: int
) -> Responder:
    """A reader can leave the bytes to the store while a slow viewer catches up."""
    assert reply.to is not None
    index, fields = first.slice_index, reply.to.route.heeded(reply.exchange.headers.fields)
    request = ItemRequest(reply.to, fields, index, use_origin=not fields.only_if_cached)
    reader = ObjectReader(cache, None, request, first, start, stop)
    if stop > (index + 1) * SLICE_BYTES:
        reader.leave_to_store(index + 1, Outcome.HIT)  # It has been found and counted.
    return partial(_read_on, reader, reply)


def rest_of_pass(reply: Reply, rest: memoryview) -> Responder:
    return partial(_pass_on, rest, reply)


async def _read_on(reader: ObjectReader, reply: Reply, exchange: Exchange) -> None:
    with reply:
        await reader.send(reply)
        exchange.finish()


async def _pass_on(rest: memoryview, reply: Reply, exchange: Exchange) -> None:
    with reply:
        while rest:
            await reply.wait_for_room()
            rest = rest[reply.take(rest, Outcome.PASS) :]
        exchange.finish()
