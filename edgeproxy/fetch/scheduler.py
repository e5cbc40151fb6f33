"""Who goes first on the backhaul: viewers at once, and the others where the link has room.

Nothing can stop bytes that have been asked for, short of closing their connection. So a request
of a lower class is sent only when the link will be free by the time that its answer comes.
"""

import asyncio
from collections.abc import Callable, Iterable
from math import inf
from operator import attrgetter
from time import perf_counter

from msgspec import Struct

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
LONG_SECONDS = 10
"""A fetch in the background that needs the link for longer goes on in pieces."""


class _Waiting(Struct, eq=False):
    link: OriginLink
    priority: Callable[[], Priority]
    since: float
    admitted: asyncio.Future[None]


class Scheduler:
    def __init__(self, siblings: SiblingClaims) -> None:
        self.transfers: set[Transfer] = set()
        self._siblings, self._loop = siblings, asyncio.get_running_loop()
        self._waiting: list[_Waiting] = []
        self._timer: asyncio.TimerHandle | None = None
        self._overdue_at = 0.0

    def add(self, transfer: Transfer) -> None:
        self.transfers.add(transfer)
        transfer.link.under_way += 1
        self._keep_ticking(TICK_SECONDS)

    def remove(self, transfer: Transfer, *, failed: bool = False) -> None:
        if transfer in self.transfers:
            self.transfers.remove(transfer)
            transfer.link.under_way -= 1
            transfer.end(failed=failed)
            if self._waiting and self._timer is not None:
                self._timer.cancel()
                self._timer = self._loop.call_later(0, self._tick)

    async def wait_for_turn(self, link: OriginLink, priority: Callable[[], Priority]) -> None:
        """Returns when a request of this class may be sent, which must then follow at once."""
        if not link.is_slow or (now_in := priority()) is Priority.VIEWER:
            return
        now = perf_counter()
        if not self._waiting and self._has_room(link, now_in, self.claims(now), now):
            return
        waiting = _Waiting(link, priority, now, self._loop.create_future())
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

    def _tick(self) -> None:
        self._timer, now = None, perf_counter()
        for transfer in self.transfers:
            transfer.review(now)
        low = [each for each in self.transfers if each.priority and each.link.is_slow]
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
            firsts = {(rank, each.link): each for rank, each in reversed(ranked)}
            for (rank, link), each in sorted(firsts.items(), key=lambda pair: pair[0][0]):
                if self._has_room(link, rank, claims, now) or self._is_overdue(each, now):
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

    def _has_room(self, link: OriginLink, rank: Priority, own: list[Claim], now: float) -> bool:
        if now < link.backoff.resumes_at or not self._siblings.are_known(now):
            return False
        claims = own + self._siblings.claims(now)
        urgent = (each for each in claims if each.priority < rank)
        if _busy_for(urgent, link.rate) > link.delay + TICK_SECONDS:
            return False
        rivals = (each for each in claims if each.priority <= rank)
        return _busy_for(rivals, link.rate) <= link.delay * (1 + QUEUE_ROUND_TRIPS) + QUEUE_SECONDS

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
        urgent = sum(each.size for each in rivals if each.age < oldest)
        must_yield = urgent > link.piece_bytes or (is_background and link.backoff.share < 1)
        if not transfer.request.can_be_cut:
            transfer.is_held |= is_background and must_yield
        elif is_background:
            if must_yield or link.configured or transfer.remaining > LONG_SECONDS * link.rate:
                response.cut()
        elif must_yield and transfer.has_been_low_for(DEMOTION_SECONDS, now):
            response.cut()


def _busy_for(claims: Iterable[Claim], rate: float) -> float:
    """The seconds until the link will have carried all of these."""
    seconds = 0.0
    for claim in sorted(claims, key=attrgetter("ready_in")):
        seconds = max(seconds, claim.ready_in) + claim.size / rate
    return seconds
