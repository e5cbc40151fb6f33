"""Answers a request for several ranges from a copy (RFC 9110 section 14.6)."""

import secrets

from edgeproxy.fetch.item_request import ItemRequest, LookupResult
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.headers import Delivery
from edgeproxy.proxy.reader import ObjectReader
from edgeproxy.proxy.sinks import Sink
from edgeproxy.rules.fields import serialise
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.rules.ranges import BYTE_BOUND_FIELDS, Span

SPARE_SLICES, SPARE_SLICES_IN_A_GROUP = 2, 64
"""How many slices that are not held may be got for the sake of a few bytes of each."""
MANY_RANGES = 64


class MultipartReader:
    def __init__(
        self,
        cache: Cache,
        demand: DemandCounter,
        request: ItemRequest,
        first: LookupResult,
        spans: list[Span],
    ) -> None:
        self._cache, self._demand, self._request = cache, demand, request
        self._found, self._spans = first, spans
        self._boundary = secrets.token_hex(12).encode()
        self._type = serialise(first.head.fields().only((b"content-type",)))
        self._closing = b"\r\n--%b--\r\n" % self._boundary
        parts = sum(len(self._preamble(each)) + each.stop - each.start for each in spans)
        self._size = parts + len(self._closing)

    @property
    def outweighs_the_whole(self) -> bool:
        """Whether there are many parts, so small that the whole body is shorter."""
        return len(self._spans) > MANY_RANGES and self._size > self._spans[0].length

    @property
    def is_worth_it(self) -> bool:
        """Whether the slices that the cell lacks would cost little more than the ranges alone."""
        cache, head = self._cache, self._found.head
        ends = {at // SLICE_BYTES for each in self._spans for at in (each.start, each.stop - 1)}
        names = (ItemName(self._request.resource, head.variant, index) for index in ends)
        lacking = sum(not cache.store.holds(name, head.version) for name in names)
        spare = SPARE_SLICES_IN_A_GROUP if cache.group.askable else SPARE_SLICES
        return lacking <= spare + sum(each.stop - each.start for each in self._spans) // SLICE_BYTES

    def delivery(self) -> Delivery:
        kept = self._found.head.fields().without((*BYTE_BOUND_FIELDS, b"content-type"))
        kept.append((b"Content-Type", b"multipart/byteranges; boundary=" + self._boundary))
        kept.append((b"Content-Length", b"%d" % self._size))
        return Delivery(b"HTTP/1.1 206 Partial Content\r\n" + serialise(kept), 0, self._size)

    async def prepare(self) -> Outcome:
        return self._found.outcome

    async def send(self, sink: Sink) -> None:
        counted = set()
        for span in self._spans:
            index = span.start // SLICE_BYTES
            demand = None if index in counted else self._demand
            counted.add(index)
            stretch = self._found, span.start, span.stop
            reader = ObjectReader(self._cache, demand, self._request, *stretch)
            await reader.prepare()
            self._found = reader.opening
            sink.take(memoryview(self._preamble(span)), self._found.outcome)
            await reader.send(sink, is_whole_body=False)
        sink.take(memoryview(self._closing), self._found.outcome)

    def _preamble(self, span: Span) -> bytes:
        fields = b"%bContent-Range: %b\r\n" % (self._type, span.content_range())
        return b"\r\n--%b\r\n%b\r\n" % (self._boundary, fields)
