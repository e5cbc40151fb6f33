"""The response to a request that needs more than one write, and the one place where it ends."""

import asyncio
import logging
from collections.abc import Callable
from time import perf_counter
from typing import NamedTuple, Self

from edgeproxy.fetch.item_request import Forwarding, LookupResult
from edgeproxy.observe.access_lines import VIEWER_LEFT, Access
from edgeproxy.observe.access_log import AccessLog
from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.stats import Stats
from edgeproxy.proxy.headers import Delivery, ProxyHeaders, interim_lines, relayed_lines, status_of
from edgeproxy.proxy.lookup import CannotValidate
from edgeproxy.proxy.reader import CUTTING_ERRORS
from edgeproxy.proxy.watching import (
    Asked,
    ManifestCopy,
    Throttle,
    Viewing,
    Watcher,
    is_of_a_manifest,
)
from edgeproxy.routing.route import Destination
from edgeproxy.rules.fields import Fields, serialise
from edgeproxy.rules.forwarding import final_answer
from edgeproxy.rules.media import is_manifest
from edgeproxy.rules.ranges import Span, content_span
from edgeproxy.server.exchange import Exchange
from edgeproxy.server.parsing import HttpError
from edgeproxy.server.stream import ViewerLeft
from edgeproxy.upstream.errors import UpstreamTimeout
from edgeproxy.upstream.response import UpstreamResponse

log = logging.getLogger(__name__)


class ReplyContext(NamedTuple):
    added: ProxyHeaders
    stats: Stats
    clock: Callable[[], float]
    access_log: AccessLog | None
    watcher: Watcher | None


class Reply:
    """A context manager whose end logs the request, and makes an error a response or a cut."""

    def __init__(self, context: ReplyContext, exchange: Exchange) -> None:
        self._added, self._stats, self._clock, self._access_log, self._watcher = context
        self.exchange = exchange
        self.to: Destination | None = None
        self.forwarding = Forwarding()
        self._status, self._sent = VIEWER_LEFT, 0
        self._outcome: Outcome | None = None
        self._delay: float | None = None
        self._part: Span | None = None
        self._size: int | None = None
        self._asked: Asked | None = None
        self.viewing: Viewing | None = None
        self._throttle: Throttle | None = None
        self._manifest: ManifestCopy | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> bool:
        try:
            if isinstance(error, Exception) and not isinstance(error, ViewerLeft):
                self._fail(error)
                return True
            return False
        finally:
            if self._access_log is not None:
                self._access_log.add(self._access())
            if self.viewing is not None and not self.exchange.finished:
                self.viewing.abandoned()
            if self._manifest is not None:
                is_whole = self._status == 200 or self._sent == self._size
                self._manifest.close(is_whole=is_whole and self.exchange.finished)

    def watch(self, to: Destination) -> None:
        """Shows the request and its response to the watcher. Only for one that may be served."""
        exchange = self.exchange
        if self._watcher is not None and exchange.method == b"GET":
            self._asked = Asked(to, exchange.target, exchange.headers)
            self.viewing = self._watcher.begin(self._asked)

    def take_over(self, to: Destination, begun: Access | None, sent: int) -> None:
        """Goes on with a hit that has been counted, and whose first bytes have been sent."""
        self.to, self._sent = to, sent
        if begun is not None:
            self._status, self._outcome, self._delay = begun.status, begun.outcome, begun.delay
            self._part, self._size = begun.part, begun.size
            self.exchange.began -= begun.delay

    @property
    def is_full(self) -> bool:
        return self.exchange.is_full or (self._throttle is not None and self._throttle.is_ahead)

    async def wait_for_room(self) -> None:
        if self._throttle is not None:
            await self._throttle.wait()
        await self.exchange.wait_for_room()

    def pass_interim(self, status: int, reason: bytes, fields: Fields) -> None:
        # The cell says 100 Continue itself.
        if status != 100:
            self.exchange.send_interim(interim_lines(status, reason, fields))

    def start_stored(self, delivery: Delivery, first: LookupResult, outcome: Outcome) -> None:
        lines = delivery.lines + serialise(first.personal) if first.personal else delivery.lines
        lines += self._added.stored(outcome, self.forwarding, first.head, self._clock())
        self._part, self._size = delivery.part, first.head.length
        size = None if delivery.stop is None else delivery.stop - delivery.start
        self.exchange.start(self._head(outcome, lines), size)
        if self.viewing is not None:
            self.viewing.answered(first.head, outcome)
            self._throttle = Throttle(self.viewing.pace, self.exchange.began)
        if self._watcher and self._asked and is_of_a_manifest(self._asked.to.resource, first.head):
            if isinstance(first.content, bytes) and len(first.content) == first.head.length:
                self._watcher.note_manifest(self._asked, first.head, first.content)
            else:
                self._manifest = self._watcher.copy_manifest(self._asked, first.head)

    def take(self, content: memoryview, source: Outcome) -> int:
        write = self.exchange.write_some
        taken = write(content) if self._throttle is None else self._throttle.send(content, write)
        if self._manifest is not None:
            self._manifest.add(content[:taken])
        self._stats.outcomes[source].bytes += taken
        self._sent += taken
        return taken

    async def relay(self, upstream: UpstreamResponse) -> None:
        exchange = self.exchange
        said = upstream.status, upstream.reason, upstream.fields, upstream.length
        lines = relayed_lines(*said, exchange.method)
        lines += self._added.relayed(upstream.fields, self.forwarding.reason, self._clock())
        head, other_way = self._head(Outcome.PASS, lines), None
        if upstream.tunnel is not None:
            other_way = upstream.tunnel(exchange.switch_protocols(head))
        else:
            exchange.start(head, upstream.length)
        if upstream.status == 206 and (span := content_span(upstream.fields)):
            self._part, self._size = span, span.length
        elif upstream.status == 200 and exchange.method == b"GET":
            self._size = upstream.length
        self._show_relayed(upstream)
        passed = self._stats.outcomes[Outcome.PASS]
        while content := await upstream.body.read():
            exchange.write(content)
            if self._manifest is not None:
                self._manifest.add(content)
            passed.bytes += len(content)
            self._sent += len(content)
            if exchange.is_full:
                await exchange.wait_for_room()
        exchange.finish()
        if other_way is not None:
            await asyncio.wait([other_way])

    def allow_preflight(self) -> None:
        lines = self._added.own(204, [], self._clock())
        self.exchange.send_whole(self._head(Outcome.PREFLIGHT, lines), b"")

    def answer_as_last_recipient(self) -> None:
        exchange = self.exchange
        fields, body = final_answer(exchange.method, exchange.target, exchange.headers.fields)
        fields.append((b"Content-Length", b"%d" % len(body)))
        lines, self._sent = self._added.own(200, fields, self._clock()), len(body)
        exchange.send_whole(self._head(Outcome.PREFLIGHT, lines), body)

    def _show_relayed(self, upstream: UpstreamResponse) -> None:
        if self.viewing is not None:
            self.viewing.answered(None, Outcome.PASS)
        if self._watcher and self._asked and upstream.status in (200, 206):
            fields = upstream.fields
            if is_manifest(self._asked.target, fields.get(b"content-type")):
                self._manifest = self._watcher.copy_manifest(self._asked, fields)

    def _fail(self, error: Exception) -> None:
        """Sends an error response. One that has begun is left unfinished, which cuts it."""
        exchange = self.exchange
        if isinstance(error, CUTTING_ERRORS):
            self._stats.cut_responses += exchange.started
        elif not isinstance(error, HttpError):
            path = exchange.target.partition(b"?")[0][:200]
            log.error("failed to answer %r %r", exchange.method, path, exc_info=error)
        if not exchange.started:
            lines, body = self._added.error(*_status_for(error), self._clock())
            body = b"" if exchange.method == b"HEAD" else body
            self._sent = len(body)
            exchange.send_whole(self._head(Outcome.ERROR, lines), body)

    def _access(self) -> Access:
        exchange, to = self.exchange, self.to
        duration = perf_counter() - exchange.began
        was_whole = exchange.finished and self._status == 200 and exchange.method == b"GET"
        return Access(
            ended_at=self._clock(),
            client=exchange.headers.client,
            status=self._status,
            outcome=self._outcome,
            sent=self._sent,
            sender=exchange.headers,
            method=exchange.method,
            target=exchange.target,
            route=None if to is None else to.route.name,
            resource=None if to is None else to.resource,
            part=self._part,
            size=self._sent if was_whole else self._size,
            delay=duration if self._delay is None else self._delay,
            duration=duration,
            complete=exchange.finished,
        )

    def _head(self, outcome: Outcome, lines: bytes) -> bytes:
        self._status, self._outcome = status_of(lines), outcome
        self._delay = perf_counter() - self.exchange.began
        self._stats.outcomes[outcome].count(self._delay)
        return lines if self.to is None else self.to.route.apply_response_headers(lines)


def _status_for(error: Exception) -> tuple[int, str]:
    if isinstance(error, HttpError):
        return error.status, str(error)
    if isinstance(error, CannotValidate):  # RFC 9111 section 5.2.2.2
        return 504, "the origin does not answer, and forbids using a stale copy"
    if isinstance(error, UpstreamTimeout):
        return 504, "the origin did not answer in time"
    if isinstance(error, CUTTING_ERRORS):
        return 502, "the origin is unreachable, or its response is broken"
    return 500, "the cell failed; its log says why"
