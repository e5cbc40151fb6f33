"""Sends a response's body again from a fetch of its own, which no purge or reader can disturb."""

from contextlib import closing
from typing import NamedTuple

from edgeproxy.fetch.backhaul import Backhaul
from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.fetch.transfer import OriginRequest
from edgeproxy.observe.outcome import Outcome
from edgeproxy.proxy.resuming import ObjectChanged, could_be_same
from edgeproxy.proxy.sinks import Sink
from edgeproxy.rules.fields import Pair
from edgeproxy.rules.growth import has_outgrown
from edgeproxy.rules.head import Head
from edgeproxy.rules.ranges import range_of, span_sent
from edgeproxy.rules.request import SELECTORS
from edgeproxy.upstream.response import Body, UpstreamResponse


class Stretch(NamedTuple):
    """The bytes that a response has promised, and the head that it began with."""

    head: Head
    start: int
    stop: int | None


async def send_afresh(
    backhaul: Backhaul, request: ItemRequest, stretch: Stretch, sink: Sink
) -> None:
    """For a file with no validator. Raises ObjectChanged if it is plainly another by now."""
    upstream = await _ask(backhaul, request, [])
    with closing(upstream.body):
        if not could_be_same(stretch.head, upstream.status, upstream.length, upstream.fields):
            raise ObjectChanged
        await _send(upstream.body, 0, stretch, sink)


async def send_grown(
    backhaul: Backhaul, request: ItemRequest, stretch: Stretch, sink: Sink
) -> None:
    """For a recording. Raises ObjectChanged if it has changed in any way but by growing."""
    assert stretch.stop is not None
    wanted = range_of(stretch.start, stretch.stop)
    upstream = await _ask(backhaul, request, [(b"Range", wanted)])
    with closing(upstream.body):
        sent = span_sent(upstream.status, upstream.fields, upstream.length)
        if sent is None or sent.start > stretch.start:
            raise ObjectChanged
        if not has_outgrown(stretch.head, upstream.fields, sent.length):
            raise ObjectChanged
        await _send(upstream.body, sent.start, stretch, sink)


async def _ask(backhaul: Backhaul, request: ItemRequest, added: list[Pair]) -> UpstreamResponse:
    fields = request.fields.without(SELECTORS) + added
    onward = OriginRequest(request.to, b"GET", fields, lambda: request.priority)
    return await backhaul.request(onward)


async def _send(body: Body, position: int, stretch: Stretch, sink: Sink) -> None:
    _, start, stop = stretch
    while (stop is None or position < stop) and (content := await body.read()):
        offset, position = position, position + len(content)
        end = None if stop is None else stop - offset
        part = memoryview(content)[max(start - offset, 0) : end]
        while part:
            part = part[sink.take(part, Outcome.ORIGIN) :]
            await sink.wait_for_room()
    if position < (stop or 0):
        raise ObjectChanged
