"""The one door to the origins: every request to one passes here, with who is waiting for it."""

from collections.abc import AsyncIterator, Callable, Iterable
from functools import partial
from itertools import count, cycle
from time import perf_counter

from msgspec import Struct
from msgspec.structs import replace

from edgeproxy.fetch.following import TooManyRedirects, follow
from edgeproxy.fetch.link import OriginLink
from edgeproxy.fetch.origin_clocks import OriginClocks
from edgeproxy.fetch.resuming import REFUSALS, Patience, ResumableBody
from edgeproxy.fetch.waiting import Priority
from edgeproxy.observe.logs import Warnings
from edgeproxy.observe.stats import Stats
from edgeproxy.routing.locations import on_the_cell
from edgeproxy.routing.origins import Origin
from edgeproxy.routing.route import Destination, Route
from edgeproxy.rules.fields import Fields, Pair, replaced
from edgeproxy.rules.freshness import ERROR_STATUSES
from edgeproxy.rules.ranges import content_span
from edgeproxy.rules.request import SAFE_METHODS, SELECTORS
from edgeproxy.units import OriginUrl
from edgeproxy.upstream.connection import InterimHandler, Unreachable, UpstreamError
from edgeproxy.upstream.pool import Pool, Response
from edgeproxy.upstream.response import UpstreamResponse

AVOID_SECONDS = 10
"""How long an origin that failed is asked only after the others."""


def loop_mark(instance: str) -> bytes:
    """What a cell adds to CDN-Loop (RFC 8586)."""
    return f"edgeproxy-{instance}".encode()


class OriginRequest(Struct):
    to: Destination
    method: bytes
    fields: list[Pair]
    priority: Callable[[], Priority]
    """Gives its class just now, which changes as viewers join and leave."""
    on_interim: InterimHandler | None = None
    body: bytes | AsyncIterator[bytes] = b""
    length: int | None = None
    upgrade: bytes | None = None
    is_amid_body: bool = False
    """Whether a response that has begun needs it, so that a refusal is worth waiting out."""

    @property
    def only_reads(self) -> bool:
        return self.method in (b"GET", b"HEAD") and self.body == b"" and self.upgrade is None


class Backhaul:
    def __init__(
        self,
        cell: str,
        instance: str,
        stats: Stats,
        clock: Callable[[], float],
        bandwidth: int | None,
    ) -> None:
        self._links: dict[str, OriginLink] = {}
        self._bandwidth = bandwidth
        self.via, self._loop_mark = f"1.1 {cell} (edgeproxy)".encode(), loop_mark(instance)
        self.under_way: dict[int, Callable[[], Priority]] = {}
        """The `priority` of each request that is sent, until it fails or its body is closed."""
        self._serials = count()
        self.stats, self._clock, self._warnings = stats, clock, Warnings(__name__)
        self._clocks = OriginClocks()
        self._marks = [(b"Via", self.via), (b"CDN-Loop", self._loop_mark)]

    def link_of(self, route: Route) -> OriginLink:
        """What is known of the way to the route's origins. It outlasts a reload."""
        if (link := self._links.get(route.first_origin)) is None:
            link = self._links[route.first_origin] = OriginLink(self._bandwidth)
        return link

    def keep_links_of(self, routes: Iterable[Route]) -> None:
        self._links = {each.first_origin: self.link_of(each) for each in routes}

    def has_sent(self, request: Fields) -> bool:
        """Whether the request is one of ours that has come back."""
        return self._loop_mark in (request.get(b"cdn-loop") or b"")

    async def request(self, request: OriginRequest) -> UpstreamResponse:
        """Gets the origin's answer, in the viewer's terms and with a body that outlasts a break."""
        if request.to.route.settings.s3 is not None:
            # A bucket is only read, and the signature is for an empty body.
            request.body, request.length, request.upgrade = b"", None, None
        try:
            answer = await self._ask(request)
        except UpstreamError as error:
            if not request.is_amid_body:
                raise
            answer = await self._outwait(error, request)
        else:
            if request.is_amid_body and answer.status in REFUSALS:
                answer = await self._outwait(answer, request)
        if answer.status in (200, 206) and request.method == b"GET" and request.only_reads:
            head, rest = (answer.status, answer.fields, answer.length), self._ask_for_rest
            route = request.to.route
            answer.body = ResumableBody(
                head, answer.body, partial(rest, request), route, self._clock
            )
        return answer

    def note_failure(self, server: OriginUrl, error: UpstreamError) -> None:
        self.stats.origin_failures += 1
        self._warnings.warn("the origin %s %s", server, error)

    async def _outwait(
        self, failure: UpstreamResponse | UpstreamError, request: OriginRequest
    ) -> UpstreamResponse:
        patience = Patience(request.to.route.resume_within, self._clock)
        return await patience.outwait(failure, partial(self._ask_again, request))

    async def _ask_for_rest(self, request: OriginRequest, byte_range: bytes) -> UpstreamResponse:
        fields = [*Fields(request.fields).without(SELECTORS), (b"Range", byte_range)]
        return await self._ask_again(replace(request, fields=fields, on_interim=None))

    async def _ask_again(self, request: OriginRequest) -> UpstreamResponse:
        self.stats.origin_retries += 1
        return await self._ask(request)

    async def _ask(self, request: OriginRequest) -> UpstreamResponse:
        """Sends it to the route's origins in order of preference, within the route's retries."""
        settings, listed = request.to.route.settings, request.to.route.origins
        fields = replaced(request.fields, settings.request_headers) + self._marks
        # Anything else may have had its effect, however the attempt ended.
        repeatable = request.method in SAFE_METHODS and request.body == b""
        origins = cycle(sorted(listed, key=self._is_avoided) if len(listed) > 1 else listed)
        for _ in range(settings.retries):
            try:
                response = await self._ask_origin(next(origins), request, fields)
            except UpstreamError as error:
                if not (repeatable or isinstance(error, Unreachable)):
                    raise
            else:
                if not (repeatable and response.status in ERROR_STATUSES):
                    return response
                response.body.close()
            self.stats.origin_retries += 1
        return await self._ask_origin(next(origins), request, fields)

    def _is_avoided(self, origin: Origin) -> bool:
        failed_at = origin.failed_at
        return failed_at is not None and 0 <= self._clock() - failed_at < AVOID_SECONDS

    async def _ask_origin(
        self, origin: Origin, request: OriginRequest, fields: list[Pair]
    ) -> UpstreamResponse:
        to, sent_at = request.to, self._clock()
        if origin.failed_at is not None:
            # This request finds out whether it is back; the others need not wait as well.
            origin.failed_at = sent_at
        target, onward = origin.prepare(request.method, to.target, fields, to.host, sent_at)
        try:
            response = await self._send(request, origin.pool, origin.url, target, onward, to.host)
        except UpstreamError:
            origin.failed_at = self._clock()
            raise
        origin.failed_at = None
        self._clocks.check(origin, response.fields, sent_at, self._clock())
        if origin.bucket is not None:
            response = await origin.bucket.errors.screen(response)
        if b"location" not in response.fields.by_name:
            return response
        if to.route.settings.follow_redirects and request.only_reads:
            try:
                response = await follow(response, origin, to, fields, partial(self._send, request))
            except TooManyRedirects as error:
                self.note_failure(origin.url, error)
                raise
        location = response.fields.get(b"location") if to.route.settings.rewrite_location else None
        if location and (path := on_the_cell(location, origin, to)):
            response.as_sent = response.fields
            response.fields = Fields(replaced(response.fields.pairs, [(b"Location", path)]))
        return response

    async def _send(
        self,
        request: OriginRequest,
        pool: Pool,
        server: OriginUrl,
        target: bytes,
        fields: list[Pair],
        host: bytes,
    ) -> UpstreamResponse:
        self.stats.origin_requests += 1
        began, serial = perf_counter(), next(self._serials)
        self.under_way[serial] = request.priority
        try:
            response = await pool.request(
                request.method,
                target,
                fields,
                request.body,
                length=request.length,
                host=host,
                upgrade=request.upgrade,
                on_interim=request.on_interim,
            )
        except BaseException as error:
            del self.under_way[serial]
            if isinstance(error, UpstreamError):
                self.note_failure(server, error)
            raise
        if request.method == b"GET":
            self.stats.origin_delay.add(perf_counter() - began)
        received = Fields(response.fields.end_to_end())
        status, reason = response.status, response.reason
        if status == 200 and b"content-range" in received and _holds_a_part(received):
            status, reason = 206, b"Partial Content"  # Or a viewer would take it for the whole.
        body = _OriginBody(self, server, serial, response)
        tunnel, ends = response.tunnel if status == 101 else None, response.ends_with_tcp
        return UpstreamResponse(
            status, reason, received, response.length, body, False, tunnel, ends
        )


def _holds_a_part(fields: Fields) -> bool:
    span = content_span(fields)
    return span is not None and span.stop - span.start < span.length


class _OriginBody(Struct):
    backhaul: Backhaul
    server: OriginUrl
    serial: int
    response: Response

    async def read(self) -> bytes:
        try:
            content = await self.response.read()
        except UpstreamError as error:
            self.backhaul.note_failure(self.server, error)
            raise
        self.backhaul.stats.origin_bytes += len(content)
        return content

    def close(self) -> None:
        self.backhaul.under_way.pop(self.serial, None)
        self.response.close()
