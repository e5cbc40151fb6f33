"""Reads a stretch of one object, slice by slice, and never from two versions of it."""

import asyncio

from msgspec.structs import replace

from edgeproxy.fetch.fill import Fill, read_from
from edgeproxy.fetch.item_request import ItemRequest, LookupResult
from edgeproxy.fetch.link import MIN_SLICES_AHEAD, OriginLink
from edgeproxy.fetch.readers import Reading
from edgeproxy.fetch.resuming import REFUSALS
from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.lookup import Lookup
from edgeproxy.proxy.refetching import Stretch, send_afresh, send_grown
from edgeproxy.proxy.resuming import ObjectChanged, ResumeCheck, could_be_same
from edgeproxy.proxy.sinks import ComparingSink, Sink
from edgeproxy.rules.growth import may_be_growing, was_just_written
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.rules.ranges import run_length
from edgeproxy.rules.versions import are_one_file
from edgeproxy.store.item import planned_unit
from edgeproxy.upstream.errors import UpstreamError
from edgeproxy.upstream.response import UpstreamResponse

HOLD_AHEAD_SECONDS = 2
"""How long a slice that was read ahead waits for a slow viewer before it is left to the store."""

CUTTING_ERRORS = UpstreamError, Unavailable, ObjectChanged


class ObjectReader:
    _reading: Reading

    def __init__(
        self,
        cache: Cache,
        demand: DemandCounter | None,
        request: ItemRequest,
        first: LookupResult,
        start: int,
        stop: int | None,
    ) -> None:
        """Prepares to read from `start` to `stop` or the end, under the head of `first`."""
        if request.awaited_end not in (None, stop):
            request = replace(request, awaited_end=stop)
        self._cache, self._demand, self._request, self._head = cache, demand, request, first.head
        self._start = self._position = start
        self._stop = stop
        self._in_hand = {first.slice_index: first}
        self._ahead: dict[int, tuple[ItemRequest, asyncio.Task[LookupResult]]] = {}
        self._left_to_store: dict[int, Outcome] = {}
        self._counted = b""
        self._first_index = start // SLICE_BYTES

    async def prepare(self) -> Outcome:
        """Gets the first slice to send, while it is still possible to answer otherwise."""
        [first] = self._in_hand.values()
        if self._start == self._stop:
            return first.outcome
        index, last = self._first_index, self._last_index
        if index != first.slice_index:
            try:
                self._in_hand = {index: await self._slice(index)}
            except Unavailable:
                self._cache.drop_version(self._name(0), self._head.version)
                raise
        # A recording may have another version by the time that its next slice is reached.
        is_short = index < last <= index + MIN_SLICES_AHEAD and self._request.ranged
        if is_short and self._head.strong and may_be_growing(self._head):
            for later in range(index + 1, last + 1):
                if not self._is_held(later):
                    self._in_hand[later] = await self._slice(later)
        own = self._in_hand[index].outcome
        return first.outcome if own is Outcome.HIT else own

    @property
    def opening(self) -> LookupResult:
        """The slice that `prepare` has got."""
        return self._in_hand[self._first_index]

    @property
    def _last_index(self) -> int:
        return ((self._stop or 0) - 1) // SLICE_BYTES

    @property
    def _link(self) -> OriginLink:
        return self._cache.backhaul.link_of(self._request.to.route)

    @property
    def _stretch(self) -> Stretch:
        return Stretch(self._head, self._start, self._stop)

    @property
    def _may_pass(self) -> bool:
        return self._request.use_origin and self._request.motive is Motive.DEMAND

    async def send(self, sink: Sink, *, is_whole_body: bool = True) -> None:
        """Sends the bytes. Raises one of CUTTING_ERRORS if the body has to be cut."""
        if self._send_at_once(sink):
            return
        index = self._position // SLICE_BYTES
        self._reading = Reading(self._request, index, index)
        self._cache.fetches.readers.add(self._reading)
        try:
            # The rest of a hit in memory is shorter, and its beginning could not be compared.
            is_long = is_whole_body and self._last_index > self._first_index + 1
            if self._head.strong and is_long and was_just_written(self._head):
                await self._send_while_it_grows(sink)
            elif self._head.strong:
                await self._send_by_validator(sink)
            elif is_whole_body:
                await self._send_by_comparison(sink)
            else:  # A new fetch could not be compared with the parts that went before.
                await self._send_slices(sink)
        finally:
            self._cache.fetches.readers.remove(self._reading)
            self._stop_reading_ahead()
            self._cache.note_leaving(self._request)
            if self._position != self._stop and self._cache.group.askable:
                self._cache.note_hang_up(self._reading)

    def leave_to_store(self, index: int, outcome: Outcome) -> None:
        """Lets go of a slice that was found and counted, to look it up again when needed."""
        self._left_to_store[index] = outcome

    def _send_at_once(self, sink: Sink) -> bool:
        """Offers the sink all the bytes, if one whole slice has them. Whether it took them."""
        index, offset = divmod(self._position, SLICE_BYTES)
        found, size = self._in_hand.get(index), (self._stop or 0) - self._position
        if found and isinstance(found.content, bytes) and size > 0 and not sink.is_full:
            part = memoryview(found.content)[offset : offset + size]
            if len(part) == size:
                self._count(found)
                self._start = self._position = self._position + sink.take(part, found.outcome)
        return self._position == self._stop

    async def _send_by_validator(self, sink: Sink) -> None:
        failed_at = None
        while True:
            try:
                return await self._send_slices(sink)
            except Unavailable:
                # A sibling or an idle fetch gave out. The origin has the same version.
                if failed_at == self._position:
                    raise
                failed_at = self._position
                index = self._position // SLICE_BYTES
                request = replace(self._request_for(index), use_siblings=False)
                self._in_hand = {index: await self._fetch(request)}

    async def _send_while_it_grows(self, sink: Sink) -> None:
        """If the file grows meanwhile, all comes from one response that repeats what was sent."""
        check = ResumeCheck()
        sink = ComparingSink(sink, check)
        try:
            return await self._send_by_validator(sink)
        except ObjectChanged:
            if not self._may_pass:
                raise
        self._stop_reading_ahead()
        check.rewind()
        await send_grown(self._cache.backhaul, self._request, self._stretch, sink)
        return check.finish()

    async def _send_by_comparison(self, sink: Sink) -> None:
        check, failed_at = ResumeCheck(), None
        sink = ComparingSink(sink, check)
        while True:
            try:
                await self._send_slices(sink)
                return check.finish()
            except Unavailable:
                if failed_at == check.sent_bytes:
                    break
                failed_at = check.sent_bytes
            await self._start_over()
            check.rewind()
        if not self._may_pass:
            raise Unavailable
        self._stop_reading_ahead()
        check.rewind()
        await send_afresh(self._cache.backhaul, self._request, self._stretch, sink)
        return check.finish()

    async def _start_over(self) -> None:
        self._stop_reading_ahead()
        self._cache.drop_version(self._name(0), self._head.version)
        whole = replace(self._request, slice_index=0, ranged=False, use_siblings=False, offset=0)
        whole.fields = whole.fields.unconditional()
        first = await Lookup(self._cache, whole).run()
        if isinstance(first, UpstreamResponse):
            first.body.close()
            raise ObjectChanged
        head = first.head
        if not could_be_same(self._head, head.status, head.length, head.fields()):
            raise ObjectChanged
        self._head, self._position, self._in_hand = head, self._start, {0: first}

    async def _send_slices(self, sink: Sink) -> None:
        while self._position != self._stop:
            if sink.is_full:
                await self._wait_for_room(sink)
            elif await self._send_from_slice(sink):
                return

    async def _send_from_slice(self, sink: Sink) -> bool:
        """Sends until the slice ends or the sink is full, and says whether the object ended."""
        index = self._position // SLICE_BYTES
        found, offset = await self._slice(index), index * SLICE_BYTES
        self._read_ahead(
            index, waits=isinstance(found.content, Fill) and not found.content.is_whole
        )
        try:
            while self._position != self._stop:
                if sink.is_full and self._position < offset + SLICE_BYTES:
                    self._in_hand[index] = found
                    return False
                part = await read_from(found.content, self._position - offset, self._request)
                if not part:
                    break
                if self._stop is not None:
                    part = part[: self._stop - self._position]
                self._position += sink.take(part, found.outcome)
        finally:
            self._count(found)
        has_ended = found.head.is_last_slice(index)
        if has_ended and self._stop not in (None, self._position):
            raise ObjectChanged
        return has_ended

    async def _wait_for_room(self, sink: Sink) -> None:
        index, pinned = self._position // SLICE_BYTES, self._cache.pinned
        # Only a strong validator lets a slice be fetched again, should the store lose it.
        if index not in self._in_hand or not self._head.strong:
            return await sink.wait_for_room()
        mark = pinned.pin(self._in_hand[index].content, self._let_go_of_current)
        try:
            return await sink.wait_for_room()
        finally:
            pinned.unpin(mark, self._let_go_of_current)

    def _let_go_of_current(self) -> None:
        index = self._position // SLICE_BYTES
        if self._is_held(index):
            self.leave_to_store(index, self._in_hand.pop(index).outcome)

    def _count(self, found: LookupResult) -> None:
        head = found.head if self._head.length is None else self._head
        if self._demand is None or not self._request.to.route.keeps(head, found.slice_index):
            return
        unit = planned_unit(self._name(found.slice_index), head)
        if unit is not None and unit.key != self._counted:
            self._demand.count(unit.key, unit.size)
            self._counted = unit.key

    async def _slice(self, index: int) -> LookupResult:
        if index in self._in_hand:
            return self._in_hand.pop(index)
        if index in self._ahead:
            request, task = self._ahead.pop(index)
            request.is_ahead = False
            found = await task
        else:
            found = await self._fetch(self._request_for(index))
        return replace(found, outcome=self._left_to_store.pop(index, found.outcome))

    def _read_ahead(self, current: int, *, waits: bool) -> None:
        """Only a reader that keeps up with the link, and has for a while, needs to look far."""
        reach = MIN_SLICES_AHEAD
        if waits:
            reach = min(reach + 2 * (current - self._first_index), self._link.slices_ahead)
        last, reading = min(current + reach, self._last_index), self._reading
        reading.first, reading.last = current, max(current, last, reading.last)
        if last <= current or self._cache.fetches.full:
            return
        for index in range(current + 1, last + 1):
            if not (index in self._ahead or index in self._in_hand or self._is_held(index)):
                request = replace(self._request_for(index), is_ahead=True)
                _, earlier = self._ahead.get(index - 1, (None, None))
                task = asyncio.create_task(self._fetch_after(earlier, request))
                self._ahead[index] = request, task
                asyncio.get_running_loop().call_later(HOLD_AHEAD_SECONDS, self._let_go, index)

    async def _fetch_after(
        self, earlier: asyncio.Task[LookupResult] | None, request: ItemRequest
    ) -> LookupResult:
        # A query that overtook the one before it would have their home split its range in two.
        if earlier is not None and not earlier.done():
            await asyncio.wait([earlier])
        return await self._fetch(request)

    def _let_go(self, index: int) -> None:
        _, task = self._ahead.get(index, (None, None))
        if task is not None and task.done() and not task.exception() and self._is_held(index):
            self.leave_to_store(index, self._ahead.pop(index)[1].result().outcome)

    def _stop_reading_ahead(self) -> None:
        self._in_hand.clear()
        while self._ahead:
            _, (_, task) = self._ahead.popitem()
            if not task.cancel() and not task.cancelled():
                task.exception()  # Or asyncio would log it as overlooked.

    def _request_for(self, index: int) -> ItemRequest:
        head, read = self._head, index - self._first_index
        is_seek = not read and head.sliceable and self._request.motive is Motive.DEMAND
        offset = self._start % SLICE_BYTES if is_seek else 0
        shortest = self._link.shortest_run(offset)
        return ItemRequest(
            self._request.to,
            self._request.fields.unconditional(),
            index,
            head.version,
            ranged=head.sliceable,
            use_siblings=self._request.use_siblings,
            use_origin=head.strong and self._request.use_origin,
            motive=self._request.motive,
            is_counted=index in self._left_to_store,
            slices_wanted=run_length(read, self._last_index - index + 1, shortest),
            offset=offset,
            awaited_end=self._request.awaited_end,
            segment=self._request.segment,
            is_loose=head.is_loose,
        )

    async def _fetch(self, request: ItemRequest) -> LookupResult:
        cache, head = self._cache, self._head
        found = await Lookup(cache, request).run()
        if isinstance(found, UpstreamResponse):
            found.body.close()
            if found.status in REFUSALS or found.status in (401, 403):
                raise UpstreamError(f"answered {found.status} for a slice")
        elif found.head.version == head.version:
            return found
        elif are_one_file(head, found.head, request.to.route.settings.validator, cache.clock()):
            self._head = found.head  # The route's `validator` has changed since one was fetched.
            return found
        else:
            cache.changes.compare(request.to, head, found.head, cuts=True)
        if not head.strong:
            raise Unavailable
        cache.drop_version(self._name(0), head.version)
        cache.changes.recent.add(request.resource)  # Siblings may not know it yet.
        raise ObjectChanged

    def _is_held(self, index: int) -> bool:
        return self._cache.store.holds(self._name(index), self._head.version)

    def _name(self, index: int) -> ItemName:
        return ItemName(self._request.resource, self._head.variant, index)
