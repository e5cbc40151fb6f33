"""One fetch from the origin or a sibling, cut into slices. It belongs to no viewer."""

import asyncio
from collections.abc import Callable
from time import perf_counter

from edgeproxy.fetch.fill import Fill
from edgeproxy.fetch.item_request import Answer, ItemRequest, LookupResult
from edgeproxy.fetch.link import MIN_SLICES_AHEAD, OriginLink
from edgeproxy.fetch.opened import CacheableResponse
from edgeproxy.fetch.readers import Readers
from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.fetch.urgency import UrgencyTeller
from edgeproxy.fetch.waiting import Priority, Waiter, WaitingList
from edgeproxy.observe.outcome import Outcome
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.store.item import Item
from edgeproxy.store.store import Store
from edgeproxy.upstream.errors import UpstreamError
from edgeproxy.upstream.response import UpstreamResponse

PATIENCE_SECONDS = 2
"""How long a fetch waits for anyone to want its next slice, when no viewer here is reading."""
PATIENCE_SECONDS_FOR_SIBLINGS = 30
"""The same for a sibling, whose viewers cannot be seen. What has come meanwhile would be lost."""


class Fetch:
    is_unattended = False
    """Whether it is meant to run with nobody waiting, as a revalidation in the background is."""
    is_running = False
    """Whether its task has begun, before which cancelling it would leave it listed."""
    was_sent = False
    """Whether it has had its turn, and the origin has been asked."""
    teller: UrgencyTeller | None = None
    deserted_at: float | None = None
    slice_to_finish: int | None = None
    _is_deserted = False

    def __init__(
        self,
        request: ItemRequest,
        variant: bytes,
        readers: Readers,
        link: OriginLink,
        via_sibling: bool,
    ) -> None:
        self.request, self.via_sibling, self._readers = request, via_sibling, readers
        self.link = link
        self.may_fill_the_link = request.awaited_end is None or not link.is_slow
        """Whether it may go on at full speed when its viewer has gone."""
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
        self._awaited.is_ahead_only = request.motive is Motive.READ_AHEAD
        self._position, self._wanted_through = 0, -1
        self._wanted = WaitingList()
        self._surplus = b""
        self._opening: bytes | None = None
        self._ended = self._has_paused = False

    @property
    def next_slice(self) -> int:
        """The slice that it is bringing, or will bring first."""
        return self.request.slice_index if self.response is None else self._position

    @property
    def wanted_until(self) -> int:
        return (self._wanted_through + 1) * SLICE_BYTES

    @property
    def current_fill(self) -> Fill | None:
        return self._fills.get(self._position)

    def priority(self, position: int = 0) -> Priority:
        """The most urgent class among those who wait for its bytes from there on, or soon will."""
        if self.leader is not None and self.leader.priority is Priority.VIEWER and not position:
            return Priority.VIEWER
        ranks = [_rank_at(position, each) for each in self._waiters()]
        if self.response is not None and all(each is Priority.BACKGROUND for each in ranks):
            ranks += (max(each.priority, Priority.READ_AHEAD) for each in self._nearby_readers())
        return min(ranks, default=Priority.BACKGROUND)

    @property
    def is_needed(self) -> bool:
        if self._ended or (self.is_unattended and not self.idle):
            return True
        return bool(self._waiters() or (self.response and self._nearby_readers()))

    def presume_no_sibling(self) -> None:
        self._is_deserted = True

    def want_no_more(self) -> None:
        """Forgets that any slice beyond the present one was wanted."""
        self._is_deserted = True
        self._wanted_through = min(self._wanted_through, self._position)
        for index in [each for each in self._fills if each > self._position]:
            self._fills.pop(index).fail(Unavailable())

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

    def follow(self, request: ItemRequest) -> LookupResult:
        """The leader's slice, for a request that has waited for the same."""
        assert self.response is not None
        outcome = _for_follower(self.response.outcome)
        self._awaited.is_ahead_only &= request.motive is Motive.READ_AHEAD
        return LookupResult(self.response.head, self.request.slice_index, self._awaited, outcome)

    def can_be_followed_by(self, request: ItemRequest) -> bool:
        """Whether the leader's slice has the request's first byte, or soon will."""
        return self.is_worth_waiting_for(self._awaited.distance_to(request.offset), request)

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
        # A short body may be whole before those who wait for the head have woken.
        if any(each.priority is Priority.VIEWER for each in self.answered.waiters.values()):
            self._awaited.is_ahead_only = False
        if response.offset:
            self._awaited.start = self._awaited.size = response.offset
            self._awaited.beginning = response.beginning and response.beginning.fill
        index = self.request.slice_index
        past_the_end = index > 0 and response.head.is_last_slice(index - 1)
        self._wanted_through = -1 if past_the_end else index
        if past_the_end:
            self._awaited.fail(Unavailable())
        self.answered.set()

    def distance_to(self, request: ItemRequest) -> int | None:
        """How many bytes it must get before the request's first. None if that is not on its way."""
        assert self.response is not None
        head, end, index = self.response.head, self.response.end_slice, request.slice_index
        if index <= self._position and (fill := self._fills.get(index)):
            return fill.distance_to(request.offset)
        beyond = (end is not None and index >= end) or head.is_last_slice(index - 1)
        if self._ended or index < self._position or beyond:
            return None
        # On a slow link, no slice is fetched only because it lies on the way.
        reach = 0 if self.link.is_slow else MIN_SLICES_AHEAD + 1
        if head.sliceable and index > max(self._wanted_through + 1, self._position + reach):
            return None
        arrived = self.current_fill.size if self.current_fill else 0
        return max((index - self._position) * SLICE_BYTES + request.offset - arrived, 0)

    def is_worth_waiting_for(self, distance: int | None, request: ItemRequest) -> bool:
        """Whether to wait for so many bytes. A viewer who seeks may have a quicker way."""
        assert self.response is not None
        is_starting = request.version is None or request.offset > 0
        has_choice = is_starting and self.response.head.sliceable and request.use_origin
        is_hurried = has_choice and request.priority is Priority.VIEWER
        return distance is not None and not (is_hurried and self.link.is_far_off(distance))

    def join(self, request: ItemRequest) -> LookupResult:
        """Gives a request a slice that is on its way."""
        assert self.response is not None
        head, outcome, index = self.response.head, self.response.outcome, request.slice_index
        fill = self._fills.get(index) or self._fills.setdefault(index, Fill())
        self._is_deserted = False
        if index > self._wanted_through:
            self._wanted_through = index
            self.idle &= index < self._position
            self._wanted.set()
        taken, fill.taken = fill.taken, True
        fill.is_ahead_only = request.motive is Motive.READ_AHEAD and (
            fill.is_ahead_only or not taken
        )
        return LookupResult(head, index, fill, _for_follower(outcome) if taken else outcome)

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

    async def complete_first_slice(self, store: Store, is_worth_it: Callable[[], bool]) -> None:
        """Fetches what a seek has skipped, once the rest is there or someone waits for it."""
        assert self.response is not None and self.response.beginning is not None
        (beginning, body), index = self.response.beginning, self.response.first_slice
        rest = self._fills[index]
        assert beginning.is_due is not None
        await beginning.is_due.wait(_NOBODY)
        if not (beginning.grew.waiters or is_worth_it()):
            return
        while content := await body.read():
            beginning.append(content)
        parts = [memoryview(beginning.finish())]
        while part := await rest.read_from(sum(map(len, parts)), _NOBODY):
            parts.append(part)
        await self._keep(store, index, b"".join(parts), rest)
        del self._fills[index]

    def lacks_rest_of_first_slice(self) -> bool:
        return self.response is not None and self._position == self.response.first_slice

    def give_up(self) -> None:
        """Ends an idle fetch now."""
        self.idle = False
        self._ended = True
        self._wanted.set()

    def end(self, error: Exception | None, stats: Stats) -> None:
        self._ended = True
        if self.teller is not None:
            self.teller.close()
        if (unfinished := self.current_fill) and unfinished.is_ahead_only and not self.via_sibling:
            stats.count_read_ahead(unfinished.size, "wasted")
        if not self.answered.is_set:
            self.error = error
            self.answered.set()
        # An origin may close on a reader that has paused, and will answer a new request.
        reason = Unavailable() if error is None or self._has_paused else error
        for fill in self._fills.values():
            fill.fail(reason)

    def put(self, store: Store, item: Item, *, changed_on_disk: bool) -> None:
        if self.request.segment:  # Only now is its variant known.
            store.eviction.identify(store.id_of(item.name), self.request.segment)
        prefetched = self.request.motive is Motive.PREFETCH
        store.writer.put(item, changed_on_disk=changed_on_disk, prefetched=prefetched)

    def _waiters(self) -> list[Waiter]:
        lists = self.answered, *(fill.grew for fill in self._fills.values())
        waiting = [
            each for listed in lists for each in listed.waiters.values() if each is not _NOBODY
        ]
        return waiting if self.leader is None else [*waiting, self.leader]

    def _nearby_readers(self) -> list[ItemRequest]:
        """Those who will want its next bytes. A sibling's are presumed, until they leave."""
        assert self.response is not None
        at, is_bound = self._position, not self.response.head.sliceable
        readings = self._readers.of(self.request.resource)
        near = [each.request for each in readings if is_bound or each.first <= at <= each.last + 1]
        is_presumed = self.request.for_sibling and self.idle and not self._is_deserted
        return [*near, self.request] if is_presumed else near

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
                is_read = self._readers.of(self.request.resource)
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
        if fill.start:
            return  # It stays for other readers until it has its beginning.
        await self._keep(store, index, content, fill)
        del self._fills[index]
        if self._opening is not None and head.is_last_slice(index):
            await self._keep(store, 0, self._opening, self._fills[0])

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

    async def _keep(self, store: Store, slice_index: int, content: bytes, fill: Fill) -> None:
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
                self._store(store, item, fill)

    def _store(self, store: Store, item: Item, fill: Fill) -> None:
        assert self.response is not None
        motive, outcome = self.request.motive, self.response.outcome
        if outcome is not Outcome.SIBLING:
            item.confirmed = self.began
        if fill.is_ahead_only and not store.holds(item.name):
            # Or else the home holds it. What is missing may exist by the time that a viewer asks.
            if not self.via_sibling and item.head.status == 200:
                store.writer.hold_for_viewer(item)
            return
        if motive is Motive.READ_AHEAD and outcome is Outcome.ORIGIN and not self.via_sibling:
            store.disk.stats.count_read_ahead(len(item.body), "used")
        self.put(store, item, changed_on_disk=self.response.changed)
        if outcome is Outcome.SIBLING and not store.holds(item.name):
            store.hot_copies.offer(item)


class _Nobody:
    priority, awaited_end = Priority.BACKGROUND, None


_NOBODY = _Nobody()


def _rank_at(position: int, waiter: Waiter) -> Priority:
    stops_short = waiter.awaited_end is not None and waiter.awaited_end <= position
    return max(waiter.priority, Priority.READ_AHEAD) if stops_short else waiter.priority


def _for_follower(outcome: Outcome) -> Outcome:
    return Outcome.COLLAPSED if outcome is Outcome.ORIGIN else outcome
