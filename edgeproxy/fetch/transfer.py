"""One origin request while it has a share of the link, and what it still needs of it."""

from collections.abc import Callable
from math import inf
from time import perf_counter

from msgspec import Struct

from edgeproxy.fetch.link import INITIAL_WINDOW_BYTES, QUICK_BANDWIDTH, OriginLink
from edgeproxy.fetch.throughput import Throughput
from edgeproxy.fetch.waiting import Priority
from edgeproxy.observe.stats import Stats
from edgeproxy.routing.route import Destination
from edgeproxy.rules.fields import Pair
from edgeproxy.upstream.connection import UploadBody
from edgeproxy.upstream.parsing import InterimHandler
from edgeproxy.upstream.pool import Response, SentRequest

RECENT_SECONDS = 0.5
HEADROOM = 2.5
"""A transfer that is slow of its own accord claims so many times what it has lately taken."""
SHORTEST_PAUSE_SECONDS, SLOW_START_ROUND_TRIPS = 0.03, 10
_CLASS_NAMES = tuple(each.name.lower() for each in Priority)


class OriginRequest(Struct):
    to: Destination
    method: bytes
    fields: list[Pair]
    priority: Callable[[], Priority]
    """Gives its class just now, which changes as viewers join and leave."""
    on_interim: InterimHandler | None = None
    body: UploadBody = b""
    length: int | None = None
    upgrade: bytes | None = None
    is_amid_body: bool = False
    """Whether a response that has begun needs it, so that a refusal is worth waiting out."""
    continues: bool = False
    """Whether it is for the next range of a viewer's response."""
    expected: int | None = None
    """The likely size of the response's body, where the request tells."""
    can_be_cut: bool = False
    """Whether its reader will ask for the rest by range, if it has to make way."""
    sent: SentRequest | None = None
    """The same request, if it has had a head start."""

    @property
    def only_reads(self) -> bool:
        return self.method in (b"GET", b"HEAD") and self.body == b"" and self.upgrade is None


class Claim(Struct, frozen=True, array_like=True):
    """Bytes that will want the link. Siblings tell each other theirs."""

    ready_in: float
    """The seconds until the first of them can arrive."""
    size: int
    priority: Priority
    age: float


class Transfer:
    """Its connection tells it of each step, as `Progress`."""

    sent_at: float | None = None
    head_at: float | None = None
    response: Response | None = None
    is_held = False
    """Whether it should not be read for now, as it has to make way and cannot be cut."""
    _length: int | None = None
    _arrived = 0
    _waited = _demoted_at = _paused_at = _last_gap = 0.0
    _is_clean = _is_reused = _was_open = False

    def __init__(self, request: OriginRequest, link: OriginLink, stats: Stats) -> None:
        self.request, self.link, self._stats = request, link, stats
        self.priority, self._recent = request.priority(), Throughput(RECENT_SECONDS)
        self._began = self._reviewed_at = perf_counter()
        link.silence.note_asking(self._began)
        if request.sent is not None:
            self.sent_at = self._reviewed_at = request.sent.at

    @property
    def remaining(self) -> float:
        """The bytes that have yet to arrive."""
        return inf if self._length is None else self._length - self._arrived

    def note_sent(self, *, was_open: bool, is_reused: bool) -> None:
        self.sent_at = now = perf_counter()
        self._was_open, self._is_reused = was_open, is_reused
        self._is_clean = is_reused and self.link.under_way == 1 and not self.link.is_shared(now)

    def note_head(self, length: int | None) -> None:
        link, now = self.link, perf_counter()
        assert self.sent_at is not None
        # A proxy on the way may accept a connection long before it has one of its own.
        if self.priority is not Priority.VIEWER and self._is_reused:
            link.note_pace(
                0,
                max(now - max(self.sent_at + link.usual_delay, link.throughput.last_arrival), 0),
                now,
            )
        if self.request.only_reads:
            link.note_round_trip(
                now - self.sent_at, was_open=self._was_open, was_idle=self._is_clean
            )
        self._length = length
        self.head_at = now
        self._recent.add(0, now)
        link.throughput.add(0, now)
        link.silence.note_answer()
        if length is not None and self.request.expected is None and not link.is_quick:
            link.note_size(self.request.to.resource, length)

    def note_bytes(self, size: int, is_timely: bool) -> None:
        link, now = self.link, perf_counter()
        gap, own_gap = now - link.throughput.last_arrival, now - self._recent.last_arrival
        is_pause = own_gap > SHORTEST_PAUSE_SECONDS and self._ends_pause(size, own_gap, now)
        self._last_gap = own_gap
        if is_pause:
            self._paused_at, link.has_slow_starts = now, True
        elif is_timely:
            link.note_bytes(size, gap, now)
            if self.priority is not Priority.VIEWER:
                link.note_pace(size, gap, now)
        elif link.bandwidth is None:
            # On a quick link, all may come with the head. It carries at least what it has brought.
            least = max(size / self.age(now), link.throughput.at(now))
            link.adopt(least if least > QUICK_BANDWIDTH else None, None)
        self._arrived += size
        self._recent.add(size, now)
        link.throughput.add(size, now)
        link.silence.end()
        self._stats.backhaul_bytes[_CLASS_NAMES[self.priority]] += size

    def review(self, now: float) -> None:
        """Asks for its class again."""
        self._count_wait(now)
        was, self.priority = self.priority, self.request.priority()
        if was is Priority.VIEWER:
            self._demoted_at = now

    def age(self, now: float) -> float:
        return now - self._began

    @property
    def has_lost_its_viewers(self) -> bool:
        return self.priority is Priority.BACKGROUND and self._demoted_at > 0

    def has_been_low_for(self, seconds: float, now: float) -> bool:
        return self.priority is not Priority.VIEWER and now - self._demoted_at >= seconds

    def claim(self, now: float) -> Claim | None:
        link, request = self.link, self.request
        # Enough for TCP to gain speed. What is silent or slow after that is not short of room.
        grace = 1 + 4 * link.delay
        if self.head_at is None:
            if self.age(now) > grace:
                return None
            usual = link.usual_size(request.to.resource) if request.expected is None else 0
            ready_in = max((self.sent_at or self._began) + link.delay - now, 0)
            return Claim(ready_in, request.expected or usual, self.priority, self.age(now))
        if not self.remaining or self._is_unread:
            return None
        most = HEADROOM * self._recent.at(now) * (link.delay + RECENT_SECONDS / 2)
        size = most = min(self.remaining, most)
        if now - self.head_at < grace:
            usual = link.usual_size(request.to.resource)
            size = max(size, usual) if self._length is None else self.remaining
        if self._is_gaining_speed(now):
            if self.priority is Priority.VIEWER:  # A queue would end the gain too soon.
                size = max(size, link.bytes_in_flight + link.piece_bytes // 2)
            elif link.slow_start > link.delay:  # Others of its class may fill the gaps.
                size = most / HEADROOM
        return Claim(0, int(size), self.priority, self.age(now))

    def end(self, *, failed: bool) -> None:
        now = perf_counter()
        if self.head_at is None:
            self.link.silence.note_no_answer(now, failed=failed)
        self._count_wait(now)
        if self._waited and self.request.upgrade is None:
            self._stats.backhaul_wait.count(self._waited)
        del self.request  # It leads back to the fetch, whose slices a cycle would keep.

    @property
    def _is_unread(self) -> bool:
        return self.is_held or (self.response is not None and self.response.is_paused)

    def _ends_pause(self, size: int, gap: float, now: float) -> bool:
        """Whether the sender has waited for its window, as it does during a slow start."""
        link, delay = self.link, self.link.delay
        is_early = now - (self.head_at or 0) < SLOW_START_ROUND_TRIPS * delay
        is_long = gap > max(delay / 4, 4 * self._last_gap)
        most = INITIAL_WINDOW_BYTES if link.bandwidth is None else link.rate * gap / 4
        return is_early and is_long and size < most

    def _is_gaining_speed(self, now: float) -> bool:
        link = self.link
        if (
            not link.has_slow_starts
            or now - (self.head_at or 0) > SLOW_START_ROUND_TRIPS * link.delay
        ):
            return False
        return (
            now - self._recent.last_arrival > link.delay / 4 or now - self._paused_at < link.delay
        )

    def _count_wait(self, now: float) -> None:
        if self.priority is Priority.VIEWER and not self._is_unread:
            until = now if self.remaining else self._recent.last_arrival
            self._waited += max(until - self._reviewed_at, 0)
        self._reviewed_at = now
