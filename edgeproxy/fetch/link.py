"""What a cell has measured of its link to one origin, and the sizes that follow from that."""

from collections import deque
from math import ceil
from statistics import median_low

from edgeproxy.rules.keys import SLICE_BYTES

ASSUMED_BANDWIDTH = 500_000
"""What a link is taken to carry until it has been measured, in bytes a second."""
QUICK_BANDWIDTH, QUICK_ROUND_TRIP = 25_000_000, 0.02
"""A link that beats both keeps nobody waiting for long, whatever the order of its requests."""

SAMPLE_SECONDS, SAMPLE_BYTES = 0.5, 2 << 20
"""A sample of the bandwidth ends when the link has been busy for so long, or with so much."""
SPARSE_SAMPLE_SECONDS, SMALLEST_SAMPLE_BYTES = 1.0, 32 << 10
LONGEST_GAP_SECONDS = 1.0
"""A longer silence amid a body is the origin's, or an outage, and says nothing of the rate."""
KEPT_SAMPLES, KEPT_ROUND_TRIPS = 64, 5

SMALLEST_PIECE_BYTES = 64 << 10
MIN_SLICES_AHEAD, MAX_SLICES_AHEAD = 2, 16


class RateSamples:
    """Recent rates. Each counts by its bytes, so a slow start or a trickle counts for little."""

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
        """From a request to its head, on an open connection and with nothing queued."""
        self.last_arrival = 0.0
        self._rates = RateSamples()
        self._round_trips: deque[float] = deque(maxlen=KEPT_ROUND_TRIPS)
        self._bytes, self._busy, self._sample_began = 0, 0.0, 0.0

    @property
    def rate(self) -> float:
        return self.bandwidth or ASSUMED_BANDWIDTH

    @property
    def delay(self) -> float:
        return self.round_trip or 0.0

    @property
    def is_quick(self) -> bool:
        return self.rate >= QUICK_BANDWIDTH and self.delay <= QUICK_ROUND_TRIP

    @property
    def is_slow(self) -> bool:
        """Whether it is known not to be quick. A link that is unmeasured is neither."""
        return self.bandwidth is not None and not self.is_quick

    @property
    def bytes_in_flight(self) -> int:
        """What is on its way while the link is full, and arrives whatever the cell does."""
        return int(self.rate * self.delay)

    @property
    def piece_bytes(self) -> int:
        """What a fetch that must give way asks for at once: the most that it is in the way."""
        return max(int(self.rate * max(0.1, self.delay / 3)), SMALLEST_PIECE_BYTES)

    @property
    def slices_ahead(self) -> int:
        """How far a reader must look ahead to keep the link full, should it need a connection."""
        needed = ceil(2 * self.bytes_in_flight / SLICE_BYTES) + 1 if self.is_slow else 0
        return min(max(needed, MIN_SLICES_AHEAD), MAX_SLICES_AHEAD)

    def seconds_for(self, size: int) -> float:
        """How long a fetch of this size takes when it has the link to itself."""
        return self.delay + size / self.rate

    def note_round_trip(self, seconds: float, *, was_idle: bool) -> None:
        # Behind the cell's own bytes a request takes longer, which must not raise the estimate.
        if was_idle or self.round_trip is None or seconds < self.round_trip:
            self._round_trips.append(seconds)
            self.round_trip = median_low(self._round_trips)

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
        self.bandwidth = self._rates.value or self._bytes / self._busy

    def adopt(self, bandwidth: float | None, round_trip: float | None) -> None:
        """Takes a sibling's figures, for as long as this cell has none."""
        self.bandwidth = self.bandwidth or bandwidth
        self.round_trip = self.round_trip or round_trip
