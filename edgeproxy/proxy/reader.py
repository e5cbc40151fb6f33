"""Reads a stretch of one object, slice by slice, and never from two versions of it."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import replace

from xxhash import xxh3_128

from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.demand import DemandCounter
from edgeproxy.proxy.fill import read_from
from edgeproxy.proxy.finder import Finder
from edgeproxy.proxy.transfer import READ_AHEAD_SLICES
from edgeproxy.proxy.want import Found, Relay, Unavailable, Want
from edgeproxy.rules.freshness import ERROR_STATUSES
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.store.item import slice_footprint
from edgeproxy.upstream.connection import UpstreamError

Sink = Callable[[memoryview, Outcome], Awaitable[None]]


class ObjectChanged(Exception):
    """The origin no longer has the version that the response began with."""


class ObjectReader:
    def __init__(
        self,
        finder: Finder,
        demand: DemandCounter,
        want: Want,
        lead: Found,
        start: int,
        stop: int | None,
    ) -> None:
        """`lead` is the slice whose head the response carries. No `stop` means to the end."""
        self._finder = finder
        self._demand = demand
        self._want = want
        self._head = lead.head
        self._start = self._position = start
        self._stop = stop
        self._in_hand = {lead.slice_index: lead}
        self._ahead: dict[int, asyncio.Task[Found]] = {}

    async def prepare(self) -> Outcome:
        """Get hold of the first slice, while it is still possible to answer otherwise."""
        index = self._start // SLICE_BYTES
        lead = next(iter(self._in_hand.values()))
        try:
            self._in_hand = {index: await self._slice(index)}
        except Unavailable:
            raise self._changed() from None
        first = self._in_hand[index].outcome
        return lead.outcome if first is Outcome.HIT else first

    async def send(self, sink: Sink) -> None:
        """Raises UpstreamError, Unavailable or ObjectChanged if the body has to be cut."""
        if self._head.strong:
            await self._send_by_validator(sink)
        else:
            await self._send_by_comparison(sink)

    def close(self) -> None:
        for task in self._ahead.values():
            if task.done():
                task.exception()
            task.cancel()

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
        """With no strong validator, a new fetch can take over only if it repeats what was sent."""
        sent, repeated = xxh3_128(), xxh3_128()

        async def note_and_send(content: memoryview, outcome: Outcome) -> None:
            sent.update(content)
            await sink(content, outcome)

        try:
            await self._send_slices(note_and_send)
            return
        except Unavailable:
            to_repeat = self._position - self._start
        await self._start_over()

        async def compare_then_send(content: memoryview, outcome: Outcome) -> None:
            nonlocal to_repeat
            old, new = content[:to_repeat], content[to_repeat:]
            repeated.update(old)
            to_repeat -= len(old)
            if to_repeat == 0:
                if repeated.digest() != sent.digest():
                    raise ObjectChanged
                await sink(new, outcome)

        await self._send_slices(compare_then_send)
        if to_repeat:
            raise ObjectChanged

    async def _start_over(self) -> None:
        old = self._head
        self.close()
        self._finder.forget_version(self._name(0), old.version)
        want = self._later(0, version=None, ranged=False, use_siblings=False, use_origin=True)
        lead = await self._finder.obtain(want)
        if isinstance(lead, Relay):
            lead.body.close()
            raise ObjectChanged
        if not _could_be_same(old, lead.head):
            raise ObjectChanged
        self._head, self._position = lead.head, self._start
        self._in_hand, self._ahead = {0: lead}, {}

    async def _send_slices(self, sink: Sink) -> None:
        while self._stop is None or self._position < self._stop:
            index = self._position // SLICE_BYTES
            found = await self._slice(index)
            self._read_ahead(index)
            try:
                await self._send_slice(found, sink)
            finally:
                if found.head.storable:
                    key = self._name(index).key
                    self._demand.count(key, slice_footprint(key, found.head, index))
            if found.head.is_last_slice(index):
                if self._stop not in (None, self._position):
                    raise ObjectChanged
                return

    async def _send_slice(self, found: Found, sink: Sink) -> None:
        offset = found.slice_index * SLICE_BYTES
        while self._position != self._stop:
            part = await read_from(found.content, self._position - offset)
            if not part:
                return
            if self._stop is not None:
                part = part[: self._stop - self._position]
            self._position += len(part)
            await sink(part, found.outcome)

    async def _slice(self, index: int) -> Found:
        if index in self._in_hand:
            return self._in_hand.pop(index)
        return await (self._ahead.pop(index) if index in self._ahead else self._fetch(index))

    def _read_ahead(self, current: int) -> None:
        if self._stop is None or self._finder.transfers.full:
            return
        last = min(current + READ_AHEAD_SLICES, (self._stop - 1) // SLICE_BYTES)
        for index in range(current + 1, last + 1):
            coming = index in self._ahead or index in self._in_hand
            if not (coming or self._finder.store.holds(self._name(index), self._head.version)):
                self._ahead[index] = asyncio.create_task(self._fetch(index))

    async def _fetch(self, index: int, *, use_siblings: bool = True) -> Found:
        head = self._head
        want = self._later(
            index,
            version=head.version,
            ranged=head.sliceable,
            use_siblings=use_siblings and self._want.use_siblings,
            use_origin=head.strong and self._want.use_origin,
        )
        found = await self._finder.obtain(want)
        if isinstance(found, Relay):
            found.body.close()
            if found.status in ERROR_STATUSES or found.status in (401, 403, 429):
                raise UpstreamError(f"answered {found.status} for a slice")
            raise self._changed()
        if found.head.version != head.version:
            raise self._changed() if head.strong else Unavailable()
        return found

    def _later(
        self, index: int, *, version: int | None, ranged: bool, use_siblings: bool, use_origin: bool
    ) -> Want:
        return replace(
            self._want,
            fields=self._want.fields.unconditional(),
            slice_index=index,
            version=version,
            ranged=ranged,
            use_siblings=use_siblings,
            use_origin=use_origin,
        )

    def _changed(self) -> ObjectChanged:
        self._finder.forget_version(self._name(0), self._head.version)
        return ObjectChanged()

    def _name(self, index: int) -> ItemName:
        return ItemName(self._want.resource, self._head.variant, index)


def _could_be_same(old: Head, new: Head) -> bool:
    identity = (b"etag", b"last-modified", b"content-type", b"content-encoding")
    lengths_agree = None in (old.length, new.length) or old.length == new.length
    same_fields = all(old.fields().get(name) == new.fields().get(name) for name in identity)
    return old.status == new.status and lengths_agree and same_fields
