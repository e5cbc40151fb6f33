"""What a cell remembers of each item's requests, and the forecasts that learn from them."""

import struct
from collections import deque

from msgspec import Struct

from edgeproxy.plugin import Segment
from edgeproxy_policies.adaptive.forecast import (
    FIRST_GUESS,
    ONE_REQUEST,
    Five,
    Forecast,
    after_silence,
    burst_rate,
    faded,
    long_run_rates,
)

AWAY_GUESS = 0.5
HOT_COUNT = 16
"""The count at which an item is hot: it trains no forecast, and is entered in batches."""
MAX_BATCH = 256
CALM_BATCH = 64
"""The batch size while no newcomer asks for room, when every item is treated as hot."""
SAMPLE_SHRINKS_EVERY, SPARSEST_SAMPLE = 1000, 4
"""The training sample: at first every item, thinner after each so many, down to 1 in so many."""
LEAST_SCAN, SCAN_TIMES_USUAL, RUNS_REMEMBERED = 4, 4, 32
"""A scan is a run of new items longer than the least, plus so many times the usual run."""
MAX_SPARED = 8
"""The most items that are passed over in one search for a history to forget."""

_COUNTS = struct.Struct("5f")  # A quarter of a tuple's memory.
_pack, _unpack = _COUNTS.pack, _COUNTS.unpack
_ONE_REQUEST = _pack(*ONE_REQUEST)


class ItemHistory(Struct, eq=False, gc=False):
    """One item's request history. Each held item has one, so it is small and hidden from the GC."""

    key: int
    time: int
    at_home: bool
    forecast: Forecast
    counts: bytes = _ONE_REQUEST
    unentered: int = 0
    batch: int = 0
    teaches: bool = False
    is_news: bool = False
    """Whether it was asked for since it was last valued, or last passed over for forgetting."""
    size: int = 0
    level: int = 0
    slot: int = 0
    """The time slot in which its worth is next reviewed, or 0 if it is not held."""
    before: "ItemHistory | None" = None  # Its neighbours in its priority bucket.
    after: "ItemHistory | None" = None
    segment: Segment | None = None

    @property
    def is_first_request(self) -> bool:
        return self.counts is _ONE_REQUEST

    def rates(self, now: int) -> Five:
        elapsed = now - self.time
        if self.unentered:
            counts = faded(_unpack(self.counts), elapsed, self.unentered)
            self.counts, self.time, self.unentered = _pack(*counts), now, 0
            return self.forecast.rates(counts)
        if elapsed:
            return after_silence(self.forecast.rates(faded(_unpack(self.counts), elapsed)), elapsed)
        if self.counts is _ONE_REQUEST:
            return self.forecast.newcomers_rates
        return self.forecast.rates(_unpack(self.counts))

    def long_run_rates(self, now: int) -> Five:
        return long_run_rates(faded(_unpack(self.counts), now - self.time, self.unentered), now)

    def burst_rate(self) -> float:
        """The rate that a burst of requests shows, as of the item's last request."""
        return 0.0 if self.counts is _ONE_REQUEST else burst_rate(_unpack(self.counts))


class RequestHistory:
    def __init__(self, limit: int, guess: Five = FIRST_GUESS) -> None:
        self.limit = limit
        """The most histories to keep. Must be well above the items held, whose histories stay."""
        self.by_key: dict[int, ItemHistory] = {}
        self.forecasts = [
            (Forecast(scale, guess), Forecast(scale, guess)) for scale in (AWAY_GUESS, 1)
        ]
        """Two forecasts for each `at_home`: for items asked for once, and for the others."""
        self._queue: deque[ItemHistory] = deque()
        self._begun = [0, 0]
        self._run = 0
        """The number of new items at home since any item was last asked for a second time."""
        self._usual_run = 0.0

    @property
    def in_a_scan(self) -> bool:
        """Whether new items have stopped coming back, which the forecasts may not know yet."""
        return self._run > LEAST_SCAN + SCAN_TIMES_USUAL * self._usual_run

    def begin(
        self, key: int, now: int, at_home: bool, *, may_teach: bool = True, is_segment: bool = False
    ) -> ItemHistory:
        """Begin an item's history with its first request."""
        if len(self._queue) >= self.limit:
            self._forget()
        item = self.by_key[key] = ItemHistory(key, now, at_home, self.forecasts[at_home][0])
        self._queue.append(item)
        if is_segment:
            return item
        self._run += at_home
        if may_teach:
            begun = self._begun[at_home] = self._begun[at_home] + 1
            one_in = begun // SAMPLE_SHRINKS_EVERY + 1
            if not begun % (one_in if one_in < SPARSEST_SAMPLE else SPARSEST_SAMPLE):
                item.teaches = True
                item.forecast.requests += 1
        return item

    def detached(self, key: int, now: int) -> ItemHistory:
        """Begin a history that trains the forecasts, and that the caller keeps and forgets."""
        forecast = self.forecasts[True][0]
        forecast.requests += 1
        return ItemHistory(key, now, True, forecast, teaches=True)

    def share_key(self, item: ItemHistory, key: int) -> None:
        """Use the int object that the cell keeps as the key, so that an equal one can be freed."""
        if item.key is not key:
            del self.by_key[key]
            self.by_key[key], item.key = item, key

    def enter(self, item: ItemHistory, now: int, at_home: bool, *, is_calm: bool = False) -> None:
        """Record a further request in an item's counts, and train its forecast on it."""
        if self._run and item.counts is _ONE_REQUEST:
            # A scan's own length must not pass for usual.
            run = min(self._run, LEAST_SCAN + SCAN_TIMES_USUAL * self._usual_run)
            self._usual_run += (run - self._usual_run) / RUNS_REMEMBERED
            self._run = 0
        a, b, c, d, e = counts = faded(_unpack(item.counts), now - item.time, item.unentered)
        item.batch = 0 if e < HOT_COUNT else min(int(e) >> 3, MAX_BATCH)
        if is_calm and item.batch < CALM_BATCH:
            item.batch = CALM_BATCH
        forecast = self.forecasts[at_home][1]
        if item.teaches:
            item.teaches = not item.batch
            item.forecast.credit(counts)
            if item.forecast is not forecast or item.batch:
                item.forecast.lose(counts)
                if item.teaches:
                    forecast.gain(counts)
            forecast.requests += item.teaches
        item.counts = _pack(a + 1.0, b + 1.0, c + 1.0, d + 1.0, e + 1.0)
        item.forecast, item.time, item.unentered, item.at_home = forecast, now, 0, at_home
        item.is_news = True

    def begin_from_count(self, key: int, since: int, now: int, requests: int) -> ItemHistory:
        """Begin the history of an item whose home is elsewhere, from its ghost count."""
        if requests == 1:
            return self.begin(key, now, False)
        item = self.begin(key, since, False, may_teach=False)
        item.unentered = requests - 2
        self.enter(item, now, False)
        if not item.batch:
            item.teaches = True
            item.forecast.gain(_unpack(item.counts))
        return item

    def _forget(self) -> None:
        """Forget the oldest history. One that is held or was asked for again goes to the back."""
        queue = self._queue
        for _ in range(min(MAX_SPARED, len(queue))):
            item = queue.popleft()
            if item.slot:
                queue.append(item)
            elif item.is_news:
                item.is_news = False
                queue.append(item)
            else:
                del self.by_key[item.key]
                if len(queue) < self.limit:
                    return
