"""Reads a stretch of one object, slice by slice, and never from two versions of it."""

import asyncio
from contextlib import closing

from msgspec.structs import replace

from edgeproxy.fetch.fetch import READ_AHEAD_SLICES
from edgeproxy.fetch.fill import read_from
from edgeproxy.fetch.item_request import ItemRequest, LookupResult, Unavailable
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.proxy.lookup import Cache
from edgeproxy.proxy.resuming import ObjectChanged, ResumeCheck, describe_the_same
from edgeproxy.proxy.sinks import ComparingSink, Sink
from edgeproxy.routing.origins import OriginRequest
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.freshness import ERROR_STATUSES
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.rules.request import SELECTORS
from edgeproxy.store.item import planned_unit
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.response import UpstreamResponse

HOLD_AHEAD_SECONDS = 2
"""After this, a slice read ahead for a slow viewer is left to the store."""

CUTTING_ERRORS = UpstreamError, Unavailable, ObjectChanged


class ObjectReader:
    def __init__(
        self,
        cache: Cache,
        demand: DemandCounter | None,
        request: ItemRequest,
        first: LookupResult,
        start: int,
        stop: int | None,
    ) -> None:
        """`first` is the slice whose head the response carries. No `stop` means to the end."""
        self._cache = cache
        self._demand = demand
        self._request = request
        self._head = first.head
        self._start = self._position = start
        self._stop = stop
        self._in_hand = {first.slice_index: first}
        self._ahead: dict[int, asyncio.Task[LookupResult]] = {}
        self._left_to_store: dict[int, Outcome] = {}
        self._counted = b""

    async def prepare(self) -> Outcome:
        """Get hold of the first slice, while it is still possible to answer otherwise."""
        [first] = self._in_hand.values()
        if self._start == self._stop:
            return first.outcome
        index = self._start // SLICE_BYTES
        if index == first.slice_index:
            return first.outcome
        try:
            self._in_hand = {index: await self._slice(index)}
        except Unavailable:
            self._cache.drop_version(self._name(0), self._head.version)
            raise
        own = self._in_hand[index].outcome
        return first.outcome if own is Outcome.HIT else own

    async def send(self, sink: Sink) -> None:
        """Raises one of CUTTING_ERRORS if the body has to be cut."""
        fetches, resource = self._cache.fetches, self._request.to.resource
        fetches.add_reader(resource)
        try:
            if self._head.strong:
                await self._send_by_validator(sink)
            else:
                await self._send_by_comparison(sink)
        finally:
            fetches.remove_reader(resource)
            self._stop_reading_ahead()

    def leave_to_store(self, index: int, outcome: Outcome) -> None:
        """The slice has been found and counted, and is to be taken up again when it is needed."""
        self._left_to_store[index] = outcome

    async def _send_by_validator(self, sink: Sink) -> None:
        failed_at = None
        while True:
            try:
                return await self._send_slices(sink)
            except Unavailable:
                # A sibling or an idle transfer gave out. The origin has the same version.
                if failed_at == self._position:
                    raise
                failed_at = self._position
                index = self._position // SLICE_BYTES
                self._in_hand = {index: await self._fetch(index, use_siblings=False)}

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
        check.rewind()
        await self._send_past_the_cache(sink)
        return check.finish()

    async def _send_past_the_cache(self, sink: Sink) -> None:
        """A purge or another reader can take the slices of a shared fetch away, again and again."""
        request, head = self._request, self._head
        if not request.use_origin or request.motive is not Motive.DEMAND:
            raise Unavailable
        self._stop_reading_ahead()
        onward = OriginRequest(
            b"GET", request.to.target, request.to.host, request.fields.without(SELECTORS)
        )
        upstream = await request.to.route.origins.request(onward)
        with closing(upstream.body):
            if not _could_be_same(head, upstream.status, upstream.length, upstream.fields):
                raise ObjectChanged
            position, stop = 0, self._stop
            while (stop is None or position < stop) and (content := await upstream.body.read()):
                offset, position = position, position + len(content)
                end = None if stop is None else stop - offset
                part = memoryview(content)[max(self._start - offset, 0) : end]
                while part:
                    part = part[sink.take(part, Outcome.ORIGIN) :]
                    await sink.wait_for_room()
        if position < (stop or 0):
            raise ObjectChanged

    async def _start_over(self) -> None:
        self._stop_reading_ahead()
        self._cache.drop_version(self._name(0), self._head.version)
        fields = self._request.fields.unconditional()
        request = replace(
            self._request, fields=fields, slice_index=0, ranged=False, use_siblings=False
        )
        first = await self._cache.look_up(request)
        if isinstance(first, UpstreamResponse):
            first.body.close()
            raise ObjectChanged
        if not _could_be_same(
            self._head, first.head.status, first.head.length, first.head.fields()
        ):
            raise ObjectChanged
        self._head, self._position, self._in_hand = first.head, self._start, {0: first}

    async def _send_slices(self, sink: Sink) -> None:
        while self._position != self._stop:
            if sink.is_full:
                await self._wait_for_room(sink)
            elif await self._send_from_slice(sink):
                return

    async def _send_from_slice(self, sink: Sink) -> bool:
        """Until the slice ends or the sink is full. Whether the object has ended."""
        index = self._position // SLICE_BYTES
        found, offset = await self._slice(index), index * SLICE_BYTES
        self._read_ahead(index)
        try:
            while self._position != self._stop:
                if sink.is_full and self._position < offset + SLICE_BYTES:
                    self._in_hand[index] = found
                    return False
                part = await read_from(found.content, self._position - offset)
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
        found = await (self._ahead.pop(index) if index in self._ahead else self._fetch(index))
        return replace(found, outcome=self._left_to_store.pop(index, found.outcome))

    def _read_ahead(self, current: int) -> None:
        last = min(current + READ_AHEAD_SLICES, ((self._stop or 0) - 1) // SLICE_BYTES)
        if last <= current or self._cache.fetches.full:
            return
        for index in range(current + 1, last + 1):
            if not (index in self._ahead or index in self._in_hand or self._is_held(index)):
                self._ahead[index] = asyncio.create_task(self._fetch(index))
                asyncio.get_running_loop().call_later(HOLD_AHEAD_SECONDS, self._let_go, index)

    def _let_go(self, index: int) -> None:
        task = self._ahead.get(index)
        if task is not None and task.done() and not task.exception() and self._is_held(index):
            self.leave_to_store(index, self._ahead.pop(index).result().outcome)

    def _stop_reading_ahead(self) -> None:
        self._in_hand.clear()
        while self._ahead:
            _, task = self._ahead.popitem()
            if not task.cancel() and not task.cancelled():
                task.exception()  # Or asyncio would log it as overlooked.

    async def _fetch(self, index: int, *, use_siblings: bool = True) -> LookupResult:
        head = self._head
        request = ItemRequest(
            self._request.to,
            self._request.fields.unconditional(),
            index,
            head.version,
            ranged=head.sliceable,
            use_siblings=use_siblings and self._request.use_siblings,
            use_origin=head.strong and self._request.use_origin,
            motive=self._request.motive,
            is_noted=index in self._left_to_store,
        )
        found = await self._cache.look_up(request)
        if isinstance(found, UpstreamResponse):
            found.body.close()
            if found.status in ERROR_STATUSES or found.status in (401, 403, 429):
                raise UpstreamError(f"answered {found.status} for a slice")
        elif found.head.version == head.version:
            return found
        if not head.strong:
            raise Unavailable
        self._cache.note_change(self._name(0), head.version)
        raise ObjectChanged

    def _is_held(self, index: int) -> bool:
        return self._cache.store.holds(self._name(index), self._head.version)

    def _name(self, index: int) -> ItemName:
        return ItemName(self._request.resource, self._head.variant, index)


def _could_be_same(old: Head, status: int, length: int | None, fields: Fields) -> bool:
    lengths_agree = None in (old.length, length) or old.length == length
    return old.status == status and lengths_agree and describe_the_same(old.fields(), fields)
