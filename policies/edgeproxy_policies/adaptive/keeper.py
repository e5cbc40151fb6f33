"""Admits a copy only in place of cheaper ones, and evicts the cheapest."""

from heapq import heappop, heappush
from itertools import islice
from math import floor, inf, log2

from edgeproxy.plugin import Site
from edgeproxy_policies.adaptive.buckets import LEVELS_AN_OCTAVE, Shelves
from edgeproxy_policies.adaptive.forecast import time_to_lose
from edgeproxy_policies.adaptive.ghost_counts import Glimpses
from edgeproxy_policies.adaptive.history import Past, Pasts
from edgeproxy_policies.adaptive.restored import Untried
from edgeproxy_policies.adaptive.valuation import Objective, Savings

FIT_EVERY = 256
LEAST_MEMORY, MEMORY_AN_ITEM = 5000, 20
"""In requests, how long the forecasts remember."""
EXPLORE_ONE_IN = 17
"""Of new items from other homes, those that get a forecast anyway, for it to learn from."""
MAX_VICTIMS_IN_A_SCAN = 16
LUMPY_SHARE, BULKY_TIMES_USUAL = 1 / 16, 4
"""Where one item can take this share of a cell, bulky ones do not follow the moment's demand."""
MAX_REVIEWS = 64
"""In one step, so that no request waits for a walk through the whole cell."""
REVIEW_SLOT_BITS = 4
LEAST_FALL, MOST_FALL = 3, 12
"""In levels, how far a held item's worth may fall between two reviews."""
PATIENCE = 1 / 16
"""The forecasts change too, so no review is further off than this part of what they remember."""
LEAST_PATIENCE_AN_ITEM = 2
"""So those reviews come to less than one a request."""
CALM_AFTER = 256
"""Requests without a newcomer. Worth then decides nothing, so reviews wait for the next one."""

_SHARE_LOST = [1 - 0.5 ** (fall / LEVELS_AN_OCTAVE) for fall in range(MOST_FALL + 1)]


class AdaptiveKeeper:
    """Each held item lies at the level of its last review.

    Its worth falls with time, so reviews are booked. It rises with a request, and that is
    looked into only when the item is next to be evicted.
    """

    def __init__(self, site: Site, objective: Objective) -> None:
        self._site, self._objective = site, objective
        self._now = 0
        self._next_chores = 1 << REVIEW_SLOT_BITS
        self._pasts = Pasts(site.history_items)
        self._past_of = self._pasts.by_key.get
        self._glimpses = Glimpses(site.history_items)
        self._untried = Untried()
        self._shelves = Shelves()
        self._reviews: dict[int, list[Past]] = {}
        """By slot. An entry is void unless the item still names that slot."""
        self._slots: list[int] = []
        """A heap of those."""
        self._calm_from = CALM_AFTER
        self._shelved = self._largest = 0
        self._requests_at_home = self._from_siblings = 0.0
        self._price = -(10**6)
        """The level of recent victims."""
        self._fit()

    def touch(self, key: int, at_home: bool, from_sibling: bool, /) -> None:
        self._now = now = self._now + 1
        if now >= self._next_chores:
            self._do_chores()
        past = self._past_of(key)
        if past is not None:
            if past.unentered < past.batch:
                past.unentered += 1
                past.is_news = True
            else:
                self._pasts.enter(past, now, at_home, is_calm=now > self._calm_from)
        elif key in self._untried.sizes:
            self._pasts.begin(key, now, at_home)
            self.add(key, self._untried.take(key, asked_for=True), at_home)
        elif at_home:
            self._pasts.begin(key, now, True)
            self._requests_at_home += 1
            self._from_siblings += from_sibling
        elif self._glimpses.add(key, now) and not now % EXPLORE_ONE_IN:
            self._catch_up(key)

    def admits(self, key: int, size: int, at_home: bool, shortfall: int, /) -> bool:
        self._calm_from = self._now + CALM_AFTER
        past = self._past_of(key)
        if past is None and at_home:
            past = self._pasts.begin(key, self._now, True)
        elif past is None:
            # At most, all its requests have only just come.
            count = self._glimpses.count(key)
            most = count * self._away_rates[count > 1]
            if shortfall and self._level(most, size, False) < self._price:
                return False
            past = self._catch_up(key)
        if not shortfall:
            return True
        rate = sum(past.rates(self._now) if size < self._bulky else past.long_run_rates(self._now))
        level = self._level(max(rate, past.burst_rate()) if at_home else rate, size, at_home)
        if self._untried.sizes and self._untried_level() <= level:
            shortfall -= self._untried.bytes
        if shortfall <= 0:
            return True
        # Mostly the answer is no, whatever a review would show.
        if not self._shelves.can_free(shortfall, level):
            return False
        if self._review_cheapest() and not self._shelves.can_free(shortfall, level):
            return False
        in_a_scan = past.is_first_request and self._pasts.in_a_scan
        return not in_a_scan or self._only_one_timers_would_go(shortfall)

    def add(self, key: int, size: int, at_home: bool, /) -> None:
        self._calm_from = self._now + CALM_AFTER
        past = self._past_of(key)
        if past is None and at_home:
            self._untried.add(key, size)
            return
        past = past or self._catch_up(key)
        self._pasts.share_key(past, key)
        self._shelved += 1
        if size > self._largest:
            self._largest = size
        past.size, past.at_home = size, at_home
        self._shelve(past)

    def evict(self) -> int:
        self._review_cheapest()
        levels, untried = self._shelves.levels, self._untried
        if untried.sizes and (not levels or self._untried_level() <= levels[0]):
            untried.take(key := untried.oldest(), asked_for=False)
            return key
        past = self._shelves.cheapest()
        self._price = past.level if past.level >= self._price else self._price - 1
        self._unshelve(past)
        return past.key

    def remove(self, key: int, /) -> None:
        past = self._past_of(key)
        if past is None:
            self._untried.take(key, asked_for=False)
        else:
            self._unshelve(past)

    def _only_one_timers_would_go(self, shortfall: int) -> bool:
        for past in islice(self._shelves.rising(), MAX_VICTIMS_IN_A_SCAN):
            if past.at_home and not past.is_first_request:
                break
            shortfall -= past.size
            if shortfall <= 0:
                return True
        return False

    def _catch_up(self, key: int) -> Past:
        requests, since = self._glimpses.take(key, self._now)
        return self._pasts.catch_up(key, since, self._now, requests)

    def _level(self, rate: float, size: int, at_home: bool) -> int:
        worth = rate * (self._first_copy if at_home else self._further_copy)
        if size and not self._grows_with_size:
            worth /= size
        return floor(LEVELS_AN_OCTAVE * log2(worth))

    def _untried_level(self) -> int:
        return self._level(*self._untried.typical(self._shelved), True)

    def _review_cheapest(self) -> bool:
        """Until the cheapest has had no request since it was valued. Whether any had."""
        shelves, reviews = self._shelves, 0
        while shelves.levels and (past := shelves.cheapest()).is_news and reviews < MAX_REVIEWS:
            shelves.take(past)
            self._shelve(past)
            reviews += 1
        return reviews > 0

    def _shelve(self, past: Past) -> None:
        now = self._now
        rates = past.rates(now) if past.size < self._bulky else past.long_run_rates(now)
        rate = sum(rates)
        past.level, past.is_news = self._level(rate, past.size, past.at_home), False
        self._shelves.put(past)
        # It need not be looked at before it can have sunk to where evictions are.
        levels = past.level - self._price
        levels = LEAST_FALL if levels < LEAST_FALL else MOST_FALL if levels > MOST_FALL else levels
        wait = time_to_lose(rates, rate * _SHARE_LOST[levels])
        due = now + (int(wait) if wait < self._patience else self._patience)
        past.slot = slot = (due >> REVIEW_SLOT_BITS) + 1
        if booked := self._reviews.get(slot):
            if booked[0].slot == slot:
                past.slot = booked[0].slot  # One number serves them all.
            booked.append(past)
        else:
            self._reviews[slot] = [past]
            heappush(self._slots, slot)

    def _unshelve(self, past: Past) -> None:
        self._shelves.take(past)
        self._shelved -= 1
        past.slot = 0

    def _do_chores(self) -> None:
        slot = self._now >> REVIEW_SLOT_BITS
        self._next_chores = slot + 1 << REVIEW_SLOT_BITS
        if not self._now % FIT_EVERY:
            self._fit()
        reviews = MAX_REVIEWS if self._now <= self._calm_from else 0
        while reviews > 0 and self._slots and self._slots[0] <= slot:
            reviews -= self._review(heappop(self._slots))

    def _review(self, slot: int) -> int:
        booked = self._reviews.pop(slot)
        for past in booked:
            if past.slot == slot:
                self._shelves.take(past)
                self._shelve(past)
        return len(booked)

    def _fit(self) -> None:
        pasts = self._pasts
        held = self._shelved + len(self._untried.sizes)
        memory = max(LEAST_MEMORY, MEMORY_AN_ITEM * held)
        for forecasts in pasts.forecasts:
            for forecast in forecasts:
                forecast.fit(FIT_EVERY, memory)
        self._away_rates = [sum(each.newcomers_rates) for each in pasts.forecasts[False]]
        self._untried.pass_time(FIT_EVERY, memory)
        self._patience = max(
            FIT_EVERY, LEAST_PATIENCE_AN_ITEM * held, int(PATIENCE * min(self._now, 8 * memory))
        )
        capacity = self._site.capacity
        is_lumpy = self._largest > capacity * LUMPY_SHARE
        self._bulky = BULKY_TIMES_USUAL * capacity / (held + 1) if is_lumpy else inf
        pasts.limit = held + max(self._site.history_items, held, FIT_EVERY)
        share = self._from_siblings / (self._requests_at_home + 1)
        savings = Savings.of(self._objective, *self._site.delays(), share)
        self._first_copy, self._further_copy, self._grows_with_size = savings
        self._price -= 1  # Or it would outlive the evictions that it came from.
        self._requests_at_home *= 0.9
        self._from_siblings *= 0.9
