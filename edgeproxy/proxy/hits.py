"""Routes each request, and answers a fresh hit that is at hand with no task and one write."""

from collections.abc import Awaitable, Callable
from functools import partial
from time import perf_counter

from edgeproxy.fetch.item_request import LookupResult
from edgeproxy.observe.access_lines import Access
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.headers import Delivery, delivery_for, status_of, whole_delivery
from edgeproxy.proxy.ration import Ration
from edgeproxy.proxy.reply import Reply, ReplyContext
from edgeproxy.proxy.unsent import rest_of_object
from edgeproxy.proxy.watching import Asked, is_of_a_manifest, viewer_of
from edgeproxy.routing.route import Destination, Route
from edgeproxy.routing.router import Router, check_signature
from edgeproxy.rules.cmcd import CMCD_REQUEST
from edgeproxy.rules.freshness import is_fresh
from edgeproxy.rules.growth import reaches_past
from edgeproxy.rules.keys import SLICE_BYTES, ItemName, item_key
from edgeproxy.rules.request import RequestFields
from edgeproxy.server.exchange import Answer, Exchange, LongResponse, Responder
from edgeproxy.server.parsing import HttpError, RequestHeaders
from edgeproxy.store.item import Item, planned_unit

MAX_COPIED_BYTES = 8192
"""The largest body that is copied behind its head, which costs less than a vectored write."""

TRACKED_A_SECOND = 1000
"""Of hits. Each half of a slice that one has counts as another, so some gigabits are followed."""
FLOOD, SPARSEST_TRACKING = 8, 16
"""So many times that rate is mostly not video. Tracking then thins out, down to one in so many."""

_HIT = Outcome.HIT

Routed = Destination | HttpError | None
"""What routing has made of a request. None if it has needed none so far."""


class _ManifestLines(bytes):
    """Prebuilt lines that mark their item, so that no other hit pays to find out what it is."""

    __slots__ = ()


class MemoryHits:
    def __init__(
        self,
        cache: Cache,
        router: Router,
        demand: DemandCounter,
        context: ReplyContext,
        answer_later: Callable[[Routed, Exchange], Awaitable[None]],
        begin_fetch: Callable[[Destination, bytes, RequestHeaders, bytes, float], Answer | None],
    ) -> None:
        self._cache, self._router, self._demand, self._context = cache, router, demand, context
        self._answer_later, self._lease, self._clock = answer_later, cache.group.lease, cache.clock
        self._in_memory, self._note_hit = cache.store.memory.items.get, cache.store.writer.note_hit
        self._hits, self._access_log = cache.stats.outcomes[Outcome.HIT], context.access_log
        self._added_lines = context.added.of(Outcome.HIT)
        self._begin_fetch, self._from_file = begin_fetch, cache.store.reader.get_at_once
        self._holds_any_of = cache.store.holds_any_of
        self._tracking, self._hits_at_last_track = Ration(TRACKED_A_SECOND), 0
        self._watcher = watcher = context.watcher
        self._segments = watcher.segments if watcher else ()
        self._newcomers = watcher.newcomers if watcher else ()

    def answer(
        self, method: bytes, target: bytes, headers: RequestHeaders, head_end: bytes
    ) -> Answer:
        began, now = perf_counter(), self._clock()
        fields, item, to = headers.fields, None, None
        is_plain = method == b"GET" and not fields.selective
        if is_plain and fields.ordinary:
            # The commonest key is the route's scope and the target itself.
            for prefix, scope, route, is_unusual in self._router.shortcuts(headers.host):
                if not prefix or route.covers(target):
                    if not (is_unusual and is_unusual(target)):
                        item = self._in_memory(scope + target)
                    break
        if item is None:
            try:
                to = self._router.locate(headers.host, target)
            except HttpError as error:
                return partial(self._answer_later, error)
            route = to.route
            if route.ignores_directives:
                fields = fields.undirected()
            if is_plain and fields.ordinary and not self._holds_any_of(to.resource):
                begun = self._begin_fetch(to, target, headers, head_end, began)
                return begun or partial(self._answer_later, to)
            if (item := self._find(method, target, fields, to, now)) is None:
                return partial(self._answer_later, to)
        head, lease = item.head, self._lease
        if began > lease.expires_at or item.confirmed < lease.confirmed_since:
            return partial(self._answer_later, to)
        if not is_fresh(head, fields, now):
            return partial(self._answer_later, to)
        may_be_a_segment = (
            (self._segments and item.name.resource in self._segments)
            or (self._newcomers and headers.client in self._newcomers)
            or CMCD_REQUEST in fields.by_name
            or (to is not None and target.find(b"CMCD=") >= 0)
        )
        if may_be_a_segment and self._watcher and method == b"GET":
            to = to or route.destination(headers.host, target)
            if not self._watcher.begin_hit(Asked(to, target, headers), head):
                return partial(self._answer_later, to)

        body: bytes | memoryview = item.body
        size, part, following = len(body), None, None
        if is_plain and (lines := item.prebuilt or self._prebuild(item, route)):
            if size:
                self._demand.count(item.key, item.size)
            is_manifest = type(lines) is _ManifestLines
        else:
            has_two_slices = SLICE_BYTES < (head.length or 0) <= 2 * SLICE_BYTES
            if has_two_slices and self._watcher and is_of_a_manifest(item.name.resource, head):
                return partial(self._answer_later, to)  # A reply collects its slices.
            delivery = delivery_for(head, method, fields, now)
            is_outgrown = delivery.stop in (0, head.length) and reaches_past(head, fields)
            if is_outgrown or (selected := self._select(item, delivery)) is None:
                return partial(self._answer_later, to)
            (body, size, following), part = selected, delivery.part
            lines = route.apply_response_headers(delivery.lines + self._added_lines)
            is_manifest = type(item.prebuilt or self._prebuild(item, route)) is _ManifestLines
        if began >= self._tracking.open_from and size:
            self._track(item, headers, size, began)
        self._note_hit(item, False)
        if is_manifest and self._watcher and method == b"GET":
            asked_for = Asked(to or route.destination(headers.host, target), target, headers)
            self._watcher.note_manifest(asked_for, head, item.body)

        delay, access = perf_counter() - began, None
        self._hits.count(delay, size)
        is_short = size <= MAX_COPIED_BYTES and following is None
        if self._access_log is not None:
            status = head.status if lines is item.prebuilt else status_of(lines)
            access = Access(
                now, headers.client, status, _HIT, size, headers, method, target,
                route.name, item.name.resource, part, head.length, delay, delay,
            )  # fmt: skip
            if is_short:
                self._access_log.add(access)
        age = b"Age: %d\r\n" % int(now - head.born)  # As it is fresh, that is within bounds.
        if is_short:
            return b"".join((lines, age, head_end, body))
        parts = (body, memoryview(following.body)[: size - len(body)]) if following else (body,)
        start = 0 if part is None else part.start
        after = partial(self._after_write, to or route, item, following, start, size, access)
        return LongResponse(
            lines + age + head_end, parts, size, after, not self._in_memory(item.key)
        )

    def _track(self, item: Item, headers: RequestHeaders, size: int, now: float) -> None:
        hits = self._hits.requests
        untracked, self._hits_at_last_track = hits - self._hits_at_last_track, hits
        self._tracking.take(
            now, min(1 + untracked // FLOOD + 2 * size // SLICE_BYTES, SPARSEST_TRACKING)
        )
        name, tracker = item.name, self._cache.tracker
        if segment := tracker.note_request(viewer_of(headers), name.resource, name.slice_index):
            self._cache.store.eviction.identify(item.id, segment)
            tracker.note_answer(segment, name.resource, item.head)

    def _find(
        self, method: bytes, target: bytes, fields: RequestFields, to: Destination, now: float
    ) -> Item | None:
        """The item at hand that the request may be given, fresh or not."""
        index = fields.first_slice(method)
        if index is None or fields.is_intricate or to.route.settings.bypass:
            return None
        variant = self._cache.store.variants.known(to.resource, fields)
        try:
            check_signature(to.route, method, target, now)
            item = self._in_memory(item_key(to.resource, variant, index))
            return item or self._from_file(ItemName(to.resource, variant, index))
        except Exception:
            return None  # A task will meet the same, and can answer for it.

    def _prebuild(self, item: Item, route: Route) -> bytes:
        """The lines of a plain hit, kept with the item. Empty unless it is a whole object."""
        if item.head.length == len(item.body):
            lines = whole_delivery(item.head).lines + self._added_lines
            item.prebuilt = route.apply_response_headers(lines)
            if is_of_a_manifest(item.name.resource, item.head):
                item.prebuilt = _ManifestLines(item.prebuilt)
        return item.prebuilt

    def _select(self, item: Item, delivery: Delivery) -> tuple[memoryview, int, Item | None] | None:
        """The item's part of the body, the body's size, and the next slice if that has the rest."""
        head, name, stop = item.head, item.name, delivery.stop
        if delivery.start == stop:
            return memoryview(b""), 0, None
        start = delivery.start - name.slice_index * SLICE_BYTES
        if stop is None or start < 0:
            return None
        size = stop - delivery.start
        first = memoryview(item.body)[start : start + size]
        if len(first) == size:
            if head.strong or head.length == len(item.body):
                self._demand.count(item.key, item.size)
            elif unit := planned_unit(name, head):
                self._demand.count(unit.key, unit.size)
            return first, size, None
        if not (head.strong and first and size - len(first) <= SLICE_BYTES):
            return None
        following = self._in_memory(item_key(name.resource, name.variant, name.slice_index + 1))
        if following is None or following.head.version != head.version:
            return None
        self._demand.count(item.key, item.size)
        self._demand.count(following.key, following.size)
        self._note_hit(following, False)
        return first, size, following

    def _after_write(
        self,
        routed: Destination | Route,
        item: Item,
        following: Item | None,
        start: int,
        size: int,
        access: Access | None,
        sent: int,
        exchange: Exchange | None,
    ) -> Responder | None:
        """Logs a hit that one write has sent, or else leaves its rest to a reader."""
        if exchange is None:
            if self._access_log is not None and access is not None:
                self._access_log.add(access)
            return None
        self._hits.bytes -= size - sent  # The reply counts them as they leave.
        if following is not None and (start + sent) // SLICE_BYTES > item.name.slice_index:
            item = following
        to = (
            routed.destination(exchange.headers.host, exchange.target)
            if isinstance(routed, Route)
            else routed
        )
        reply = Reply(self._context, exchange)
        reply.take_over(to, access, sent)
        first = LookupResult(item.head, item.name.slice_index, item.body, Outcome.HIT)
        return rest_of_object(self._cache, reply, first, start + sent, start + size)
