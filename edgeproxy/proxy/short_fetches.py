"""Answers a simple GET from the origin with no task, if its response is short and comes at once.

It only decides that a request is simple. Whatever is not goes the long way, through `handler`.

Tasks, fills and scheduling cost more than moving 64 KiB does. Since this path gives up at the first
surprise, retries, resuming, collapsing and flow control need no second implementation.
"""

from collections.abc import Awaitable, Callable
from functools import partial
from time import perf_counter

from edgeproxy.fetch.fetch import Fetch
from edgeproxy.fetch.head_start import HeadStart
from edgeproxy.fetch.item_request import Forwarding, ItemRequest, LookupResult
from edgeproxy.observe.access_lines import Access
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.headers import relayed_lines, whole_delivery
from edgeproxy.proxy.ration import Ration
from edgeproxy.proxy.reply import Reply, ReplyContext
from edgeproxy.proxy.unsent import rest_of_object, rest_of_pass
from edgeproxy.proxy.watching import viewer_of
from edgeproxy.routing.route import Destination
from edgeproxy.rules.fields import Fields, serialise
from edgeproxy.rules.forwarding import ForwardReason
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.rules.media import is_manifest, is_manifest_type
from edgeproxy.rules.storing import forbids_sharing
from edgeproxy.server.exchange import AwaitedResponse, Exchange, LongResponse, Responder
from edgeproxy.server.parsing import RequestHeaders
from edgeproxy.server.stream import Buffers
from edgeproxy.upstream.pool import SentRequest

LongWay = Callable[[Destination, Exchange, "ShortFetch"], Awaitable[None]]

MAX_HEAD_STARTS = 128
MAX_PASSED_BYTES, LONGEST_TRANSFER_SECONDS = 256 * 1024, 0.01
TRACKED_A_SECOND = 500
"""More segments than this are more than a backhaul brings."""
_COLD = Forwarding(ForwardReason.URI_MISS)


class ShortFetches:
    def __init__(
        self, cache: Cache, demand: DemandCounter, context: ReplyContext, long_way: LongWay
    ) -> None:
        self.cache, self.demand, self.context, self.long_way = cache, demand, context, long_way
        self._tracking = Ration(TRACKED_A_SECOND)

    def begin(
        self, to: Destination, target: bytes, headers: RequestHeaders, head_end: bytes, began: float
    ) -> AwaitedResponse | None:
        """For a GET with no conditions, range, credentials or directives, of what is not held."""
        cache, route, name = self.cache, to.route, None
        origin, fields = cache.backhaul.ready_origin(route), route.heeded(headers.fields)
        if origin is None or route.settings.signing_secret or b"cdn-loop" in fields.by_name:
            return None
        if len(cache.fetches.head_starts.waiting) >= MAX_HEAD_STARTS:
            return None
        if is_manifest(target, None):
            return None  # It is asked for in codings that can be read, and then is read.
        if not (route.settings.bypass or cache.is_known_uncacheable(to.resource)):
            request = ItemRequest(to, fields)
            if (name := self._name_if_cold(request)) is None:
                return None
        if (sent := cache.backhaul.send_at_once(origin, to, fields.pairs)) is None:
            return None
        fetch = None if name is None else self._list(request, name, headers, sent)
        return ShortFetch(self, sent, began, fetch, to, target, headers, head_end)

    def _name_if_cold(self, request: ItemRequest) -> ItemName | None:
        """None if the item might be had in any other way than from the origin."""
        cache, resource = self.cache, request.to.resource
        if cache.fetches.of(resource) or cache.fetches.full:
            return None
        name = ItemName(resource, cache.store.variants.known(resource, request.fields))
        if cache.group.askable and cache.siblings.candidates(request, name, refresh_only=False):
            return None
        return None if cache.store.read_ahead.get(name) else name

    def _list(
        self, request: ItemRequest, name: ItemName, headers: RequestHeaders, sent: SentRequest
    ) -> Fetch:
        cache, store = self.cache, self.cache.store
        if self._tracking.take(sent.at):
            request.segment = cache.tracker.note_request(viewer_of(headers), name.resource)
        if request.segment:
            store.eviction.identify(store.id_of(name), request.segment)
        store.writer.note_miss(name, 0, False)
        fetch = cache.fetches.add(request, name.variant, cache.backhaul.link_of(request.to.route))
        fetch.awaitable, fetch.leader, request.sent = True, request, sent
        return fetch


class ShortFetch(HeadStart, AwaitedResponse):
    _head: Head | None = None

    def __init__(
        self,
        shared: ShortFetches,
        sent: SentRequest,
        began: float,
        fetch: Fetch | None,
        to: Destination,
        target: bytes,
        headers: RequestHeaders,
        head_end: bytes,
    ) -> None:
        HeadStart.__init__(self, shared.cache.fetches.head_starts, sent, began)
        self._shared, self._to, self._target = shared, to, target
        self.fetch = fetch
        """It is listed so that others can wait for it. None if a pass is expected."""
        self._headers, self._head_end = headers, head_end

    def take_fetch(self) -> Fetch | None:
        """The fetch, for whoever will start it."""
        fetch, self.fetch = self.fetch, None
        return fetch

    def go_the_long_way(self) -> None:
        self.deliver(self._answer)

    def is_worth_waiting_for(self, fields: Fields, length: int) -> bool:
        """What is stored may be longer, as it need not be held for a slow viewer."""
        if length <= MAX_PASSED_BYTES:
            return True
        if self.fetch is None or forbids_sharing(fields, 200):
            return False
        return length <= min(SLICE_BYTES, self.fetch.link.rate * LONGEST_TRANSFER_SECONDS)

    def take_whole(self, reason: bytes, fields: Fields, length: int) -> bool:
        cache, fetch, to = self._shared.cache, self.fetch, self._to
        is_joined = fetch is not None and bool(fetch.answered.waiters)
        if is_joined or is_manifest_type(fields.by_name.get(b"content-type")):
            return False
        if to.route.settings.bypass:
            self._pass(reason, fields, length, ForwardReason.BYPASS)
        elif obstacle := forbids_sharing(fields, 200):
            cache.note_uncacheable(to.resource, obstacle)
            if fetch is not None:
                self.fetch = None
                cache.fetches.end_unstarted(fetch)
            self._pass(reason, fields, length, ForwardReason.URI_MISS)
        else:
            return fetch is not None and self._keep(fetch, reason, fields, length)
        return True

    async def _answer(self, exchange: Exchange) -> None:
        exchange.began, cache = self.began, self._shared.cache
        try:
            await self._shared.long_way(self._to, exchange, self)
        finally:
            if self.fetch is not None:
                cache.fetches.end_unstarted(self.fetch)
            # A fetch that outlives this viewer has adopted it by then.
            self.sent.connection.turn.loop.call_soon(self.sent.close)

    def _pass(self, reason: bytes, fields: Fields, length: int, why: ForwardReason) -> None:
        context = self._shared.context
        lines = relayed_lines(200, reason, fields, length, b"GET")
        lines += context.added.relayed(fields, why, context.clock())
        self._send(Outcome.PASS, lines, tuple(self.take_body(length)), length)

    def _keep(self, fetch: Fetch, reason: bytes, fields: Fields, length: int) -> bool:
        cache, context, request = self._shared.cache, self._shared.context, fetch.request
        response = cache.origin.as_storable(fetch, self.began, reason, fields, length)
        if response is None or fetch.outdated or not cache.store.disk.takes_at_once:
            return False
        self._head = head = response.head
        content, self.fetch = b"".join(self.take_body(length)), None
        item = cache.fetches.keep_whole(fetch, head, content)
        if length:
            self._shared.demand.count(item.key, item.size)
        if request.segment:
            cache.tracker.note_answer(request.segment, request.resource, head)
        lines = whole_delivery(head).lines
        lines += serialise(response.personal) if response.personal else b""
        lines += context.added.stored(Outcome.ORIGIN, _COLD, head, context.clock())
        self._send(Outcome.ORIGIN, lines, (content,), length)
        return True

    def _send(self, outcome: Outcome, lines: bytes, body: Buffers, length: int) -> None:
        context, to, access = self._shared.context, self._to, None
        delay = perf_counter() - self.began
        context.stats.outcomes[outcome].count(delay, length)
        if context.access_log is not None:
            sent = context.clock(), self._headers.client, 200, outcome, length
            asked = self._headers, b"GET", self._target, to.route.name, to.resource
            access = Access(*sent, *asked, None, length, delay, delay)
        after = partial(self._after_write, outcome, body, access)
        head = to.route.apply_response_headers(lines) + self._head_end
        self.sent.connection.turn.write(
            partial(self.deliver, LongResponse(head, body, length, after))
        )

    def _after_write(
        self,
        outcome: Outcome,
        body: Buffers,
        access: Access | None,
        sent: int,
        exchange: Exchange | None,
    ) -> Responder | None:
        context = self._shared.context
        if exchange is None:
            if context.access_log is not None and access is not None:
                context.access_log.add(access)
            return None
        reply, content = Reply(context, exchange), b"".join(body)
        # The reply counts them as they leave.
        context.stats.outcomes[outcome].bytes -= len(content) - sent
        reply.take_over(self._to, access, sent)
        if self._head is None:
            return rest_of_pass(reply, memoryview(content)[sent:])
        first = LookupResult(self._head, 0, content, outcome)
        return rest_of_object(self._shared.cache, reply, first, sent, len(content))
