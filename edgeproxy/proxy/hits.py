"""The synchronous path: a fresh hit in memory is answered with no task and one write."""

from collections.abc import Callable
from time import perf_counter

from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.answers import Stamps, answer_from, whole_answer
from edgeproxy.rules.freshness import is_fresh
from edgeproxy.rules.keys import SLICE_BYTES, item_key, resource_key, variant_of
from edgeproxy.rules.request import RequestFields
from edgeproxy.server.exchange import Buffers
from edgeproxy.server.parsing import Envelope
from edgeproxy.store.item import Item, planned_unit
from edgeproxy.store.store import Store

MAX_COPIED_BYTES = 8192
"""Copying a body this small behind its head costs less than a vectored write."""


class MemoryHits:
    def __init__(
        self,
        store: Store,
        demand: DemandCounter,
        stats: Stats,
        stamps: Stamps,
        clock: Callable[[], float],
    ) -> None:
        self._store = store
        self._demand = demand
        self._stats = stats.outcomes[Outcome.HIT]
        self._stamps = stamps
        self._clock = clock

    def answer(
        self, method: bytes, target: bytes, envelope: Envelope, head_end: bytes
    ) -> Buffers | None:
        began = perf_counter()
        request = envelope.fields
        is_plain = method == b"GET" and not request.selective
        index = 0 if is_plain and request.looks_in_cache else request.first_slice(method)
        if index is None:
            return None

        key = resource_key(target)
        vary = self._store.known_vary(key)
        if vary or index:
            key = item_key(key, variant_of(vary, request), index)
        item = self._store.in_memory(key)
        now = self._clock()
        if item is None or not is_fresh(item.head, request, now):
            return None

        head, body = item.head, item.body
        if not (is_plain and head.length == len(body)):
            return self._answer_part(item, method, request, head_end, now, began)
        age = int(now - head.born)
        if age != item.prebuilt_age:
            item.prebuilt = whole_answer(head).lines + self._stamps.stored(Outcome.HIT, head, now)
            item.prebuilt_age = age
        size = len(body)
        if size:
            self._demand.count(key, item.size)
        self._stats.count(perf_counter() - began, size)
        if size <= MAX_COPIED_BYTES:
            return (item.prebuilt + head_end + body,)
        return (item.prebuilt + head_end, body)

    def _answer_part(
        self,
        item: Item,
        method: bytes,
        request: RequestFields,
        head_end: bytes,
        now: float,
        began: float,
    ) -> Buffers | None:
        """A range, a 304 or a HEAD, provided that this one slice is enough for it."""
        head = item.head
        lines, start, stop = answer_from(head, method, request, now)
        if stop is None:
            return None
        body: bytes | memoryview = b""
        if start < stop:
            offset = item.name.slice_index * SLICE_BYTES
            if start < offset or stop > offset + len(item.body):
                return None
            body = memoryview(item.body)[start - offset : stop - offset]
            if head.strong or head.length == len(item.body):
                self._demand.count(item.key, item.size)
            elif unit := planned_unit(item.name, head):
                self._demand.count(*unit)
        stamp = self._stamps.stored(Outcome.HIT, head, now)
        self._stats.count(perf_counter() - began, len(body))
        return (lines + stamp + head_end, body)
