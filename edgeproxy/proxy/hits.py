"""The synchronous path: a fresh hit in memory is answered with no task and one write."""

from time import perf_counter

from edgeproxy.group.trust import Trust
from edgeproxy.observe.access_lines import Access
from edgeproxy.observe.access_log import AccessLog
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.answers import Answer, Stamps, answer_from, status_of, whole_answer
from edgeproxy.routing.origins import Hop
from edgeproxy.routing.route import Destination, Route
from edgeproxy.routing.router import Router, check_signature
from edgeproxy.rules.freshness import is_fresh
from edgeproxy.rules.keys import SLICE_BYTES, item_key, resource_key, variant_of
from edgeproxy.server.exchange import Buffers
from edgeproxy.server.parsing import Envelope, Refusal
from edgeproxy.store.item import Item, planned_unit
from edgeproxy.store.store import Store

MAX_COPIED_BYTES = 8192
"""Copying a body this small behind its head costs less than a vectored write."""


class MemoryHits:
    def __init__(
        self,
        store: Store,
        trust: Trust,
        router: Router,
        demand: DemandCounter,
        stamps: Stamps,
        hop: Hop,
        access_log: AccessLog | None,
    ) -> None:
        self._store = store
        self._trust = trust
        self._router = router
        self._demand = demand
        self._stats = hop.stats.outcomes[Outcome.HIT]
        self._stamps = stamps
        self._clock = hop.clock
        self._access_log = access_log

    def answer(
        self, method: bytes, target: bytes, envelope: Envelope, head_end: bytes
    ) -> Buffers | None:
        began = perf_counter()
        request = envelope.fields
        is_plain = method == b"GET" and not request.selective
        index = 0 if is_plain and request.looks_in_cache else request.first_slice(method)
        if index is None:
            return None

        now = self._clock()
        route = self._router.plain
        if route is not None:
            key = resource_key(target)
        elif to := self._locate(method, target, envelope.host, now):
            route, key = to.route, to.resource
        else:
            return None
        vary = self._store.known_vary(key)
        if vary or index:
            key = item_key(key, variant_of(vary, request), index)
        item = self._store.in_memory(key)
        if item is None or not is_fresh(item.head, request, now):
            return None
        if began > self._trust.until or item.confirmed < self._trust.floor:
            return None

        head = item.head
        body: bytes | memoryview = item.body
        part = None
        if is_plain and head.length == len(body):
            age = int(now - head.born)
            if age != item.prebuilt_age:
                item.prebuilt = self._lines(whole_answer(head), item, route, now)
                item.prebuilt_age = age
            lines = item.prebuilt
            if body:
                self._demand.count(key, item.size)
        else:
            answer = answer_from(head, method, request, now)
            if (selected := self._select(item, answer)) is None:
                return None
            lines, body, part = self._lines(answer, item, route, now), selected, answer.part

        self._store.note_hit(item, False)
        size, delay = len(body), perf_counter() - began
        self._stats.count(delay, size)
        if self._access_log is not None:
            response = (now, envelope.client, status_of(lines), Outcome.HIT, size)
            asked = (envelope, method, target, route.name, item.name.resource)
            self._access_log.add(Access(*response, *asked, part, head.length, delay, delay))
        if size <= MAX_COPIED_BYTES:
            return (lines + head_end + body,)
        return (lines + head_end, body)

    def _locate(self, method: bytes, target: bytes, host: bytes, now: float) -> Destination | None:
        """A refusal is left to the coroutine path."""
        try:
            to = self._router.locate(host, target)
            check_signature(to.route, method, target, now)
        except Refusal:
            return None
        return None if to.route.settings.bypass else to

    def _lines(self, answer: Answer, item: Item, route: Route, now: float) -> bytes:
        return route.dress(answer.lines + self._stamps.stored(Outcome.HIT, item.head, now))

    def _select(self, item: Item, answer: Answer) -> bytes | memoryview | None:
        """The body of a range, a 304 or a HEAD, provided that this one slice is enough for it."""
        head, start, stop = item.head, answer.start, answer.stop
        if start == stop:
            return b""
        offset = item.name.slice_index * SLICE_BYTES
        if stop is None or start < offset or stop > offset + len(item.body):
            return None
        if head.strong or head.length == len(item.body):
            self._demand.count(item.key, item.size)
        elif unit := planned_unit(item.name, head):
            self._demand.count(*unit)
        return memoryview(item.body)[start - offset : stop - offset]
