"""The coroutine path: every request that cannot be answered at once."""

import logging
from contextlib import closing

from msgspec.structs import replace

from edgeproxy.fetch.item_request import CannotValidate, ItemRequest, LookupResult, Unavailable
from edgeproxy.group.members import Group
from edgeproxy.observe.access_lines import Access
from edgeproxy.observe.access_log import AccessLog
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.cache_updates import CacheUpdates
from edgeproxy.proxy.headers import ProxyHeaders, delivery_for
from edgeproxy.proxy.hits import MemoryHits
from edgeproxy.proxy.lookup import Cache
from edgeproxy.proxy.pass_through import ResumingBody, fit_to_request, forward
from edgeproxy.proxy.reader import CUTTING_ERRORS, ObjectReader
from edgeproxy.proxy.reply import Reply
from edgeproxy.proxy.resuming import ObjectChanged
from edgeproxy.routing.origins import Hop, loop_mark
from edgeproxy.routing.route import Destination
from edgeproxy.routing.router import Router, check_signature
from edgeproxy.rules.forwarding import ForwardReason, forwards_left
from edgeproxy.rules.ranges import MAX_RANGES
from edgeproxy.rules.reasons import Reason
from edgeproxy.rules.request import RequestFields
from edgeproxy.server.exchange import Exchange, head_end
from edgeproxy.server.parsing import HttpError
from edgeproxy.server.stream import ViewerLeft
from edgeproxy.upstream.connection import UpstreamTimeout
from edgeproxy.upstream.response import UpstreamResponse

log = logging.getLogger(__name__)


class ProxyHandler:
    def __init__(
        self,
        cache: Cache,
        router: Router,
        group: Group,
        demand: DemandCounter,
        hop: Hop,
        access_log: AccessLog | None,
    ) -> None:
        self._cache = cache
        self._router = router
        self._group = group
        self._demand = demand
        self._hop = hop
        self._access_log = access_log
        self._added = ProxyHeaders(hop.via)
        self._hits = MemoryHits(cache, group.lease, router, demand, self._added, hop, access_log)
        self.answer_now = self._hits.answer

    def refuse(self, refusal: HttpError, client: bytes) -> bytes:
        now = self._hop.clock()
        lines, body = self._added.error(refusal.status, str(refusal), now)
        self._hop.stats.outcomes[Outcome.ERROR].count(0)
        if self._access_log is not None:
            self._access_log.add(Access(now, client, refusal.status, Outcome.ERROR, len(body)))
        return lines + head_end(http11=True, keep_alive=False) + body

    async def answer(self, exchange: Exchange) -> None:
        if await self._hits.answer_from_disk(exchange):
            return
        reply = Reply(exchange, self._added, self._hop)
        try:
            await self._respond(reply)
        except ViewerLeft:
            raise
        except HttpError as refusal:
            reply.refuse(refusal)
        except CUTTING_ERRORS as error:
            self._hop.stats.cut_responses += exchange.started
            reply.refuse(_refusal_for(error))
        except Exception:
            path = exchange.target.partition(b"?")[0]
            log.exception("failed to answer %r %r", exchange.method, path[:200])
            reply.refuse(HttpError(500, "the cell failed; its log says why"))
        finally:
            if self._access_log is not None:
                self._access_log.add(reply.access())

    async def _respond(self, reply: Reply) -> None:
        exchange, fields = reply.exchange, reply.exchange.headers.fields
        if self._hop.has_sent(fields):
            raise HttpError(508, "the origin setting leads back to this cell")
        reply.to = to = self._router.locate(exchange.headers.host, exchange.target)
        is_preflight = exchange.method == b"OPTIONS" and b"access-control-request-method" in fields
        if is_preflight and to.route.answers_preflight:
            reply.allow_preflight()
            return
        check_signature(to.route, exchange.method, exchange.target, self._hop.clock())
        if forwards_left(exchange.method, fields) == 0:
            reply.answer_as_last_recipient()
            return
        if exchange.method == b"TRACE" and to.route.settings.request_headers:
            raise HttpError(403, "TRACE would show the headers that this route adds")
        has_odd_range = fields.selective and fields.byte_range is None
        if has_odd_range and len(fields.members(b"range")) > MAX_RANGES:
            raise HttpError(416, f"a request may ask for {MAX_RANGES} ranges at most")
        if not await self._from_cache(reply, to):
            if fields.only_if_cached:
                raise HttpError(504, "only a cached response was asked for, and there is none")
            await self._pass(reply, to)

    def _item_request(self, reply: Reply, to: Destination) -> ItemRequest | None:
        """The item to begin with, or None if the request is not the cache's to answer."""
        method, headers = reply.exchange.method, reply.exchange.headers
        fields = headers.fields
        index = fields.first_slice(method)
        if to.route.settings.bypass or self._comes_from_a_sibling(fields):
            reply.forwarding.reason = ForwardReason.BYPASS
            return None
        if method not in (b"GET", b"HEAD"):
            reply.forwarding.reason = ForwardReason.METHOD
            return None
        if index is None or headers.has_more:
            if method == b"GET":
                self._cache.store.note_event(to.resource, Reason.REQUEST)
            return None
        ranged = method == b"GET" and fields.byte_range is not None
        request = ItemRequest(
            to,
            fields,
            index,
            ranged=ranged,
            on_interim=reply.pass_interim,
            forwarding=reply.forwarding,
        )
        # A range of something uncacheable is better forwarded than widened to a slice.
        no_fill = method == b"HEAD" or (request.ranged and self._cache.is_uncacheable(request))
        if no_fill or fields.only_if_cached or self._cache.fetches.full:
            if method == b"HEAD" or self._cache.fetches.full:
                reason = Reason.HEAD if method == b"HEAD" else Reason.BUSY
                self._cache.store.note_first_event(to.resource, reason)
            return replace(request, use_siblings=False, use_origin=False)
        return request

    def _comes_from_a_sibling(self, fields: RequestFields) -> bool:
        """Its origin leads here. Any fetch that this request joined might be waiting for it."""
        marks = fields.get(b"cdn-loop")
        return marks is not None and any(
            each.hello and loop_mark(each.hello.instance) in marks for each in self._group.siblings
        )

    async def _from_cache(self, reply: Reply, to: Destination) -> bool:
        """False, with nothing sent, if the request must be forwarded as it is."""
        request = self._item_request(reply, to)
        if request is None:
            return False
        try:
            opened = await self._open(reply, request)
        except (Unavailable, ObjectChanged):
            return False
        if isinstance(opened, ObjectReader):
            await opened.send(reply)
            reply.exchange.finish()
            return True
        fitted = fit_to_request(opened, request.fields)
        if fitted is None:
            opened.body.close()
            return False
        if fitted.via_sibling:
            fitted = replace(fitted, body=ResumingBody(fitted, to, reply.exchange))
        try:
            await reply.relay(fitted)
        finally:
            fitted.body.close()
        return True

    async def _open(self, reply: Reply, request: ItemRequest) -> ObjectReader | UpstreamResponse:
        """A reader comes with the response's head already sent."""
        first = await self._cache.look_up(request)
        if isinstance(first, LookupResult) and first.head.length is None and first.slice_index:
            # Only the first slice of such an object learns its length.
            first = await self._cache.look_up(replace(request, slice_index=0, ranged=False))
        if isinstance(first, UpstreamResponse):
            return first
        answer = delivery_for(first.head, reply.exchange.method, request.fields, self._hop.clock())
        # Once begun, a response may fetch its other slices even if it could not fetch its first.
        request = replace(request, use_siblings=True, use_origin=not request.fields.only_if_cached)
        reader = ObjectReader(self._cache, self._demand, request, first, answer.start, answer.stop)
        reply.start_stored(answer, first, await reader.prepare())
        return reader

    async def _pass(self, reply: Reply, to: Destination) -> None:
        if reply.forwarding.reason is None:
            reply.forwarding.reason = await self._cache.why_passed(
                to, reply.exchange.headers.fields
            )
        effects = CacheUpdates(self._cache, self._router, self._group, self._hop.clock)
        relay = await forward(to, reply.exchange, reply.pass_interim)
        with closing(relay.body):
            await effects.apply(reply.exchange, to, relay)
            await reply.relay(relay)


def _refusal_for(error: Exception) -> HttpError:
    if isinstance(error, CannotValidate):  # RFC 9111 section 5.2.2.2
        return HttpError(504, "the origin does not answer, and forbids using a stale copy")
    if isinstance(error, UpstreamTimeout):
        return HttpError(504, "the origin did not answer in time")
    return HttpError(502, "the origin is unreachable, or its response is broken")
