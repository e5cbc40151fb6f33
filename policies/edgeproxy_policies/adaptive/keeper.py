"""The `adaptive` keeper: admits a copy only in place of cheaper ones, and evicts the cheapest.

It hears nothing from other keepers. A home sees the requests that its copy answers, and any other
cell those that its own would, so each can value a plain object with no message.

Four rules cover what the forecast cannot learn in time. A burst of requests admits an item at its
home, even to a cell full of favourites. A scan displaces no item at its home that has been asked
for again. A favourite that misses several expected requests loses its worth quickly. And where one
item can take much of the cell, bulky items go by plain frequency.
"""

from heapq import heappop, heappush
from itertools import islice
from math import floor, inf, log2

from edgeproxy.plugin import Segment, Site
from edgeproxy_policies.adaptive.buckets import LEVELS_AN_OCTAVE, PriorityBuckets
from edgeproxy_policies.adaptive.forecast import time_to_lose
from edgeproxy_policies.adaptive.ghost_counts import GhostCounts
from edgeproxy_policies.adaptive.history import ItemHistory, RequestHistory
from edgeproxy_policies.adaptive.restored import RestoredItems
from edgeproxy_policies.adaptive.valuation import Objective, Savings
from edgeproxy_policies.adaptive.video import VideoForecast

FIT_EVERY = 256
LEAST_MEMORY, MEMORY_AN_ITEM = 5000, 20
"""How long the forecasts remember, in requests: the least, and the amount for each held item."""
EXPLORE_ONE_IN = 17
"""One in so many new items from other homes gets a history anyway, to train the forecasts."""
MAX_VICTIMS_IN_A_SCAN = 16
LUMPY_SHARE, BULKY_TIMES_USUAL = 1 / 16, 4
"""Once one item takes this share of a cell, those so many times the usual size go by frequency."""
MAX_REVIEWS = 64
"""The most reviews in one step, so that no request waits for a walk through the whole cell."""
REVIEW_SLOT_BITS = 4
LEAST_FALL, MOST_FALL = 3, 12
"""How far a held item's worth may fall between two reviews, in levels."""
PATIENCE = 1 / 16
"""The longest wait for a review, as a part of what the forecasts remember, as they change too."""
LEAST_PATIENCE_AN_ITEM = 2
"""The floor of that wait for each held item, so those reviews come to less than one a request."""
CALM_AFTER = 256
"""The requests without a newcomer after which reviews pause, since worth then decides nothing."""

_SHARE_LOST = [1 - 0.5 ** (fall / LEVELS_AN_OCTAVE) for fall in range(MOST_FALL + 1)]


class AdaptiveKeeper:
    """Keeps each held item in the priority bucket for its worth at its last review (valuation).

    Its worth falls with time, so reviews are booked. It rises with a request, and that is
    looked into only when the item is next to be evicted.
    """

    def __init__(self, site: Site, objective: Objective) -> None:
        self._site, self._objective = site, objective
        self._now = 0
        self._next_maintenance = 1 << REVIEW_SLOT_BITS
        self._history = RequestHistory(site.history_items)
        self._history_of = self._history.by_key.get
        self._ghosts = GhostCounts(site.history_items)
        self._restored = RestoredItems()
        self._video = VideoForecast(site.history_items)
        self._buckets = PriorityBuckets()
        self._reviews: dict[int, list[ItemHistory]] = {}
        """The items to review, by slot. An entry is void unless its item still names that slot."""
        self._slots: list[int] = []  # A heap of the slots in `_reviews`.
        self._calm_from = CALM_AFTER
        self._queued = self._largest = 0
        self._has_been_full = False
        self._requests_at_home = self._from_siblings = 0.0
        self._cutoff = -(10**6)  # The level of recent evictions.
        self._fit()

    def touch(self, key: int, at_home: bool, from_sibling: bool, /) -> None:
        self._now = now = self._now + 1
        if now >= self._next_maintenance:
            self._do_maintenance()
        item = self._history_of(key)
        if item is not None:
            if item.unentered < item.batch:
                item.unentered += 1
                item.is_news = True
            else:
                self._history.enter(item, now, at_home, is_calm=now > self._calm_from)
        elif key in self._restored.sizes:
            self._history.begin(key, now, at_home)
            self.add(key, self._restored.take(key, asked_for=True), at_home)
        elif key in self._video.expected:
            pass  # Its title has a history, and it needs none unless it is kept.
        elif at_home:
            self._history.begin(key, now, True)
            self._requests_at_home += 1
            self._from_siblings += from_sibling
        elif self._ghosts.add(key, now) and not now % EXPLORE_ONE_IN:
            self._promote_ghost(key)

    def admits(self, key: int, size: int, at_home: bool, shortfall: int, /) -> bool:
        self._calm_from = self._now + CALM_AFTER
        self._has_been_full |= shortfall > 0
        if key in self._video.expected:
            if not shortfall or (self._savings.grows_with_size and not at_home):
                return not shortfall
            rate, _ = self._video.rate(self._video.expected[key], at_home, True)
            return self._has_room(shortfall, self._level(rate, self._video.weight(size), at_home))
        item = self._history_of(key)
        if item is None and at_home:
            item = self._history.begin(key, self._now, True)
        elif item is None:
            # At most, all its requests have only just come.
            count = self._ghosts.count(key)
            most = count * self._away_rates[count > 1]
            if shortfall and self._level(most, size, False) < self._cutoff:
                return False
            item = self._promote_ghost(key)
        if not shortfall:
            return True
        rate = sum(item.rates(self._now) if size < self._bulky else item.long_run_rates(self._now))
        level = self._level(max(rate, item.burst_rate()) if at_home else rate, size, at_home)
        if not self._has_room(shortfall, level):
            return False
        in_a_scan = item.is_first_request and self._history.in_a_scan
        return not in_a_scan or self._only_one_timers_would_go(
            self._less_restored(shortfall, level)
        )

    def add(self, key: int, size: int, at_home: bool, /) -> None:
        self._calm_from = self._now + CALM_AFTER
        item = self._history_of(key)
        if segment := self._video.take_expected(key, size):
            item = item or self._history.begin(key, self._now, at_home, is_segment=True)
            item.segment = segment
        elif item is None and at_home:
            self._restored.add(key, size)
            return
        item = item or self._promote_ghost(key)
        self._history.share_key(item, key)
        self._queued += 1
        if size > self._largest:
            self._largest = size
        item.size, item.at_home = size, at_home
        self._enqueue(item)

    def evict(self) -> int:
        self._review_cheapest()
        levels, restored = self._buckets.levels, self._restored
        if restored.sizes and (not levels or self._restored_level() <= levels[0]):
            restored.take(key := restored.oldest(), asked_for=False)
            return key
        item = self._buckets.cheapest()
        self._cutoff = item.level if item.level >= self._cutoff else self._cutoff - 1
        self._dequeue(item)
        return item.key

    def remove(self, key: int, /) -> None:
        item = self._history_of(key)
        if item is None:
            self._restored.take(key, asked_for=False)
        else:
            self._dequeue(item)

    def _less_restored(self, shortfall: int, level: int) -> int:
        would_go = self._restored.sizes and self._restored_level() <= level
        return shortfall - self._restored.bytes if would_go else shortfall

    def _has_room(self, shortfall: int, level: int) -> bool:
        """Whether so many bytes are held in copies that are worth no more than this."""
        if (shortfall := self._less_restored(shortfall, level)) <= 0:
            return True
        # Mostly the answer is no, whatever a review would show.
        if not self._buckets.can_free(shortfall, level):
            return False
        return not self._review_cheapest() or self._buckets.can_free(shortfall, level)

    def _only_one_timers_would_go(self, shortfall: int) -> bool:
        if shortfall <= 0:
            return True
        for item in islice(self._buckets.rising(), MAX_VICTIMS_IN_A_SCAN):
            if item.at_home and not item.is_first_request:
                break
            shortfall -= item.size
            if shortfall <= 0:
                return True
        return False

    def _promote_ghost(self, key: int) -> ItemHistory:
        requests, since = self._ghosts.take(key, self._now)
        return self._history.begin_from_count(key, since, self._now, requests)

    def _level(self, rate: float, size: float, at_home: bool) -> int:
        return floor(LEVELS_AN_OCTAVE * log2(rate * self._savings.a_byte(size, at_home)))

    def _restored_level(self) -> int:
        return self._level(*self._restored.typical(self._queued), True)

    def _review_cheapest(self) -> bool:
        """Revalue the cheapest item until it is one with no new request. Return whether any had."""
        buckets, reviews = self._buckets, 0
        while buckets.levels and reviews < MAX_REVIEWS:
            item = buckets.cheapest()
            # A segment gains with no request of its own, as a viewer comes near.
            if not (self._value_segment(item)[0] > item.level if item.segment else item.is_news):
                break
            buckets.take(item)
            self._enqueue(item)
            reviews += 1
        return reviews > 0

    def _value(self, item: ItemHistory) -> tuple[int, float]:
        """Its level, and the time for which that need not be looked at."""
        now = self._now
        rates = item.rates(now) if item.size < self._bulky else item.long_run_rates(now)
        level = self._level(rate := sum(rates), item.size, item.at_home)
        # It cannot sink to where evictions are any sooner.
        fall = level - self._cutoff
        fall = LEAST_FALL if fall < LEAST_FALL else MOST_FALL if fall > MOST_FALL else fall
        return level, time_to_lose(rates, rate * _SHARE_LOST[fall])

    def _value_segment(self, item: ItemHistory) -> tuple[int, float]:
        assert item.segment is not None
        # Until a cell is full, nothing hangs on the viewers who are nearing a segment.
        rate, wait = self._video.rate(item.segment, item.at_home, self._has_been_full)
        return self._level(rate, self._video.weight(item.size), item.at_home), wait

    def _enqueue(self, item: ItemHistory) -> None:
        item.level, wait = self._value_segment(item) if item.segment else self._value(item)
        item.is_news = False
        self._buckets.put(item)
        due = self._now + (int(wait) if wait < self._patience else self._patience)
        item.slot = slot = (due >> REVIEW_SLOT_BITS) + 1
        if booked := self._reviews.get(slot):
            if booked[0].slot == slot:
                item.slot = booked[0].slot  # One number serves them all.
            booked.append(item)
        else:
            self._reviews[slot] = [item]
            heappush(self._slots, slot)

    def _dequeue(self, item: ItemHistory) -> None:
        self._buckets.take(item)
        self._queued -= 1
        item.slot = 0

    def _do_maintenance(self) -> None:
        slot = self._now >> REVIEW_SLOT_BITS
        self._next_maintenance = slot + 1 << REVIEW_SLOT_BITS
        if not self._now % FIT_EVERY:
            self._fit()
        reviews = MAX_REVIEWS if self._now <= self._calm_from else 0
        while reviews > 0 and self._slots and self._slots[0] <= slot:
            reviews -= self._review(heappop(self._slots))

    def _review(self, slot: int) -> int:
        booked = self._reviews.pop(slot)
        for item in booked:
            if item.slot == slot:
                self._buckets.take(item)
                self._enqueue(item)
        return len(booked)

    def _fit(self) -> None:
        history = self._history
        held = self._queued + len(self._restored.sizes)
        memory = max(LEAST_MEMORY, MEMORY_AN_ITEM * held)
        for forecasts in history.forecasts:
            for forecast in forecasts:
                forecast.fit(FIT_EVERY, memory)
        self._away_rates = [sum(each.newcomers_rates) for each in history.forecasts[False]]
        self._restored.pass_time(FIT_EVERY, memory)
        self._patience = max(
            FIT_EVERY, LEAST_PATIENCE_AN_ITEM * held, int(PATIENCE * min(self._now, 8 * memory))
        )
        capacity = self._site.capacity
        is_lumpy = self._largest > capacity * LUMPY_SHARE
        self._bulky = BULKY_TIMES_USUAL * capacity / (held + 1) if is_lumpy else inf
        history.limit = held + max(self._site.history_items, held, FIT_EVERY)
        share = self._from_siblings / (self._requests_at_home + 1)
        self._savings = Savings.of(
            self._objective, self._site.delays(), self._site.bandwidth(), share
        )
        self._video.fit(FIT_EVERY)
        self._cutoff -= 1  # Or it would outlive the evictions that it came from.
        self._requests_at_home *= 0.9
        self._from_siblings *= 0.9


class VideoAdaptiveKeeper(AdaptiveKeeper):
    """With these methods it is told of segments, which it then values by `VideoForecast`."""

    def __init__(self, site: Site, objective: Objective) -> None:
        super().__init__(site, objective)
        self.watch, self.wishes = self._video.audience.watch, self._video.wishes

    def identify(self, key: int, segment: Segment, /) -> None:
        item = self._history_of(key)
        if item is None or not item.slot:
            self._video.expect(key, segment)
        else:
            # The viewer that it was kept for has now passed it.
            item.segment = segment
            self._buckets.take(item)
            self._enqueue(item)
