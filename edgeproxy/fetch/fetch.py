"""One fetch from the origin or a sibling, cut into slices. It belongs to no viewer."""

import asyncio
from collections.abc import Awaitable, Callable
from time import perf_counter

from msgspec import Struct

from edgeproxy.fetch.fill import Fill
from edgeproxy.fetch.item_request import Answer, ItemRequest, LookupResult, Unavailable
from edgeproxy.fetch.waiting import Priority, WaitingList
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.rules.fields import Pair
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.store.item import Item
from edgeproxy.store.store import Store
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.response import Body, UpstreamResponse

READ_AHEAD_SLICES = 2
PATIENCE_SECONDS = 2
"""How long a fetch waits for anyone to want its next slice, when no viewer here is reading."""
PATIENCE_SECONDS_FOR_SIBLINGS = 30
"""The same for a sibling, whose viewers cannot be seen. What has come meanwhile would be lost."""


class CacheableResponse(Struct, frozen=True):
    """A response that can be shared, with its body still to come."""

    head: Head
    personal: list[Pair]
    outcome: Outcome
    body: Body
    first_slice: int = 0
    end_slice: int | None = None
    """The first slice that is not to be read from this body; None to read on to its end."""
    changed: bool = True
    """Whether an item's file is to be written again, though it holds the same bytes."""
    ends_with_tcp: bool = False
    is_part: bool = False
    """Whether the body ends where `end_slice` begins, or before that with the object."""


Opened = CacheableResponse | UpstreamResponse
Opening = Callable[[], Awaitable[Opened]]
Readers = dict[bytes, set[ItemRequest]]
"""The requests whose responses are being sent, by resource."""


class Fetch:
    def __init__(
        self, request: ItemRequest, variant: bytes, readers: Readers, via_sibling: bool
    ) -> None:
        self.request, self.via_sibling, self._readers = request, via_sibling, readers
        self.variant = variant
        """The variant expected, going by what was known before the response."""
        self.awaitable = False
        """Whether others may wait for the head, since it is likely to serve them too."""
        self.began = perf_counter()
        self.outdated = False
        """Whether the resource has changed. Readers may finish; none joins, nothing is stored."""
        self.superseded = False
        """Whether a later fetch brings another version, so that this one is not stored."""
        self.idle = False
        """Whether it waits for someone to want the next slice."""
        self.leader: ItemRequest | None = None
        """The request that started it, while that waits. It alone gets an unshareable response."""
        self.answered = WaitingList()
        self.response: CacheableResponse | None = None
        self.passed: UpstreamResponse | None = None
        self.error: Exception | None = None
        self._fills: dict[int, Fill] = {}
        self._awaited = Fill()
        self._position, self._wanted_through = 0, -1
        self._wanted = WaitingList()
        self._surplus = b""
        self._opening: bytes | None = None
        self._ended = self._has_paused = False

    @property
    def next_slice(self) -> int:
        """The slice that it is bringing, or will bring first."""
        return self.request.slice_index if self.response is None else self._position

    def priority(self) -> Priority:
        """The most urgent class among those who wait for this fetch, or read its resource."""
        lists = self.answered, *(fill.grew for fill in self._fills.values())
        waiting = [each.priority for listed in lists for each in listed.waiters.values()]
        if self.leader is not None:
            waiting.append(self.leader.priority)
        readers = self._readers.get(self.request.resource, ()) if self.response else ()
        if any(each.priority is not Priority.BACKGROUND for each in readers):
            waiting.append(Priority.READ_AHEAD)
        return min(waiting, default=Priority.BACKGROUND)

    async def lead(self, leader: ItemRequest) -> Answer:
        """Waits for the head, on behalf of the request that started the fetch."""
        self.leader = leader
        try:
            await self.answered.wait(leader)
        except asyncio.CancelledError:
            if self.passed is not None:
                self.passed.body.close()
            self.leader = None
            raise
        if self.passed is not None:
            return self.passed
        self.leader = None
        if self.error is not None:
            raise self.error
        assert self.response is not None
        shared, index = self.response, self.request.slice_index
        return LookupResult(shared.head, index, self._awaited, shared.outcome, shared.personal)

    def follow(self) -> LookupResult:
        """The leader's slice, for a request that has waited for the same."""
        assert self.response is not None
        outcome = _for_follower(self.response.outcome)
        return LookupResult(self.response.head, self.request.slice_index, self._awaited, outcome)

    def hand_over(self, unshareable: UpstreamResponse) -> None:
        self.passed = unshareable
        if self.leader is None:
            unshareable.body.close()
        self.answered.set()

    def begin(self, response: CacheableResponse) -> None:
        self.response = response
        self._position = response.first_slice
        # Readers that wake later must still find the slice that they waited for.
        self._fills[self.request.slice_index] = self._awaited
        self._awaited.taken = True
        index = self.request.slice_index
        past_the_end = index > 0 and response.head.is_last_slice(index - 1)
        self._wanted_through = -1 if past_the_end else index
        if past_the_end:
            self._awaited.fail(Unavailable())
        self.answered.set()

    def brings(self, slice_index: int) -> bool:
        """Whether it has the slice in hand, or will soon reach it."""
        assert self.response is not None
        head, end = self.response.head, self.response.end_slice
        if fill := self._fills.get(slice_index):
            return fill.error is None
        too_far = head.sliceable and slice_index > self._position + READ_AHEAD_SLICES + 1
        beyond = (end is not None and slice_index >= end) or head.is_last_slice(slice_index - 1)
        return not (self._ended or slice_index < self._position or too_far or beyond)

    def join(self, slice_index: int) -> LookupResult:
        """Gives a request a slice that this fetch `brings`."""
        assert self.response is not None
        head, outcome = self.response.head, self.response.outcome
        fill = self._fills.get(slice_index) or self._fills.setdefault(slice_index, Fill())
        if slice_index > self._wanted_through:
            self._wanted_through = slice_index
            self.idle &= slice_index < self._position
            self._wanted.set()
        taken, fill.taken = fill.taken, True
        return LookupResult(head, slice_index, fill, _for_follower(outcome) if taken else outcome)

    async def stream(self, store: Store) -> None:
        """Reads the body into fills and the store, for as long as someone wants more of it."""
        assert self.response is not None
        head, end = self.response.head, self.response.end_slice
        if store.disk.is_behind:
            await store.disk.keep_pace()
        while self._position != end and await self._is_wanted():
            await self._stream_slice(store)
            if head.is_last_slice(self._position - 1):
                return

    def give_up(self) -> None:
        """Ends an idle fetch now."""
        self.idle = False
        self._ended = True
        self._wanted.set()

    def end(self, error: Exception | None) -> None:
        self._ended = True
        if not self.answered.is_set:
            self.error = error
            self.answered.set()
        # An origin may close on a reader that has paused, and will answer a new request.
        reason = Unavailable() if error is None or self._has_paused else error
        for fill in self._fills.values():
            fill.fail(reason)

    async def _is_wanted(self) -> bool:
        assert self.response is not None
        unread_seconds = 0.0
        while self._position > self._wanted_through and not self._ended:
            self.idle = True
            self._wanted.is_set = False
            try:
                async with asyncio.timeout(PATIENCE_SECONDS):
                    await self._wanted.wait(self.request)
            except TimeoutError:
                # Whoever waited for the head has long since taken the first slice.
                self._has_paused, self._awaited = True, Fill()
                is_read = self.request.resource in self._readers
                unread_seconds = 0 if is_read else unread_seconds + PATIENCE_SECONDS
                patience = (
                    PATIENCE_SECONDS_FOR_SIBLINGS if self.request.for_sibling else PATIENCE_SECONDS
                )
                if unread_seconds >= patience:
                    break
        self.idle = False
        return self._position <= self._wanted_through and not self._ended

    async def _stream_slice(self, store: Store) -> None:
        assert self.response is not None
        head, index = self.response.head, self._position
        fill = self._fills.get(index) or self._fills.setdefault(index, Fill())
        self._surplus = await self._read_slice(fill, self._surplus)
        content = fill.finish()
        self._position += 1
        if index == 0 and head.length is None:
            # An object is found by its first slice, which waits until the rest is whole.
            self._opening = content
            return
        await self._keep(store, index, content)
        del self._fills[index]
        if self._opening is not None and head.is_last_slice(index):
            await self._keep(store, 0, self._opening)

    async def _read_slice(self, fill: Fill, content: bytes) -> bytes:
        """Fills one slice, beginning with `content`, and returns what was read beyond it."""
        assert self.response is not None
        head, body = self.response.head, self.response.body
        index = self._position
        is_part = self.response.is_part and self.response.end_slice == index + 1
        more_may_follow = not (is_part or head.is_last_slice(index))
        while content := content or await body.read():
            room = head.slice_size(index) - fill.size
            if len(content) > room and not more_may_follow:
                raise UpstreamError("sent more bytes than it announced")
            fill.append(content[:room])
            # With no length, only a further byte shows that a full slice is not the last.
            if len(content) > room or (len(content) == room and more_may_follow and head.length):
                return content[room:]
            content = b""
        if head.length is None and not is_part:
            if self._has_paused and self.response.ends_with_tcp:
                raise Unavailable  # The origin may have tired of waiting, which looks the same.
            head.length = index * SLICE_BYTES + fill.size
        if fill.size != head.slice_size(index) or not (is_part or head.is_last_slice(index)):
            raise UpstreamError("sent fewer bytes than it announced")
        return b""

    async def _keep(self, store: Store, slice_index: int, content: bytes) -> None:
        assert self.response is not None
        request, head, outcome = self.request, self.response.head, self.response.outcome
        if not request.to.route.keeps(head, slice_index) or outcome is Outcome.STALE:
            return
        try:
            await store.disk.wait_for_room(len(content))
        finally:
            # Also when the cell stops: a viewer has had these bytes, so they must be a hit later.
            if not (self.outdated or self.superseded):
                item = Item(ItemName(request.resource, head.variant, slice_index), head, content)
                if outcome is not Outcome.SIBLING:
                    item.confirmed = self.began
                changed, prefetched = self.response.changed, request.motive is Motive.PREFETCH
                if request.motive is not Motive.READ_AHEAD or store.holds(item.name):
                    store.writer.put(item, changed_on_disk=changed, prefetched=prefetched)
                elif not self.via_sibling:
                    store.writer.hold_for_viewer(item)
                if outcome is Outcome.SIBLING and not store.holds(item.name):
                    store.hot_copies.offer(item)


def _for_follower(outcome: Outcome) -> Outcome:
    return Outcome.COLLAPSED if outcome is Outcome.ORIGIN else outcome
