"""The one door to the origins: every request to one passes here, with who is waiting for it.

Resuming, following redirects and signing happen here, so that fills, passes, plans and prefetches
all get them.
"""

import asyncio
from collections.abc import Awaitable, Callable, Iterable
from functools import partial
from itertools import cycle
from time import perf_counter

from msgspec import Struct
from msgspec.structs import replace

from edgeproxy.fetch.expiring_set import ExpiringSet
from edgeproxy.fetch.following import TooManyRedirects, follow
from edgeproxy.fetch.link import FAR_ROUND_TRIP, OriginLink
from edgeproxy.fetch.origin_clocks import OriginClocks
from edgeproxy.fetch.pieces import Demand, Piece, PieceSource, PiecewiseBody
from edgeproxy.fetch.resuming import REFUSALS, OtherVersion, Patience, ResponseHead, ResumableBody
from edgeproxy.fetch.scheduler import Scheduler
from edgeproxy.fetch.sibling_claims import SiblingClaims, report_of
from edgeproxy.fetch.transfer import OriginRequest, Transfer
from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.fetch.waiting import Priority
from edgeproxy.group.members import Group
from edgeproxy.observe.logs import Warnings
from edgeproxy.observe.stats import Stats
from edgeproxy.routing.locations import on_the_cell
from edgeproxy.routing.origins import Origin
from edgeproxy.routing.route import Destination, Route
from edgeproxy.rules.fields import Fields, Pair, replaced
from edgeproxy.rules.freshness import ERROR_STATUSES
from edgeproxy.rules.ranges import Span, content_span, range_of
from edgeproxy.rules.request import SAFE_METHODS, SELECTORS
from edgeproxy.units import OriginUrl
from edgeproxy.upstream.errors import Unreachable, UpstreamError, UpstreamTimeout
from edgeproxy.upstream.pool import Pool, Response, SentRequest
from edgeproxy.upstream.response import Body, UpstreamResponse

AVOID_SECONDS = 10
"""How long an origin that failed is asked only after the others."""
UNSPLITTABLE_SECONDS = 300
MEASURE_EVERY_SECONDS = 0.25


def loop_mark(instance: str) -> bytes:
    """What a cell adds to CDN-Loop (RFC 8586)."""
    return f"edgeproxy-{instance}".encode()


class Backhaul:
    def __init__(
        self,
        group: Group,
        stats: Stats,
        clock: Callable[[], float],
        bandwidth: int | None,
    ) -> None:
        self._links: dict[str, OriginLink] = {}
        self._siblings = SiblingClaims(group, self._links)
        self._bandwidth, self._scheduler = bandwidth, Scheduler(self._siblings)
        self.under_way = self._scheduler.transfers
        """Each request that is sent, until it fails or its body is closed."""
        self.unsplittable = ExpiringSet(UNSPLITTABLE_SECONDS, clock)
        """The resources whose parts have lately been of different versions."""
        me = group.me
        self.via, self._loop_mark = f"1.1 {me.name} (edgeproxy)".encode(), loop_mark(me.instance)
        self.stats, self._clock, self._warnings = stats, clock, Warnings(__name__)
        self._clocks = OriginClocks()
        self._marks = [(b"Via", self.via), (b"CDN-Loop", self._loop_mark)]

    def link_of(self, route: Route) -> OriginLink:
        """What is known of the way to the route's origins. It outlasts a reload."""
        if (link := self._links.get(route.first_origin)) is None:
            link = self._links[route.first_origin] = OriginLink(self._bandwidth)
        return link

    def keep_links_of(self, routes: Iterable[Route]) -> None:
        for origin in self._links.keys() - {each.first_origin for each in routes}:
            del self._links[origin]

    def report_claims(self) -> bytes:
        return report_of(self._scheduler.claims(perf_counter()), self._links)

    def review_now(self) -> None:
        """For when a viewer has left, which should free the link before its next request comes."""
        self._scheduler.review_now()

    def close(self) -> None:
        self._scheduler.close()

    def wait_for_turn(
        self, route: Route, priority: Callable[[], Priority], *, continues: bool = False
    ) -> Awaitable[None]:
        """For whoever may have a class below a viewer's, just before `request`."""
        return self._scheduler.wait_for_turn(self.link_of(route), priority, continues=continues)

    def in_pieces(
        self,
        request: OriginRequest,
        answer: UpstreamResponse,
        span: Span,
        first: Piece | None,
        demand: Demand,
    ) -> Body:
        """These bytes of the answer's file, which must have a version, in a way that can yield."""
        route, head = request.to.route, (answer.status, answer.fields, answer.length)
        request.can_be_cut = True
        turn = partial(self.wait_for_turn, route)
        source = PieceSource(demand, turn, partial(self._open_piece, request, head, span, demand))
        return PiecewiseBody(span.start, span.stop, first, self.link_of(route), source)

    def has_sent(self, request: Fields) -> bool:
        """Whether the request is one of ours that has come back."""
        return self._loop_mark in (request.get(b"cdn-loop") or b"")

    async def request(self, request: OriginRequest) -> UpstreamResponse:
        """Gets the origin's answer, in the viewer's terms and with a body that outlasts a break."""
        if request.to.route.settings.s3 is not None:
            # A bucket is only read, and the signature is for an empty body.
            request.body, request.length, request.upgrade = b"", None, None
        answer = await (self._answer if request.is_amid_body else self._ask)(request)
        if answer.status in (200, 206) and request.method == b"GET" and request.only_reads:
            head, rest = (answer.status, answer.fields, answer.length), self._ask_for_rest
            route = request.to.route
            answer.body = ResumableBody(
                head, answer.body, partial(rest, request), route, self._clock
            )
        return answer

    def ready_origin(self, route: Route) -> Origin | None:
        """The origin that may be asked with no task, as nothing has to be scheduled or chosen.

        Such a request measures little, so once in a while one has to go the long way.
        """
        link, origin = self._links.get(route.first_origin), route.origins[0]
        if link is None or perf_counter() > link.probed_at + MEASURE_EVERY_SECONDS:
            return None
        return origin if link.is_quick and origin.failed_at is None and not origin.bucket else None

    def send_at_once(
        self, origin: Origin, to: Destination, fields: list[Pair]
    ) -> SentRequest | None:
        fields = replaced(fields, to.route.settings.request_headers) + self._marks
        sent = origin.pool.get_at_once(origin.own_target(to.target), fields, to.host)
        self.stats.origin_requests += sent is not None
        return sent

    def note_failure(self, server: OriginUrl, error: UpstreamError) -> None:
        self.stats.origin_failures += 1
        self._warnings.warn("the origin %s %s", server, error)

    async def _open_piece(
        self,
        request: OriginRequest,
        head: ResponseHead,
        span: Span,
        demand: Demand,
        start: int,
        stop: int,
    ) -> Piece:
        request = replace(_for_range(request, range_of(start, stop)), is_amid_body=True)
        request.expected, request.priority = stop - start, partial(demand.priority, start)
        answer = await self._answer(request)
        if answer.status == 200:  # Each further piece would bring all that goes before it.
            stop, request.can_be_cut = span.stop, False
        rest = partial(self._ask_for_rest, request)
        body = ResumableBody(head, answer.body, rest, request.to.route, self._clock)
        try:
            body.begin_as_part(answer, Span(start, stop, span.length))
        except UpstreamError as error:
            body.close()
            if not isinstance(error, OtherVersion):
                raise
            self.unsplittable.add(request.to.resource)
            raise Unavailable from None
        return body, stop

    async def _answer(self, request: OriginRequest) -> UpstreamResponse:
        try:
            answer = await self._ask(request)
        except UpstreamError as error:
            if not request.is_amid_body:
                raise
            return await self._outwait(error, request)
        if request.is_amid_body and answer.status in REFUSALS:
            return await self._outwait(answer, request)
        return answer

    async def _outwait(
        self, failure: UpstreamResponse | UpstreamError, request: OriginRequest
    ) -> UpstreamResponse:
        patience = Patience(request.to.route.resume_within, self._clock)
        return await patience.outwait(failure, partial(self._ask_again, request))

    async def _ask_for_rest(self, request: OriginRequest, byte_range: bytes) -> UpstreamResponse:
        return await self._ask_again(_for_range(request, byte_range))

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
        began, link = perf_counter(), self.link_of(request.to.route)
        transfer, sent = Transfer(request, link, self.stats), request.sent
        if sent is None:
            self.stats.origin_requests += 1
            link.probed_at = began
        else:
            began, request.sent = sent.at, None
            if not sent.connection.has_head:
                link.probed_at = 0  # It may no longer be quick.
        self._scheduler.add(transfer)
        is_for_viewer = transfer.priority is Priority.VIEWER
        if not is_for_viewer and link.is_slow:
            link.note_asking(request.to.resource, request.expected, began)
        # The first answer of all need not be awaited to see that it comes from afar.
        is_first = link.round_trip is None and link.under_way == 1
        sparing = (
            asyncio.get_running_loop().call_later(2 * FAR_ROUND_TRIP, pool.keep_spares)
            if is_first
            else None
        )
        try:
            if is_for_viewer and link.is_slow:
                self._scheduler.clear_way()
                await link.until_clear()
            transfer.response = response = await pool.request(
                request.method,
                target,
                fields,
                request.body,
                length=request.length,
                host=host,
                upgrade=request.upgrade,
                on_interim=request.on_interim,
                progress=transfer,
                leaves_spare=not (is_for_viewer or request.continues),
                sent=sent,
            )
        except BaseException as error:
            # A router takes seconds to say that there is no way, which is as bad as a timeout.
            is_late = isinstance(error, UpstreamTimeout) or link.is_away(perf_counter())
            self._scheduler.remove(transfer, failed=isinstance(error, UpstreamError) and is_late)
            if isinstance(error, UpstreamError):
                self.note_failure(server, error)
                if (
                    not isinstance(error, UpstreamTimeout)
                    and perf_counter() - began < link.brief_wait
                ):
                    link.silence.end()
            raise
        finally:
            if sparing is not None:
                sparing.cancel()
        if is_first and not response.stays_open:
            pool.drop_spares()  # Such a server may take one connection at a time.
        elif link.delay > FAR_ROUND_TRIP and response.stays_open:
            pool.keep_spares()
            self._siblings.tell_of_far_link(request.to.route.first_origin, link)
        if request.method == b"GET":
            self.stats.origin_delay.add(perf_counter() - began)
            if link.bandwidth:
                self.stats.origin_seconds_a_byte.add(1 / link.bandwidth)
        received = response.fields.for_next_hop()
        status, reason = response.status, response.reason
        if status == 200 and b"content-range" in received and _holds_a_part(received):
            status, reason = 206, b"Partial Content"  # Or a viewer would take it for the whole.
        body = _OriginBody(self, self._scheduler, server, transfer, response)
        tunnel, ends = response.tunnel if status == 101 else None, response.ends_with_tcp
        return UpstreamResponse(
            status, reason, received, response.length, body, False, tunnel, ends
        )


def _for_range(request: OriginRequest, byte_range: bytes) -> OriginRequest:
    fields = [*Fields(request.fields).without(SELECTORS), (b"Range", byte_range)]
    return replace(request, fields=fields, on_interim=None, continues=False)


def _holds_a_part(fields: Fields) -> bool:
    span = content_span(fields)
    return span is not None and span.stop - span.start < span.length


class _OriginBody(Struct):
    backhaul: Backhaul
    scheduler: Scheduler
    server: OriginUrl
    transfer: Transfer
    response: Response

    async def read(self) -> bytes:
        if (transfer := self.transfer).is_held:
            await self.scheduler.wait_for_turn(transfer.link, transfer.request.priority)
            transfer.is_held = False
        try:
            content = await self.response.read()
        except UpstreamError as error:
            self.backhaul.note_failure(self.server, error)
            raise
        self.backhaul.stats.origin_bytes += len(content)
        return content

    def close(self) -> None:
        self.scheduler.remove(self.transfer)
        self.response.close()
