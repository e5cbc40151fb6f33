"""Running totals. Plain integers, read when scraped, cost a hit far less than metric objects."""

from bisect import bisect_left

from edgeproxy.observe.outcome import Outcome

# fmt: off
DELAY_BUCKETS = (
    0.000025, 0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05,
    0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0,
)
# fmt: on
_QUICKEST = DELAY_BUCKETS[0]
_SMOOTHING = 0.05


class OutcomeStats:
    __slots__ = ("buckets", "bytes", "delay_sum")

    def __init__(self) -> None:
        self.bytes = 0
        self.delay_sum = 0.0
        self.buckets = [0] * (len(DELAY_BUCKETS) + 1)

    def count(self, first_byte_delay: float, body_bytes: int = 0) -> None:
        self.bytes += body_bytes
        self.delay_sum += first_byte_delay
        is_quickest = first_byte_delay <= _QUICKEST
        self.buckets[0 if is_quickest else bisect_left(DELAY_BUCKETS, first_byte_delay)] += 1

    @property
    def requests(self) -> int:
        return sum(self.buckets)


class RecentMean:
    def __init__(self) -> None:
        self.value: float | None = None
        self._samples = 0

    def add(self, sample: float) -> None:
        self._samples += 1
        weight = max(1 / self._samples, _SMOOTHING)
        self.value = (1 - weight) * (self.value or 0) + weight * sample


class Stats:
    def __init__(self) -> None:
        self.outcomes = {outcome: OutcomeStats() for outcome in Outcome}
        self.loop_lag = OutcomeStats()
        self.cut_responses = 0
        self.origin_requests = 0
        self.origin_bytes = 0
        self.backhaul_bytes = dict.fromkeys(("viewer", "read_ahead", "background"), 0)
        """What has arrived from origins, by the class that its request was in at the time."""
        self.backhaul_wait = OutcomeStats()
        """For each origin request that viewers waited for, how long they did."""
        self.read_ahead_bytes = dict.fromkeys(("fetched", "used", "wasted"), 0)
        """Segments that this cell took from the origin before any viewer asked, and their fate."""
        self.origin_failures = 0
        self.origin_retries = 0
        self.origin_delay = RecentMean()
        self.origin_seconds_a_byte = RecentMean()
        self.sibling_delay = RecentMean()
        self.sibling_fetches = dict.fromkeys(("served", "lacking", "failed"), 0)
        self.bytes_to_siblings = 0
        self.rejected_messages = dict.fromkeys(("unauthenticated", "replayed", "malformed"), 0)
        self.control_bytes = dict.fromkeys(("probe", "report", "plan", "purge", "other"), 0)
        self.round_seconds: float | None = None
        self.evictions = 0
        self.store_errors = dict.fromkeys(("read", "write", "damaged"), 0)
        self.disk_trouble: dict[str, bool] = {}
        self.plan_failures = dict.fromkeys(("raised", "timeout", "invalid", "crashed"), 0)
        self.keeper_failures = 0
        self.moved_bytes = dict.fromkeys(("sibling", "origin"), 0)
        self.purges = dict.fromkeys(("hard", "soft"), 0)
        self.prefetched_bytes = 0
        self.reloads = dict.fromkeys(("applied", "rejected"), 0)
        self.unlogged_requests = 0

    def count_read_ahead(self, size: int, fate: str) -> None:
        """For bytes whose fate is known as soon as they are fetched."""
        self.read_ahead_bytes["fetched"] += size
        self.read_ahead_bytes[fate] += size

    @property
    def requests(self) -> int:
        return sum(each.requests for each in self.outcomes.values())
