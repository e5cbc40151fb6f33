"""The one door to the origins: every request to one passes here, with who is waiting for it."""

from collections.abc import AsyncIterator, Callable
from itertools import count, cycle
from time import perf_counter

from msgspec import Struct

from edgeproxy.fetch.waiting import Priority
from edgeproxy.observe.logs import Warnings
from edgeproxy.observe.stats import Stats
from edgeproxy.routing.origins import Origin
from edgeproxy.routing.route import Destination
from edgeproxy.rules.fields import Fields, Pair, replaced
from edgeproxy.rules.freshness import ERROR_STATUSES
from edgeproxy.rules.ranges import content_span
from edgeproxy.rules.request import SAFE_METHODS
from edgeproxy.upstream.connection import InterimHandler, Unreachable, UpstreamError
from edgeproxy.upstream.pool import Response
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


class Backhaul:
    def __init__(self, cell: str, instance: str, stats: Stats, clock: Callable[[], float]) -> None:
        self.via, self._loop_mark = f"1.1 {cell} (edgeproxy)".encode(), loop_mark(instance)
        self.under_way: dict[int, Callable[[], Priority]] = {}
        """The `priority` of each request that is sent, until it fails or its body is closed."""
        self._serials = count()
        self.stats, self._clock, self._warnings = stats, clock, Warnings(__name__)
        self._marks = [(b"Via", self.via), (b"CDN-Loop", self._loop_mark)]

    def has_sent(self, request: Fields) -> bool:
        """Whether the request is one of ours that has come back."""
        return self._loop_mark in (request.get(b"cdn-loop") or b"")

    async def request(self, request: OriginRequest) -> UpstreamResponse:
        """Sends it to the route's origins in order of preference, within the route's retries."""
        settings, listed = request.to.route.settings, request.to.route.origins
        request.fields = replaced(request.fields, settings.request_headers) + self._marks
        # Anything else may have had its effect, however the attempt ended.
        repeatable = request.method in SAFE_METHODS and request.body == b""
        origins = cycle(sorted(listed, key=self._is_avoided) if len(listed) > 1 else listed)
        for _ in range(settings.retries):
            try:
                response = await self._send(next(origins), request)
            except UpstreamError as error:
                if not (repeatable or isinstance(error, Unreachable)):
                    raise
            else:
                if not (repeatable and response.status in ERROR_STATUSES):
                    return response
                response.body.close()
            self.stats.origin_retries += 1
        return await self._send(next(origins), request)

    def note_failure(self, origin: Origin, error: UpstreamError) -> None:
        self.stats.origin_failures += 1
        self._warnings.warn("the origin %s %s", origin.url, error)

    def _is_avoided(self, origin: Origin) -> bool:
        failed_at = origin.failed_at
        return failed_at is not None and 0 <= self._clock() - failed_at < AVOID_SECONDS

    async def _send(self, origin: Origin, request: OriginRequest) -> UpstreamResponse:
        self.stats.origin_requests += 1
        if origin.failed_at is not None:
            # This request finds out whether it is back; the others need not wait as well.
            origin.failed_at = self._clock()
        began, serial = perf_counter(), next(self._serials)
        self.under_way[serial] = request.priority
        try:
            asked = request.method, request.to.target, request.fields, request.to.host
            response = await origin.pool.request(
                request.method,
                *origin.prepare(*asked, self._clock()),
                request.body,
                length=request.length,
                host=request.to.host,
                upgrade=request.upgrade,
                on_interim=request.on_interim,
            )
        except BaseException as error:
            del self.under_way[serial]
            if isinstance(error, UpstreamError):
                origin.failed_at = self._clock()
                self.note_failure(origin, error)
            raise
        origin.failed_at = None
        if request.method == b"GET":
            self.stats.origin_delay.add(perf_counter() - began)
        fields = Fields(response.fields.end_to_end())
        status, reason = response.status, response.reason
        if status == 200 and b"content-range" in fields and _holds_a_part(fields):
            status, reason = 206, b"Partial Content"  # Or a viewer would take it for the whole.
        body = _OriginBody(self, origin, serial, response)
        tunnel, ends = response.tunnel if status == 101 else None, response.ends_with_tcp
        return UpstreamResponse(status, reason, fields, response.length, body, False, tunnel, ends)


def _holds_a_part(fields: Fields) -> bool:
    span = content_span(fields)
    return span is not None and span.stop - span.start < span.length


class _OriginBody(Struct):
    backhaul: Backhaul
    origin: Origin
    serial: int
    response: Response

    async def read(self) -> bytes:
        try:
            content = await self.response.read()
        except UpstreamError as error:
            self.backhaul.note_failure(self.origin, error)
            raise
        self.backhaul.stats.origin_bytes += len(content)
        return content

    def close(self) -> None:
        self.backhaul.under_way.pop(self.serial, None)
        self.response.close()
