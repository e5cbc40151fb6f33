"""Answers every request that is not a fresh hit in memory, as `first_step` decides."""

from contextlib import closing
from functools import partial

from msgspec.structs import replace

from edgeproxy.fetch.backhaul import loop_mark
from edgeproxy.fetch.item_request import Answer, ItemRequest, LookupResult
from edgeproxy.fetch.link import MIN_SLICES_AHEAD
from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.observe.access_lines import Access
from edgeproxy.observe.access_log import AccessLog
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.cache_updates import CacheUpdates
from edgeproxy.proxy.headers import (
    Delivery,
    ProxyHeaders,
    delivery_for,
    part_delivery,
    takes_ranges,
)
from edgeproxy.proxy.hits import MemoryHits, Routed
from edgeproxy.proxy.lookup import Lookup
from edgeproxy.proxy.multipart import MultipartReader
from edgeproxy.proxy.pass_through import ResumingBody, fit_to_request, forward
from edgeproxy.proxy.reader import ObjectReader
from edgeproxy.proxy.reply import Reply, ReplyContext
from edgeproxy.proxy.resuming import ObjectChanged
from edgeproxy.proxy.short_fetches import ShortFetch, ShortFetches
from edgeproxy.proxy.steps import FirstStep, first_step
from edgeproxy.proxy.watching import Watcher, viewer_of
from edgeproxy.routing.route import Destination
from edgeproxy.routing.router import Router
from edgeproxy.rules.forwarding import ForwardReason
from edgeproxy.rules.growth import may_be_growing
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.rules.ranges import coalesced, spans_within
from edgeproxy.rules.reasons import Reason
from edgeproxy.rules.validation import needs_the_origin
from edgeproxy.server.exchange import Exchange, head_end
from edgeproxy.server.parsing import HttpError
from edgeproxy.upstream.pool import SentRequest
from edgeproxy.upstream.response import UpstreamResponse

Reader = ObjectReader | MultipartReader


class ProxyHandler:
    def __init__(
        self,
        cache: Cache,
        router: Router,
        demand: DemandCounter,
        access_log: AccessLog | None,
        watcher: Watcher | None,
    ) -> None:
        self._cache, self._router, self._demand = cache, router, demand
        added = ProxyHeaders(cache.backhaul.via)
        self._context = ReplyContext(added, cache.stats, cache.clock, access_log, watcher)
        short = ShortFetches(cache, demand, self._context, self._answer)
        hits = MemoryHits(cache, router, demand, self._context, self._answer, short.begin)
        self.answer_now, self.answer = hits.answer, partial(self._answer, None)

    def refuse(self, error: HttpError, client: bytes) -> bytes:
        context, now = self._context, self._cache.clock()
        lines, body = context.added.error(error.status, str(error), now)
        context.stats.outcomes[Outcome.ERROR].count(0)
        if context.access_log is not None:
            context.access_log.add(Access(now, client, error.status, Outcome.ERROR, len(body)))
        return lines + head_end(http11=True, keep_alive=False) + body

    async def _answer(
        self, routed: Routed, exchange: Exchange, begun: ShortFetch | None = None
    ) -> None:
        method, target, headers = exchange.method, exchange.target, exchange.headers
        with Reply(self._context, exchange) as reply:
            sent = None if begun is None else begun.sent
            marks = headers.fields.by_name.get(b"cdn-loop")
            if marks and self._cache.backhaul.has_sent(headers.fields):
                raise HttpError(508, "the origin setting leads back to this cell")
            if isinstance(routed, HttpError):
                raise routed
            reply.to = to = routed or self._router.locate(headers.host, target)
            if (heeded := to.route.heeded(headers.fields)) is not headers.fields:
                exchange.headers = headers = replace(headers, fields=heeded)
            step = first_step(method, target, headers, to.route, self._cache.clock())
            reply.watch(to)
            if step is FirstStep.ANSWER_PREFLIGHT:
                reply.allow_preflight()
            elif step is FirstStep.ANSWER_AS_LAST_RECIPIENT:
                reply.answer_as_last_recipient()
            elif step is FirstStep.BYPASS or (marks and self._names_a_sibling(marks)):
                await self._pass(reply, to, ForwardReason.BYPASS, sent)
            elif step is FirstStep.PASS_FOR_METHOD:
                await self._pass(reply, to, ForwardReason.METHOD)
            elif step is FirstStep.PASS_FOR_FIELDS:
                if method == b"GET":
                    self._cache.store.note_event(to.resource, Reason.REQUEST)
                await self._pass(reply, to, None)
            elif not await self._from_cache(reply, to, begun):
                await self._pass(reply, to, reply.forwarding.reason, sent)

    def _names_a_sibling(self, marks: bytes) -> bool:
        """Whether a sibling's origin leads here. A fetch that it joined might wait for it."""
        siblings = self._cache.group.siblings
        return any(each.hello and loop_mark(each.hello.instance) in marks for each in siblings)

    async def _from_cache(self, reply: Reply, to: Destination, begun: ShortFetch | None) -> bool:
        """Answers through the cache. False, with nothing sent, if the request must be passed."""
        try:
            opened = await self._open(reply, *await self._look_up(reply, to, begun))
        except (Unavailable, ObjectChanged):
            return False
        if not isinstance(opened, UpstreamResponse):
            await opened.send(reply)
            reply.exchange.finish()
            return True
        fitted = fit_to_request(opened, reply.exchange.headers.fields)
        if fitted is None:
            opened.body.close()
            return False
        if fitted.via_sibling:
            again = partial(forward, self._cache.backhaul, to, reply.exchange, None)
            fitted = replace(fitted, body=ResumingBody(fitted, again))
        try:
            await reply.relay(fitted)
        finally:
            fitted.body.close()
        return True

    async def _look_up(
        self, reply: Reply, to: Destination, begun: ShortFetch | None
    ) -> tuple[ItemRequest, Answer]:
        if begun is not None and (fetch := begun.take_fetch()) is not None:
            request, reply.forwarding.reason = fetch.request, ForwardReason.URI_MISS
            request.on_interim, request.forwarding = reply.pass_interim, reply.forwarding
            return request, await Lookup(self._cache, request).go_on_with(fetch)
        request = await self._first_item(reply, to)
        request.sent = None if begun is None else begun.sent
        return request, await Lookup(self._cache, request).run()

    async def _first_item(self, reply: Reply, to: Destination) -> ItemRequest:
        cache, method, fields = self._cache, reply.exchange.method, reply.exchange.headers.fields
        request = ItemRequest(to, fields, fields.first_slice(method) or 0)
        request.on_interim, request.forwarding = reply.pass_interim, reply.forwarding
        wanted = fields.ranges if method == b"GET" else ()
        if wanted:
            request.aim_at(wanted, cache.backhaul.link_of(to.route))
        if method == b"HEAD" or (wanted and wanted[0].first is None):
            request.slice_index = await cache.any_held_slice(request)
        if method == b"GET":
            viewer = viewer_of(reply.exchange.headers)
            request.segment = cache.tracker.note_request(viewer, to.resource, request.slice_index)
        if method == b"HEAD":
            cache.store.note_first_event(to.resource, Reason.HEAD)
            request.use_origin = False
        elif cache.fetches.full:
            cache.store.note_first_event(to.resource, Reason.BUSY)
            request.use_siblings = request.use_origin = False
        elif fields.is_intricate and fields.byte_range is None:
            # With no copy to revalidate, the origin had better see the request as it is.
            name = await cache.store.variants.name_of(to.resource, fields, request.slice_index)
            request.use_origin = cache.store.holds(name)
            cache.store.note_first_event(to.resource, Reason.REQUEST)
        # A range of something uncacheable is better passed than widened to a slice.
        if fields.only_if_cached or (request.ranged and cache.is_uncacheable(request)):
            request.use_siblings = request.use_origin = False
        return request

    async def _open(
        self, reply: Reply, request: ItemRequest, first: Answer
    ) -> Reader | UpstreamResponse:
        """A reader for the body, with the head already sent, or else a response to pass on."""
        cache, fields = self._cache, request.fields
        if isinstance(first, LookupResult) and first.head.length is None and first.slice_index:
            # Only the first slice of such an object learns its length.
            first = await Lookup(
                cache, replace(request, slice_index=0, ranged=False, offset=0)
            ).run()
        if isinstance(first, UpstreamResponse):
            return first
        # Once begun, a response may fetch its other slices even if it could not fetch its first.
        request = replace(request, use_siblings=True, use_origin=not fields.only_if_cached)
        delivery, reader = self._reader_for(reply.exchange.method, request, first)
        outcome = await reader.prepare()
        if reply.viewing is not None:
            await reply.viewing.until_head_is_due(first.head)
        reply.start_stored(delivery, first, outcome)
        return reader

    def _reader_for(
        self, method: bytes, request: ItemRequest, first: LookupResult
    ) -> tuple[Delivery, Reader]:
        """How the copy answers the request. Raises Unavailable if only the origin should."""
        cache, head, fields, now = self._cache, first.head, request.fields, self._cache.clock()
        if fields.is_intricate and needs_the_origin(head, fields, now):
            if request.forwarding is not None and first.outcome is Outcome.HIT:
                request.forwarding.reason = ForwardReason.REQUEST
            raise Unavailable
        delivery = delivery_for(head, method, fields, now)
        if fields.several_ranges and delivery.stop and takes_ranges(head, fields, now):
            spans = coalesced(spans_within(fields.several_ranges, delivery.stop))
            if len(spans) < 2:
                delivery = part_delivery(head, next(iter(spans), None))
            # A coding would seem to be of the whole multipart body, so such a copy goes whole.
            elif b"content-encoding" not in head.fields():
                parts = MultipartReader(cache, self._demand, request, first, spans)
                if not parts.is_worth_it:
                    raise Unavailable
                if not parts.outweighs_the_whole:
                    return parts.delivery(), parts
        start, stop = delivery.start, delivery.stop
        is_long = (stop or 0) - start > MIN_SLICES_AHEAD * SLICE_BYTES
        if is_long and request.resource in cache.changes.growing and may_be_growing(head):
            raise Unavailable  # Its version would not last for the several fetches that it needs.
        return delivery, ObjectReader(cache, self._demand, request, first, start, stop)

    async def _pass(
        self,
        reply: Reply,
        to: Destination,
        reason: ForwardReason | None,
        sent: SentRequest | None = None,
    ) -> None:
        """Passes the request to the origin. With no `reason`, what is held says why."""
        cache, exchange, fields = self._cache, reply.exchange, reply.exchange.headers.fields
        if fields.only_if_cached:
            raise HttpError(504, "only a cached response was asked for, and there is none")
        if reason is None:
            name = await cache.store.variants.name_of(to.resource, fields)
            reason = cache.forward_reason(name, await cache.store.reader.get(name), could_use=False)
        reply.forwarding.reason, updates = reason, CacheUpdates(cache, self._router)
        sent = None if sent is None or sent.is_taken else sent
        response = await forward(cache.backhaul, to, exchange, reply.pass_interim, sent)
        with closing(response.body):
            await updates.apply(exchange, to, response)
            await reply.relay(response)
