"""The synchronous path: a fresh hit in memory is answered with no task and no copy."""

from collections.abc import Callable
from time import perf_counter

from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.answers import Stamps, answer_from, whole_answer
from edgeproxy.rules.freshness import is_fresh
from edgeproxy.rules.keys import SLICE_BYTES, item_key, resource_key, variant_of
from edgeproxy.rules.ranges import parse_range
from edgeproxy.server.exchange import Buffers
from edgeproxy.server.parsing import Envelope
from edgeproxy.store.item import planned_unit
from edgeproxy.store.store import Store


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
        if not request.looks_in_cache or not (is_plain or method in (b"GET", b"HEAD")):
            return None
        index = 0
        if not is_plain and method == b"GET" and b"range" in request:
            wanted = parse_range(request.get(b"range"))
            if wanted is None:
                return None
            index = (wanted.first or 0) // SLICE_BYTES

        key = resource_key(target)
        vary = self._store.known_vary(key)
        if vary or index:
            key = item_key(key, variant_of(vary, request), index)
        item = self._store.in_memory(key)
        now = self._clock()
        if item is None or not is_fresh(item.head, request, now):
            return None

        head = item.head
        body: bytes | memoryview = item.body
        if is_plain and head.length == len(body):
            lines = item.prebuilt
            if not lines:
                lines = item.prebuilt = whole_answer(head).lines
        else:
            lines, start, stop = answer_from(head, method, request, now)
            offset = index * SLICE_BYTES
            if stop is None or (start < stop and not offset <= start < stop <= offset + len(body)):
                return None
            body = memoryview(body)[start - offset : stop - offset] if start < stop else b""
        if body and (head.strong or head.length == len(item.body)):
            self._demand.count(key, item.size)
        elif body and (unit := planned_unit(item.name, head)):
            self._demand.count(*unit)
        stamp = self._stamps.stored(Outcome.HIT, head, now)
        self._stats.count(perf_counter() - began, len(body))
        return (lines + stamp + head_end, body)
