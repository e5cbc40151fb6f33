"""The synchronous path: a fresh hit in memory is answered with no task and one write.

Only what the viewer's socket does not take at once is left to a task.
"""

from functools import partial
from time import perf_counter

from edgeproxy.fetch.item_request import ItemRequest, LookupResult
from edgeproxy.group.lease import Lease
from edgeproxy.observe.access_lines import Access
from edgeproxy.observe.access_log import AccessLog
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.headers import Delivery, ProxyHeaders, delivery_for, status_of, whole_delivery
from edgeproxy.proxy.lookup import Cache
from edgeproxy.proxy.reader import CUTTING_ERRORS, ObjectReader
from edgeproxy.proxy.sinks import ViewerSink
from edgeproxy.routing.origins import Hop
from edgeproxy.routing.route import Destination, Route
from edgeproxy.routing.router import Router, check_signature
from edgeproxy.rules.freshness import is_fresh
from edgeproxy.rules.keys import SLICE_BYTES, ItemName, item_key, resource_key
from edgeproxy.server.exchange import Exchange, LongResponse, Responder
from edgeproxy.server.parsing import HttpError, RequestHeaders
from edgeproxy.store.item import Item, planned_unit

MAX_COPIED_BYTES = 8192
"""Copying a body this small behind its head costs less than a vectored write."""


class MemoryHits:
    def __init__(
        self,
        cache: Cache,
        lease: Lease,
        router: Router,
        demand: DemandCounter,
        added: ProxyHeaders,
        hop: Hop,
        access_log: AccessLog | None,
    ) -> None:
        self._cache = cache
        self._store = cache.store
        self._in_memory = cache.store.memory.items.get
        self._lease = lease
        self._router = router
        self._demand = demand
        self._stats = hop.stats
        self._hits = hop.stats.outcomes[Outcome.HIT]
        self._added_lines = added.of(Outcome.HIT)
        self._clock = hop.clock
        self._access_log = access_log

    def answer(
        self,
        method: bytes,
        target: bytes,
        headers: RequestHeaders,
        head_end: bytes,
        waited: float = 0,
    ) -> bytes | LongResponse | None:
        began, now = perf_counter(), self._clock()
        fields, route = headers.fields, self._router.plain
        is_plain = method == b"GET" and not fields.selective and fields.looks_in_cache
        # The commonest key is the target itself.
        if route is None or not is_plain or (item := self._in_memory(target)) is None:
            if (named := self._name(method, target, headers, now)) is None:
                return None
            route, name = named
            if (item := self._in_memory(name.key)) is None:
                return None
        head, lease = item.head, self._lease
        if (
            not is_fresh(head, fields, now)
            or began > lease.expires_at
            or item.confirmed < lease.confirmed_since
        ):
            return None

        body: bytes | memoryview = item.body
        size, part, following = len(body), None, None
        if is_plain and (lines := item.prebuilt or self._prebuild(item, route)):
            if size:
                self._demand.count(item.key, item.size)
        else:
            answer = delivery_for(head, method, fields, now)
            if (selected := self._select(item, answer)) is None:
                return None
            (body, size, following), part = selected, answer.part
            lines = route.apply_response_headers(answer.lines + self._added_lines)
        self._store.writer.note_hit(item, False)

        delay = perf_counter() - began + waited
        self._hits.count(delay, size)
        if self._access_log is not None:
            sent = (now, headers.client, status_of(lines), Outcome.HIT, size)
            asked = (headers, method, target, route.name, item.name.resource)
            self._access_log.add(Access(*sent, *asked, part, head.length, delay, delay))
        age = b"Age: %d\r\n" % int(now - head.born)  # As it is fresh, that is within bounds.
        if size <= MAX_COPIED_BYTES and following is None:
            return b"".join((lines, age, head_end, body))
        lines += age + head_end
        start = 0 if part is None else part.start
        rest = partial(self._rest, route, target, headers, item, following, start, start + size)
        if following is None:
            return LongResponse(lines, (body,), size, rest)
        more = memoryview(following.body)[: size - len(body)]
        return LongResponse(lines, (body, more), size, rest)

    async def answer_from_disk(self, exchange: Exchange) -> bool:
        """Brings a held item into memory, and tries `answer` again. Whether that has answered."""
        method, target, headers = exchange.method, exchange.target, exchange.headers
        named = None if headers.has_more else self._name(method, target, headers, self._clock())
        if named is None or named[1].key in self._store.memory.items:
            return False
        if await self._store.reader.get(named[1]) is None:
            return False
        waited = perf_counter() - exchange.began
        response = self.answer(method, target, headers, exchange.last_head_line(), waited)
        if response is None:
            return False
        rest = exchange.send_ready(response)
        del response  # Or its slices would stay for as long as the viewer takes.
        if rest is not None:
            await rest(exchange)
        return True

    def _name(
        self, method: bytes, target: bytes, headers: RequestHeaders, now: float
    ) -> tuple[Route, ItemName] | None:
        index, route = headers.fields.first_slice(method), self._router.plain
        if index is None:
            return None
        if route is not None:
            resource = resource_key(target)
        elif to := self._locate(method, target, headers.host, now):
            route, resource = to.route, to.resource
        else:
            return None
        variant = self._store.variants.known(resource, headers.fields)
        return route, ItemName(resource, variant, index)

    def _prebuild(self, item: Item, route: Route) -> bytes:
        """Nothing unless the item is a whole object."""
        if item.head.length == len(item.body):
            item.prebuilt = route.apply_response_headers(
                whole_delivery(item.head).lines + self._added_lines
            )
        return item.prebuilt

    def _locate(self, method: bytes, target: bytes, host: bytes, now: float) -> Destination | None:
        """A refusal is left to the coroutine path."""
        try:
            to = self._router.locate(host, target)
            check_signature(to.route, method, target, now)
        except HttpError:
            return None
        return None if to.route.settings.bypass else to

    def _select(self, item: Item, answer: Delivery) -> tuple[memoryview, int, Item | None] | None:
        """The item's part of the body, the body's size, and the next slice if that has the rest."""
        head, name, stop = item.head, item.name, answer.stop
        if answer.start == stop:
            return memoryview(b""), 0, None
        start = answer.start - name.slice_index * SLICE_BYTES
        if stop is None or start < 0:
            return None
        size = stop - answer.start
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
        self._store.writer.note_hit(following, False)
        return first, size, following

    def _rest(
        self,
        route: Route,
        target: bytes,
        headers: RequestHeaders,
        item: Item,
        following: Item | None,
        start: int,
        stop: int,
        sent: int,
    ) -> Responder:
        if following is not None and (start + sent) // SLICE_BYTES > item.name.slice_index:
            item, following = following, None
        index, to = item.name.slice_index, route.destination(headers.host, target)
        request = ItemRequest(
            to, headers.fields, index, use_origin=not headers.fields.only_if_cached
        )
        held = LookupResult(item.head, index, item.body, Outcome.HIT)
        reader = ObjectReader(self._cache, None, request, held, start + sent, stop)
        if following is not None:
            reader.leave_to_store(index + 1, Outcome.HIT)
        return partial(self._send_rest, reader)

    async def _send_rest(self, reader: ObjectReader, exchange: Exchange) -> None:
        try:
            await reader.send(ViewerSink(exchange))
        except CUTTING_ERRORS:
            self._stats.cut_responses += 1
        else:
            exchange.finish()
