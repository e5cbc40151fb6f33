"""Requests and responses that go through the cell without being stored."""

from collections.abc import Awaitable, Callable

from msgspec.structs import replace

from edgeproxy.fetch.backhaul import Backhaul
from edgeproxy.fetch.transfer import OriginRequest
from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.fetch.waiting import Priority
from edgeproxy.proxy.resuming import ObjectChanged, ResumeCheck, describe_the_same
from edgeproxy.routing.route import Destination
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.forwarding import onward_fields
from edgeproxy.rules.ranges import BYTE_BOUND_FIELDS, Span, content_span
from edgeproxy.rules.request import RequestFields
from edgeproxy.server.exchange import Exchange
from edgeproxy.upstream.errors import UpstreamError
from edgeproxy.upstream.parsing import InterimHandler
from edgeproxy.upstream.pool import SentRequest
from edgeproxy.upstream.response import Body, UpstreamResponse


async def forward(
    backhaul: Backhaul,
    to: Destination,
    exchange: Exchange,
    on_interim: InterimHandler | None,
    sent: SentRequest | None = None,
) -> UpstreamResponse:
    """Sends the request to the origin as the viewer sent it."""
    method, headers = exchange.method, exchange.headers
    fields = onward_fields(method, headers.fields)
    request = OriginRequest(to, method, fields, lambda: Priority.VIEWER, on_interim, sent=sent)
    request.body = exchange.request_body() if headers.has_body else b""
    request.length, request.upgrade = headers.length, headers.upgrade
    return await backhaul.request(request)


def fit_to_request(upstream: UpstreamResponse, request: RequestFields) -> UpstreamResponse | None:
    """Cuts the response to a slice's request down to the viewer's range. None if it cannot."""
    if request.is_intricate and (upstream.status < 400 or upstream.status == 416):
        return None  # The origin has not seen what it would have to judge.
    if upstream.status not in (206, 416):
        return upstream
    wanted = request.byte_range
    if wanted is None or b"if-range" in request:
        return None
    if upstream.status == 416:
        return upstream
    sent = content_span(upstream.fields)
    span = sent and wanted.within(sent.length)
    if not (sent and span and sent.covers(span)):
        return None
    fields = upstream.fields.without((*BYTE_BOUND_FIELDS, b"content-length"))
    fields.append((b"Content-Range", span.content_range()))
    body = _TrimmedBody(upstream.body, sent, span)
    return replace(upstream, fields=Fields(fields), length=span.stop - span.start, body=body)


class ResumingBody:
    """A body relayed by a sibling, which goes on from the origin if the sibling fails."""

    def __init__(
        self, upstream: UpstreamResponse, ask_origin: Callable[[], Awaitable[UpstreamResponse]]
    ) -> None:
        self._upstream, self._ask_origin, self._check = upstream, ask_origin, ResumeCheck()

    async def read(self) -> bytes:
        while True:
            try:
                content = await self._upstream.body.read()
            except Unavailable:
                await self._ask_again()
                continue
            if not content:
                self._check.finish()
                return b""
            if unsent := self._check.unsent_part(memoryview(content)):
                self._check.note_sent(unsent)
                return content[-len(unsent) :]

    def close(self) -> None:
        self._upstream.body.close()

    async def _ask_again(self) -> None:
        self.close()
        old = self._upstream
        self._upstream = new = await self._ask_origin()
        same_size = (old.status, old.length) == (new.status, new.length)
        if not (same_size and describe_the_same(old.fields, new.fields)):
            raise ObjectChanged
        self._check.rewind()


class _TrimmedBody:
    def __init__(self, body: Body, sent: Span, wanted: Span) -> None:
        self._body = body
        self._position = sent.start
        self._wanted = wanted

    async def read(self) -> bytes:
        while self._position < self._wanted.stop:
            content = await self._body.read()
            if not content:
                raise UpstreamError("sent fewer bytes than it announced")
            offset, self._position = self._position, self._position + len(content)
            if part := content[max(self._wanted.start - offset, 0) : self._wanted.stop - offset]:
                return part
        return b""

    def close(self) -> None:
        self._body.close()
