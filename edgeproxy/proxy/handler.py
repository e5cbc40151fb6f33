"""The coroutine path: every request that cannot be answered at once."""

import re
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from time import perf_counter
from urllib.parse import unquote_to_bytes

from edgeproxy.group import messages
from edgeproxy.group.members import Group
from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.answers import Stamps, answer_from, relayed_lines
from edgeproxy.proxy.finder import Finder
from edgeproxy.proxy.hits import MemoryHits
from edgeproxy.proxy.origin import Origin
from edgeproxy.proxy.reader import ObjectReader
from edgeproxy.proxy.relaying import ResumingBody, fit_to_request, forward
from edgeproxy.proxy.replay import ObjectChanged
from edgeproxy.proxy.want import Found, Relay, Unavailable, Want
from edgeproxy.rules.fields import serialise
from edgeproxy.rules.invalidation import outdated_resources
from edgeproxy.server.exchange import Exchange
from edgeproxy.server.parsing import Refusal
from edgeproxy.upstream.connection import UpstreamError, UpstreamTimeout

_PARENT_SEGMENT = re.compile(rb"[/\\]\.\.([/\\;]|$)")


class ProxyHandler:
    def __init__(
        self,
        finder: Finder,
        origin: Origin,
        group: Group,
        demand: DemandCounter,
        stats: Stats,
        clock: Callable[[], float],
    ) -> None:
        self._finder = finder
        self._origin = origin
        self._group = group
        self._demand = demand
        self._stats = stats
        self._clock = clock
        self._stamps = Stamps(origin.via)
        self.answer_now = MemoryHits(finder.store, demand, stats, self._stamps, clock).answer

    def refuse(
        self, status: int, why: str, head_end: bytes, with_body: bool, delay: float
    ) -> bytes:
        self._stats.outcomes[Outcome.ERROR].count(delay)
        return self._stamps.error(status, why, head_end, with_body, self._clock())

    async def answer(self, exchange: Exchange) -> None:
        self._check(exchange)
        try:
            if not await self._from_cache(exchange):
                if exchange.envelope.fields.only_if_cached:
                    raise Refusal(504, "only a cached response was asked for, and there is none")
                await self._pass(exchange)
        except (UpstreamError, Unavailable, ObjectChanged) as error:
            if exchange.started:
                self._stats.cut_responses += 1
            elif isinstance(error, UpstreamTimeout):
                raise Refusal(504, "the origin did not answer in time") from None
            else:
                raise Refusal(502, "the origin is unreachable, or its response is broken") from None

    def _check(self, exchange: Exchange) -> None:
        if self._origin.has_sent(exchange.envelope.fields):
            raise Refusal(508, "the origin setting leads back to this cell")
        if self._origin.base_path:
            path = unquote_to_bytes(exchange.target.partition(b"?")[0])
            if _PARENT_SEGMENT.search(path):
                raise Refusal(400, "the path must not climb above the origin's base path")

    def _want(self, exchange: Exchange) -> Want | None:
        """The item to begin with, or None if the request is not the cache's to answer."""
        method, request = exchange.method, exchange.envelope.fields
        index = request.first_slice(method)
        if index is None or exchange.envelope.has_body:
            return None
        ranged = method == b"GET" and request.byte_range is not None
        want = Want(exchange.target, request, index, ranged=ranged)
        # A range of something uncacheable is better forwarded than widened to a slice.
        no_fill = method == b"HEAD" or (want.ranged and self._finder.is_uncacheable(want))
        if no_fill or request.only_if_cached or self._finder.transfers.full:
            return replace(want, use_siblings=False, use_origin=False)
        return want

    async def _from_cache(self, exchange: Exchange) -> bool:
        """False, with nothing sent, if the request must be forwarded as it is."""
        want = self._want(exchange)
        if want is None:
            return False
        try:
            opened = await self._open(exchange, want)
        except (Unavailable, ObjectChanged):
            return False
        if isinstance(opened, ObjectReader):
            await self._send_stored(exchange, opened)
            return True
        fitted = fit_to_request(opened, want.fields)
        if fitted is None:
            opened.body.close()
            return False
        if fitted.via_sibling:
            fitted = fitted._replace(body=ResumingBody(fitted, self._origin, exchange))
        with closing(fitted.body):
            await self._send_relayed(exchange, fitted)
        return True

    async def _open(self, exchange: Exchange, want: Want) -> ObjectReader | Relay:
        """A reader comes with the response's head already sent."""
        lead = await self._finder.obtain(want)
        if isinstance(lead, Found) and lead.head.length is None and lead.slice_index:
            # Only the first slice of such an object learns its length.
            lead = await self._finder.obtain(replace(want, slice_index=0, ranged=False))
        if isinstance(lead, Relay):
            return lead
        lines, start, stop = answer_from(lead.head, exchange.method, want.fields, self._clock())
        # Once begun, a response may fetch its other slices even if it could not fetch its first.
        want = replace(want, use_siblings=True, use_origin=not want.fields.only_if_cached)
        reader = ObjectReader(self._finder, self._demand, want, lead, start, stop)
        outcome = await reader.prepare()
        lines += serialise(lead.personal) + self._stamps.stored(outcome, lead.head, self._clock())
        self._start(exchange, outcome, lines, None if stop is None else stop - start)
        return reader

    async def _send_stored(self, exchange: Exchange, reader: ObjectReader) -> None:
        async def send(content: memoryview, source: Outcome) -> None:
            self._stats.outcomes[source].bytes += len(content)
            await exchange.write(content)

        await reader.send(send)
        exchange.finish()

    async def _pass(self, exchange: Exchange) -> None:
        relay = await forward(self._origin, exchange)
        with closing(relay.body):
            await self._invalidate(exchange, relay)
            await self._send_relayed(exchange, relay)

    async def _invalidate(self, exchange: Exchange, relay: Relay) -> None:
        hosts = (exchange.envelope.host.lower(), self._origin.url.authority.encode())
        base_path = self._origin.base_path
        outdated = outdated_resources(
            exchange.method, exchange.target, relay.status, relay.fields, hosts, base_path
        )
        for resource in outdated:
            self._finder.invalidate(resource)
        if outdated:
            # Before the response, so that the viewer's next request finds no old copy anywhere.
            message = messages.encode(messages.Invalidate(sorted(outdated)))
            await self._group.call_all(messages.INVALIDATE, message)

    async def _send_relayed(self, exchange: Exchange, relay: Relay) -> None:
        lines = relayed_lines(relay, exchange.method) + self._stamps.relayed(relay, self._clock())
        self._start(exchange, Outcome.PASS, lines, relay.length)
        stats = self._stats.outcomes[Outcome.PASS]
        while content := await relay.body.read():
            stats.bytes += len(content)
            await exchange.write(content)
        exchange.finish()

    def _start(self, exchange: Exchange, outcome: Outcome, lines: bytes, size: int | None) -> None:
        self._stats.outcomes[outcome].count(perf_counter() - exchange.began)
        exchange.start(lines, size)
