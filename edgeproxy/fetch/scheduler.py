"""Who goes first on the backhaul: viewers at once, and the others where the link has room.

Nothing can stop bytes that have been asked for, short of closing their connection. So a request
of a lower class is sent only when the link will be free by the time that its answer comes.

A small receive window would not do: it frees the link only when every buffer on the way is full.
"""

import asyncio
from collections.abc import Callable, Iterable
from functools import partial
from math import inf
from operator import attrgetter
from time import perf_counter

from msgspec import Struct
from msgspec.structs import replace

from edgeproxy.fetch.link import OriginLink
from edgeproxy.fetch.sibling_claims import SiblingClaims
from edgeproxy.fetch.transfer import Claim, Transfer
from edgeproxy.fetch.waiting import Priority

TICK_SECONDS = 0.02
SETTLING_SECONDS = 0.002
"""The time that a request which has been let in is given to show up among the transfers."""
QUEUE_SECONDS, QUEUE_ROUND_TRIPS = 0.06, 0.15
"""The queue that a class may build for itself, so that the link never runs dry."""
LONGEST_WAIT_SECONDS, OVERDUE_GAP_SECONDS = 15, 1
"""After so long a request goes although there is no room, one a second, so that none starves."""
DEMOTION_SECONDS = 0.15
"""How long a viewer's fetch may pass for a read-ahead, as between two slices, and not be cut."""
UNQUEUED_ROUND_TRIP = 0.4
"""From here on, waiting for a link's first measure costs a viewer more than sharing it does."""
LONG_SECONDS = 10
"""A fetch in the background that needs the link for longer goes on in pieces."""


class _Waiting(Struct, eq=False):
    link: OriginLink
    priority: Callable[[], Priority]
    continues: bool
    """Whether it is the next range of a viewer's response."""
    since: float
    admitted: asyncio.Future[None]


class Scheduler:
    def __init__(self, siblings: SiblingClaims) -> None:
        self.transfers: set[Transfer] = set()
        self._siblings, self._loop = siblings, asyncio.get_running_loop()
        self._waiting: list[_Waiting] = []
        self._timer: asyncio.TimerHandle | None = None
        self._overdue_at = self._cleared_at = 0.0

    def add(self, transfer: Transfer) -> None:
        self.transfers.add(transfer)
        transfer.link.under_way += 1
        self._keep_ticking(TICK_SECONDS)

    def remove(self, transfer: Transfer, *, failed: bool = False) -> None:
        if transfer in self.transfers:
            self.transfers.remove(transfer)
            transfer.link.under_way -= 1
            transfer.end(failed=failed)
            if self._waiting:
                self.review_now()

    def clear_way(self) -> None:
        """Cuts at once what is in a viewer's way, which would otherwise wait for the next tick."""
        now = perf_counter()
        if now < self._cleared_at + SETTLING_SECONDS:
            return  # A crowd's requests would each go through all the transfers.
        self._cleared_at = now
        if low := self._review_classes(now):
            claims = self.claims(now)
            for transfer in low:
                self._make_way(transfer, claims, now)

    def review_now(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = self._loop.call_later(0, self._tick)

    async def wait_for_turn(
        self, link: OriginLink, priority: Callable[[], Priority], *, continues: bool = False
    ) -> None:
        """Returns when a request of this class may be sent, which must then follow at once."""
        if not link.is_slow or (now_in := priority()) is Priority.VIEWER:
            return
        now = perf_counter()
        waiting = _Waiting(link, priority, continues, now, self._loop.create_future())
        if not self._waiting and self._has_room(waiting, now_in, self.claims(now), now):
            return
        self._waiting.append(waiting)
        self._siblings.refresh(now)
        self._keep_ticking(SETTLING_SECONDS)
        try:
            await waiting.admitted
        finally:
            self._waiting.remove(waiting)

    def claims(self, now: float) -> list[Claim]:
        """This cell's own. All slow links are taken for one, as they begin at the same place."""
        slow = (each for each in self.transfers if each.link.is_slow)
        return [claim for each in slow if (claim := each.claim(now))]

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
        self._siblings.close()

    def _keep_ticking(self, seconds: float) -> None:
        if self._timer is None:
            self._timer = self._loop.call_later(seconds, self._tick)

    def _review_classes(self, now: float) -> list[Transfer]:
        """Returns the transfers on slow links that no viewer waits for."""
        for transfer in self.transfers:
            if transfer.remaining:
                transfer.review(now)
        return [each for each in self.transfers if each.priority and each.link.is_slow]

    def _tick(self) -> None:
        self._timer, now = None, perf_counter()
        low = self._review_classes(now)
        if low or self._waiting:
            self._siblings.refresh(now)
            claims = self.claims(now)
            everyones = claims + self._siblings.claims(now)
            for transfer in low:
                self._make_way(transfer, everyones, now)
            if self._admit_one(claims, now):
                self._keep_ticking(SETTLING_SECONDS)
        if self.transfers or self._waiting:
            self._keep_ticking(TICK_SECONDS)

    def _admit_one(self, claims: list[Claim], now: float) -> bool:
        """Lets in all that viewers have joined, or else the one whose turn it is."""
        ranked = [(each.priority(), each) for each in self._waiting if not each.admitted.done()]
        admitted = [each for rank, each in ranked if not (rank and each.link.is_slow)]
        if not admitted:
            # Of each class and link, the one that has waited longest.
            firsts = {(rank, each.link, each.continues): each for rank, each in reversed(ranked)}
            for (rank, *_), each in sorted(firsts.items(), key=lambda pair: pair[0][0]):
                if self._has_room(each, rank, claims, now) or self._is_overdue(each, now):
                    admitted = [each]
                    break
        for each in admitted:
            each.admitted.set_result(None)
        return bool(admitted)

    def _is_overdue(self, waiting: _Waiting, now: float) -> bool:
        if now < max(waiting.since + LONGEST_WAIT_SECONDS, self._overdue_at + OVERDUE_GAP_SECONDS):
            return False
        self._overdue_at = now
        return True

    def _has_room(self, waiting: _Waiting, rank: Priority, own: list[Claim], now: float) -> bool:
        link = waiting.link
        is_far = link.round_trip is None or link.round_trip >= UNQUEUED_ROUND_TRIP
        is_unmeasured = link.bandwidth is None and not waiting.continues
        if rank is Priority.READ_AHEAD and is_unmeasured and is_far:
            return True  # There are few, and by a guess at the rate they would go one at a time.
        is_backing_off = rank is Priority.BACKGROUND and now < link.backoff.resumes_at
        if is_backing_off or not self._siblings.are_known(now):
            return False
        claims = own + self._siblings.claims(now)
        if waiting.continues and rank is Priority.READ_AHEAD:
            is_costly = link.has_slow_starts and link.slow_start > link.delay
            if is_costly and any(each.priority < rank and each.size for each in own):
                return False  # It had better wait for the connection that is up to speed.
            claims = _less_a_slow_start(claims, link)
        if not _end_in_time([each for each in claims if each.priority < rank], link):
            return False
        # Cells that overlap each measure only their share, but together they show what it carries.
        together = max(link.rate, link.throughput.at(now) + self._siblings.throughput(now))
        is_short = partial(_is_queue_short, link, rank)
        return is_short(claims[: len(own)], link.rate) and is_short(claims, together)

    def _make_way(self, transfer: Transfer, claims: list[Claim], now: float) -> None:
        """Cuts or holds a transfer that is in the way, unless most of it will come regardless."""
        link, response = transfer.link, transfer.response
        if response is None or response.is_paused or link.bandwidth is None:
            return
        if transfer.remaining <= max(
            link.bytes_in_flight + link.piece_bytes // 2, link.piece_bytes
        ):
            return
        is_background = transfer.priority is Priority.BACKGROUND
        # A read-ahead was let in to follow the older ones, whose end it may overlap.
        oldest = inf if is_background else transfer.age(now)
        rivals = (each for each in claims if each.priority < transfer.priority)
        must_yield = sum(each.size for each in rivals if each.age < oldest) > link.piece_bytes
        if is_background:
            must_yield |= link.backoff.is_at_its_least
            transfer.is_held |= must_yield and not transfer.request.can_be_cut
            is_long = transfer.remaining > LONG_SECONDS * link.rate
            # Plain TCP has filled the queue, which must drain before the viewer's next request.
            is_left = transfer.has_lost_its_viewers and link.has_slow_starts
            must_yield |= is_long or is_left or link.configured is not None
        else:
            must_yield &= transfer.has_been_low_for(DEMOTION_SECONDS, now)
        if must_yield and transfer.request.can_be_cut:
            response.cut()
            link.note_called_off(now)


def _less_a_slow_start(claims: list[Claim], link: OriginLink) -> list[Claim]:
    """A range must be up to speed when the one before it ends, unless that has only just begun."""
    lead, begun = int(link.slow_start * link.rate), 1 + 2 * link.delay
    return [
        replace(each, size=max(each.size - lead, 0)) if each.age > begun else each
        for each in claims
    ]


def _end_in_time(urgent: list[Claim], link: OriginLink) -> bool:
    """Whether these will be through before the answer to a request that is sent now begins."""
    if link.bandwidth is None and any(each.size for each in urgent):
        return False  # They will soon show how long they take.
    return _busy_for(urgent, link.rate) <= link.least_delay + TICK_SECONDS


def _is_queue_short(link: OriginLink, rank: Priority, claims: list[Claim], rate: float) -> bool:
    longest = link.usual_delay + link.delay * QUEUE_ROUND_TRIPS + QUEUE_SECONDS
    return _busy_for((each for each in claims if each.priority <= rank), rate) <= longest


def _busy_for(claims: Iterable[Claim], rate: float) -> float:
    """The seconds until the link will have carried all of these."""
    seconds = 0.0
    for claim in sorted(claims, key=attrgetter("ready_in")):
        seconds = max(seconds, claim.ready_in) + claim.size / rate
    return seconds
