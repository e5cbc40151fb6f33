"""What a cell has measured of its link to one origin, and the sizes that follow from that."""

import asyncio
from collections import deque
from math import ceil, log2
from statistics import median_low
from time import perf_counter

from edgeproxy.fetch.backoff import Backoff
from edgeproxy.fetch.silence import Silence
from edgeproxy.fetch.throughput import Throughput
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.rules.media import is_manifest, is_media
from edgeproxy.rules.ranges import MAX_RUN_SLICES

ASSUMED_BANDWIDTH = 500_000
"""What a link is taken to carry until it has been measured, in bytes a second."""
QUICK_BANDWIDTH, QUICK_ROUND_TRIP = 25_000_000, 0.02
"""A link that beats both keeps nobody waiting for long, whatever the order of its requests."""

SAMPLE_SECONDS, SAMPLE_BYTES = 0.5, 2 << 20
"""A sample of the bandwidth ends when the link has been busy for so long, or with so much."""
SPARSE_SAMPLE_SECONDS, SMALLEST_SAMPLE_BYTES = 1.0, 32 << 10
LONGEST_GAP_SECONDS = 1.0
"""A longer silence amid a body is the origin's, or an outage, and says nothing of the rate."""
KEPT_SAMPLES, KEPT_ROUND_TRIPS = 64, 8
LONGEST_ROUND_TRIP = 2.0
"""Whatever takes longer is the origin's doing."""
FAR_ROUND_TRIP = 0.05
"""From here on a new connection costs a viewer enough to keep one ready."""
INITIAL_WINDOW_BYTES = 14_600
"""What TCP sends in its first round trip (RFC 6928), and doubles in each further one."""
SHARED_SECONDS, LATELY_SECONDS = 0.5, 30
SIZE_SMOOTHING, THROUGHPUT_SECONDS = 0.25, 1.0

SMALLEST_PIECE_BYTES = 32 << 10
SMALLEST_SKIP_BYTES = 16 << 10
SHORTEST_RUN_BYTES, SHORTEST_RUN_SECONDS = 3 * SLICE_BYTES // 4, 0.125
MIN_SLICES_AHEAD, MAX_SLICES_AHEAD = 2, 16


class RateSamples:
    """The median of recent rates. Each counts by its bytes, so a trickle counts for little."""

    def __init__(self) -> None:
        self.value: float | None = None
        self._samples: deque[tuple[float, int]] = deque(maxlen=KEPT_SAMPLES)

    def add(self, size: int, seconds: float) -> None:
        self._samples.append((size / seconds, size))
        to_pass = sum(size for _, size in self._samples) / 2
        for rate, weight in sorted(self._samples, reverse=True):
            self.value, to_pass = rate, to_pass - weight
            if to_pass <= 0:
                return


class OriginLink:
    """Measures by the times at which bytes arrive, which a proxy on the way does not falsify."""

    def __init__(self, configured: int | None = None) -> None:
        self.configured = configured
        self.bandwidth: float | None = configured
        """Bytes a second while the link is busy. None until it is known."""
        self.round_trip: float | None = None
        """From a request to its head at best, on an open connection and with nothing queued."""
        self.usual_delay = 0.0
        """The same as a rule, for an origin that is not always equally quick."""
        self.has_slow_starts = False
        """Whether senders are seen to gain speed, which a proxy on the way would hide."""
        self._has_reused = False
        self._measured = self._measured_at = self._siblings_rate = self._siblings_at = 0.0
        self.backoff, self.silence = Backoff(), Silence()
        self.under_way = 0
        self.probed_at = 0.0
        """When a request was last sent that is measured from its beginning."""
        self.throughput, self._shared_at = Throughput(THROUGHPUT_SECONDS), 0.0
        self.clear_at = 0.0
        """When a queue that was filled by a fetch now called off will have room again."""
        self._usual_sizes: dict[bool, float] = {}
        self._rates = RateSamples()
        self._round_trips: deque[float] = deque(maxlen=KEPT_ROUND_TRIPS)
        self._bytes, self._busy, self._sample_began = 0, 0.0, 0.0

    @property
    def rate(self) -> float:
        return self.bandwidth or ASSUMED_BANDWIDTH

    @property
    def delay(self) -> float:
        return min(self.round_trip or 0.0, LONGEST_ROUND_TRIP)

    @property
    def is_quick(self) -> bool:
        is_near = (self.round_trip or 0) <= QUICK_ROUND_TRIP
        return is_near and (self.bandwidth or ASSUMED_BANDWIDTH) >= QUICK_BANDWIDTH

    @property
    def is_slow(self) -> bool:
        """Whether it is known not to be quick. A link that is unmeasured is neither."""
        return (
            self.delay > QUICK_ROUND_TRIP or (self.bandwidth or QUICK_BANDWIDTH) < QUICK_BANDWIDTH
        )

    @property
    def bytes_in_flight(self) -> int:
        """What is on its way while the link is full, and arrives whatever the cell does."""
        return int(self.rate * self.delay)

    @property
    def piece_bytes(self) -> int:
        """What a fetch that must give way asks for at once: the most that it is in the way."""
        return max(int(self.rate * max(0.1, self.delay / 3)), SMALLEST_PIECE_BYTES)

    @property
    def least_delay(self) -> float:
        """What a request is sure to take. A proxy may have counted its own handshakes in."""
        return self.delay if self._has_reused else self.delay / 2

    @property
    def slow_start(self) -> float:
        """The time that a new connection loses before it fills the link."""
        return self.delay * max(log2(max(self.bytes_in_flight / INITIAL_WINDOW_BYTES, 1)) - 2, 0)

    @property
    def slices_ahead(self) -> int:
        """How far a reader must look ahead to keep the link full, should it need a connection."""
        seconds = 2 * self.delay + self.slow_start * self.has_slow_starts
        lead = self.rate * seconds if self.is_slow else 0
        return min(max(ceil(lead / SLICE_BYTES) + 1, MIN_SLICES_AHEAD), MAX_SLICES_AHEAD)

    @property
    def brief_wait(self) -> float:
        """The time within which an origin that is there should answer on a new connection."""
        return 0.5 + 4 * self.delay

    def piece_of(self, size: int) -> int:
        """How much of so many bytes to ask for next, leaving no scrap."""
        return size // ceil(size / self.piece_bytes)

    def shortest_run(self, offset: int = 0) -> int | None:
        """How many slices to ask for at once, at the least, for a read from within the first.

        None unless the link has been measured, and is slow.
        """
        if self.bandwidth is None or self.is_quick:
            return None
        # Each range may have a connection of its own, whose slow start must be worth while.
        size = max(
            self.rate * (SHORTEST_RUN_SECONDS + 2 * self.delay + 8 * self.slow_start),
            SHORTEST_RUN_BYTES,
        )
        return min(ceil((offset + size) / SLICE_BYTES), MAX_RUN_SLICES)

    def is_worth_skipping(self, size: int) -> bool:
        """Whether so many bytes take long enough that a viewer should not wait for them."""
        slight = self.rate * (0.01 + 0.03 * self.delay)
        return not self.is_quick and size > max(slight, SMALLEST_SKIP_BYTES)

    def is_far_off(self, distance: int) -> bool:
        """Whether a new request would bring a byte sooner than a fetch that is so far before it."""
        is_known = self.is_slow and self.bandwidth is not None
        return is_known and distance > self.rate * (self.delay + 0.05)

    def is_shared(self, now: float) -> bool:
        """Whether siblings are known to be using it."""
        return now - self._shared_at < SHARED_SECONDS

    def is_away(self, now: float) -> bool:
        return self.silence.is_suspect(now, self.delay)

    def usual_size(self, resource: bytes) -> int:
        """A guess at a response's size. Before any is known, it is taken to fill the link."""
        if is_manifest(resource, None):
            return 0
        return int(
            self._usual_sizes.get(
                is_media(resource, None), 2 * self.bytes_in_flight + self.piece_bytes
            )
        )

    def seconds_for(self, size: int) -> float:
        """How long a fetch of this size takes when it has the link to itself."""
        return self.delay + size / self.rate

    def note_round_trip(self, seconds: float, *, was_open: bool, was_idle: bool) -> None:
        # Behind the cell's own bytes a request takes longer, which must not raise the estimate.
        if was_idle or not self._round_trips or seconds < self.usual_delay:
            self._round_trips.append(seconds)
            self.round_trip = min(self._round_trips)
            self.usual_delay = min(median_low(self._round_trips), LONGEST_ROUND_TRIP)
            self._has_reused |= was_open

    def note_called_off(self, now: float) -> None:
        """A first window that met the full queue would be dropped, and TCP then stay slow."""
        if self.has_slow_starts:
            self.clear_at = now + min(2 * INITIAL_WINDOW_BYTES / self.rate, self.delay / 4)

    async def until_clear(self) -> None:
        if (seconds := self.clear_at - perf_counter()) > 0:
            await asyncio.sleep(seconds)

    def note_asking(self, resource: bytes, expected: int | None, now: float) -> None:
        """Notes a request of a lower class."""
        size = self.usual_size(resource) if expected is None else expected
        # One that is much longer is cut when it must make way.
        seconds = min(size, self.bytes_in_flight + 2 * self.piece_bytes) / self.rate
        self.backoff.spend(seconds, now, is_capped=self.configured is not None)

    def note_size(self, resource: bytes, size: int) -> None:
        if not is_manifest(resource, None):
            size = min(size, int(self.rate * (self.delay + 1)))  # Any more makes no difference.
            usual = self._usual_sizes.get(kind := is_media(resource, None), size)
            # It falls only slowly, or sound would make the pictures' segments seem small.
            self._usual_sizes[kind] = max(usual + SIZE_SMOOTHING * (size - usual), size)

    def note_pace(self, size: int, seconds: float, now: float) -> None:
        """Notes how long bytes of a lower class have taken, which betrays other traffic."""
        if not self.is_slow or self.bandwidth is None or seconds > LONGEST_GAP_SECONDS:
            return
        needed = size / self.rate
        # Where TCP's own ups and downs show, only the delay before a head is evidence.
        is_explained = self.is_shared(now) or (size > 0 and self.has_slow_starts)
        self.backoff.note(needed, needed if is_explained else seconds, now)

    def note_bytes(self, size: int, seconds: float, now: float) -> None:
        """Notes that these bytes had the link for so long."""
        if seconds > LONGEST_GAP_SECONDS or self.configured:
            return
        if not self._bytes:
            self._sample_began = now
        self._bytes += size
        self._busy += seconds
        is_enough = self._bytes >= SMALLEST_SAMPLE_BYTES
        is_full = self._busy >= SAMPLE_SECONDS or self._bytes >= SAMPLE_BYTES
        if not (self._busy and (is_enough or is_full)):
            return
        if is_full or now - self._sample_began >= SPARSE_SAMPLE_SECONDS:
            self._rates.add(self._bytes, self._busy)
            self._bytes, self._busy = 0, 0.0
        self._measured, self._measured_at = (
            max(self._rates.value or self._bytes / self._busy, 1),
            now,
        )
        self._settle_bandwidth(now)

    def lately_measured(self, now: float) -> float:
        return self._measured if now - self._measured_at < LATELY_SECONDS else 0

    def note_siblings(self, fastest: float, now: float, *, are_using_it: bool) -> None:
        self._siblings_rate, self._siblings_at = fastest, now
        self._shared_at = now if are_using_it else self._shared_at
        self._settle_bandwidth(now)

    def adopt(self, bandwidth: float | None, round_trip: float | None) -> None:
        """Takes a sibling's figures, for as long as this cell has none."""
        if not (self.configured or self._measured):
            self.bandwidth = bandwidth or self.bandwidth
        if not self._round_trips:
            self.round_trip = round_trip or self.round_trip
            self.usual_delay = self.delay

    def _settle_bandwidth(self, now: float) -> None:
        """A cell that has only ever had a share of the link has measured too little."""
        theirs = self._siblings_rate if now - self._siblings_at < LATELY_SECONDS else 0
        self.bandwidth = self.configured or max(self._measured, theirs) or self.bandwidth
