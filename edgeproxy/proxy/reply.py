"""The response to one request on the coroutine path: stamped, counted and logged."""

import asyncio
from time import perf_counter

from edgeproxy.fetch.item_request import Forwarding, LookupResult
from edgeproxy.observe.access_lines import VIEWER_LEFT, Access
from edgeproxy.observe.outcome import Outcome
from edgeproxy.proxy.headers import Delivery, ProxyHeaders, interim_lines, relayed_lines, status_of
from edgeproxy.proxy.sinks import ViewerSink
from edgeproxy.routing.origins import Hop
from edgeproxy.routing.route import Destination
from edgeproxy.rules.fields import Fields, serialise
from edgeproxy.rules.forwarding import final_answer
from edgeproxy.rules.ranges import Span, content_span
from edgeproxy.server.exchange import Exchange
from edgeproxy.server.parsing import HttpError
from edgeproxy.upstream.response import UpstreamResponse


class Reply(ViewerSink):
    def __init__(self, exchange: Exchange, added: ProxyHeaders, hop: Hop) -> None:
        self.exchange = exchange
        self.to: Destination | None = None
        self.forwarding = Forwarding()
        self._added = added
        self._stats = hop.stats
        self._clock = hop.clock
        self._status = VIEWER_LEFT
        self._outcome: Outcome | None = None
        self._delay: float | None = None
        self._sent = 0
        self._part: Span | None = None
        self._size: int | None = None

    def pass_interim(self, status: int, reason: bytes, fields: Fields) -> None:
        # The cell says 100 Continue itself.
        if status != 100:
            self.exchange.send_interim(interim_lines(status, reason, fields))

    def start_stored(self, answer: Delivery, first: LookupResult, outcome: Outcome) -> None:
        lines = answer.lines + serialise(first.personal) if first.personal else answer.lines
        lines += self._added.stored(outcome, self.forwarding, first.head, self._clock())
        self._part, self._size = answer.part, first.head.length
        size = None if answer.stop is None else answer.stop - answer.start
        self.exchange.start(self._head(outcome, lines), size)

    def take(self, content: memoryview, source: Outcome) -> int:
        taken = self.exchange.write_some(content)
        self._stats.outcomes[source].bytes += taken
        self._sent += taken
        return taken

    async def relay(self, relay: UpstreamResponse) -> None:
        exchange = self.exchange
        lines = relayed_lines(relay, exchange.method)
        lines += self._added.relayed(relay, self.forwarding, self._clock())
        head, other_way = self._head(Outcome.PASS, lines), None
        if relay.tunnel is not None:
            other_way = relay.tunnel(exchange.switch_protocols(head))
        else:
            exchange.start(head, relay.length)
        if relay.status == 206 and (span := content_span(relay.fields)):
            self._part, self._size = span, span.length
        elif relay.status == 200 and exchange.method == b"GET":
            self._size = relay.length
        passed = self._stats.outcomes[Outcome.PASS]
        while content := await relay.body.read():
            exchange.write(content)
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

    def refuse(self, refusal: HttpError) -> None:
        """A response that has begun is left unfinished, which cuts it."""
        if not self.exchange.started:
            lines, body = self._added.error(refusal.status, str(refusal), self._clock())
            body = b"" if self.exchange.method == b"HEAD" else body
            self._sent = len(body)
            self.exchange.send_whole(self._head(Outcome.ERROR, lines), body)

    def access(self) -> Access:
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
