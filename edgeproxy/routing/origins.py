"""Requests to a route's origins. This is the only way there, and it leads nowhere else."""

import ssl
from collections.abc import AsyncIterator, Callable
from itertools import cycle
from time import perf_counter

from msgspec import Struct
from msgspec.structs import replace

from edgeproxy.config.routes import RouteSettings
from edgeproxy.network.connecting import Server
from edgeproxy.network.resolver import Resolver
from edgeproxy.observe.logs import Warnings
from edgeproxy.observe.stats import Stats
from edgeproxy.rules.fields import Fields, Pair, replaced
from edgeproxy.rules.freshness import ERROR_STATUSES
from edgeproxy.rules.ranges import content_span
from edgeproxy.rules.request import SAFE_METHODS
from edgeproxy.units import OriginUrl
from edgeproxy.upstream.connection import InterimHandler, Unreachable, UpstreamError
from edgeproxy.upstream.pool import Pool, Response
from edgeproxy.upstream.response import UpstreamResponse

AVOID_SECONDS = 10
"""How long an origin that failed is asked only after the others."""


def loop_mark(instance: str) -> bytes:
    """What a cell adds to CDN-Loop (RFC 8586)."""
    return f"edgeproxy-{instance}".encode()


class Hop:
    """This cell, as the origins of every route see it."""

    def __init__(self, name: str, instance: str, stats: Stats, clock: Callable[[], float]) -> None:
        self.resolver = Resolver()
        self.via = f"1.1 {name} (edgeproxy)".encode()
        self.loop_mark = loop_mark(instance)
        self.stats = stats
        self.clock = clock
        self.warnings = Warnings(__name__)

    def has_sent(self, request: Fields) -> bool:
        """Whether the request is one of ours that has come back."""
        return self.loop_mark in (request.get(b"cdn-loop") or b"")


class OriginRequest(Struct, frozen=True):
    method: bytes
    target: bytes
    """As the viewer sent it."""
    host: bytes
    """The viewer's, where the route forwards it."""
    fields: list[Pair]
    body: bytes | AsyncIterator[bytes] = b""
    length: int | None = None
    upgrade: bytes | None = None
    on_interim: InterimHandler | None = None


class Origin:
    def __init__(
        self, url: OriginUrl, route: RouteSettings, tls: ssl.SSLContext | None, hop: Hop
    ) -> None:
        self.url = url
        self.failed_at: float | None = None
        self.base_path = url.base_path.encode()
        self._stripped = route.path.encode() if route.strip_path else b""
        self._hop = hop
        self.pool = Pool(
            Server(url.address, hop.resolver, tls if url.tls else None, route.origin_tls_name),
            host=route.origin_host or url.authority,
            connect_timeout=route.connect_timeout,
            read_timeout=route.origin_timeout,
        )

    def own_target(self, viewers: bytes) -> bytes:
        if viewers == b"*":
            return viewers
        target = self.base_path + viewers.removeprefix(self._stripped)
        return target if target.startswith(b"/") else b"/" + target

    def viewers_target(self, own: bytes) -> bytes | None:
        """The inverse of `own_target`. None if no viewer can reach it."""
        is_below = own.startswith(self.base_path + b"/")
        return self._stripped + own.removeprefix(self.base_path) if is_below else None

    def is_avoided(self) -> bool:
        return (
            self.failed_at is not None and 0 <= self._hop.clock() - self.failed_at < AVOID_SECONDS
        )

    async def send(self, request: OriginRequest) -> UpstreamResponse:
        stats = self._hop.stats
        stats.origin_requests += 1
        if self.failed_at is not None:
            # This request finds out whether it is back; the others need not wait as well.
            self.failed_at = self._hop.clock()
        began = perf_counter()
        try:
            response = await self.pool.request(
                request.method,
                self.own_target(request.target),
                request.fields,
                request.body,
                length=request.length,
                host=request.host,
                upgrade=request.upgrade,
                on_interim=request.on_interim,
            )
        except UpstreamError as error:
            self.failed_at = self._hop.clock()
            self.note_failure(error)
            raise
        self.failed_at = None
        if request.method == b"GET":
            stats.origin_delay.add(perf_counter() - began)
        fields, body = Fields(response.fields.end_to_end()), _CountedBody(response, self, stats)
        tunnel = response.tunnel if response.status == 101 else None
        status, reason = response.status, response.reason
        if status == 200 and b"content-range" in fields and _holds_a_part(fields):
            status, reason = 206, b"Partial Content"  # Or a viewer would take it for the whole.
        length, ends_with_tcp = response.length, response.ends_with_tcp
        return UpstreamResponse(status, reason, fields, length, body, False, tunnel, ends_with_tcp)

    def note_failure(self, error: UpstreamError) -> None:
        self._hop.stats.origin_failures += 1
        self._hop.warnings.warn("the origin %s %s", self.url, error)


class Origins:
    """Copies of one site, in order of preference."""

    def __init__(self, route: RouteSettings, tls: ssl.SSLContext | None, hop: Hop) -> None:
        self.all = [Origin(url, route, tls, hop) for url in route.origin]
        self.patience = (route.retries + 1) * (route.connect_timeout + route.origin_timeout)
        """The longest wait for a response's head."""
        self._retries = route.retries
        self._marks = [(b"Via", hop.via), (b"CDN-Loop", hop.loop_mark)]
        self._added = route.request_headers
        self._hop = hop

    async def request(self, request: OriginRequest) -> UpstreamResponse:
        request = replace(request, fields=replaced(request.fields, self._added) + self._marks)
        # Anything else may have had its effect, however the attempt ended.
        repeatable = request.method in SAFE_METHODS and request.body == b""
        origins = cycle(sorted(self.all, key=Origin.is_avoided) if len(self.all) > 1 else self.all)
        for _ in range(self._retries):
            try:
                relay = await next(origins).send(request)
            except UpstreamError as error:
                if not (repeatable or isinstance(error, Unreachable)):
                    raise
            else:
                if not (repeatable and relay.status in ERROR_STATUSES):
                    return relay
                relay.body.close()
            self._hop.stats.origin_retries += 1
        return await next(origins).send(request)

    def close(self) -> None:
        """Requests under way, and their further slices, go on."""
        for origin in self.all:
            origin.pool.close()


def _holds_a_part(fields: Fields) -> bool:
    span = content_span(fields)
    return span is not None and span.stop - span.start < span.length


class _CountedBody:
    def __init__(self, response: Response, origin: Origin, stats: Stats) -> None:
        self._response = response
        self._origin = origin
        self._stats = stats

    async def read(self) -> bytes:
        try:
            content = await self._response.read()
        except UpstreamError as error:
            self._origin.note_failure(error)
            raise
        self._stats.origin_bytes += len(content)
        return content

    def close(self) -> None:
        self._response.close()
