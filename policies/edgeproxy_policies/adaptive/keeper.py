"""Admits a copy only in place of cheaper ones, and evicts the cheapest."""

from math import floor, log2

from edgeproxy.plugin import Site
from edgeproxy_policies.adaptive.forecast import time_to_lose
from edgeproxy_policies.adaptive.glimpses import Glimpses
from edgeproxy_policies.adaptive.pasts import Past, Pasts
from edgeproxy_policies.adaptive.shelves import LEVELS_AN_OCTAVE, Shelves
from edgeproxy_policies.adaptive.untried import Untried
from edgeproxy_policies.adaptive.valuation import Objective, Savings

FIT_EVERY = 256
LEAST_MEMORY, MEMORY_AN_ITEM = 5000, 20
"""In requests, how long the forecasts remember."""
REVIEW_SLOT_BITS = 4
LEAST_FALL, MOST_FALL = 3, 12
"""In levels, how far a held item's worth may fall between two reviews."""
PATIENCE = 1 / 16
"""The forecasts change too, so no review is further off than this part of what they remember."""
LEAST_PATIENCE_AN_ITEM = 3
"""So those reviews come to less than one a request."""

_A_LEVEL_LOWER = 0.5 ** (1 / LEVELS_AN_OCTAVE)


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
        self._reviews: dict[int, set[int]] = {}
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
                return
            self._pasts.enter(past, now, at_home)
            if not past.slot:
                self._pasts.not_held.move_to_end(key)
        elif key in self._untried.sizes:
            self._pasts.begin(key, now, at_home)
            self.add(key, self._untried.take(key, asked_for=True), at_home)
        elif at_home:
            self._pasts.begin(key, now, True)
            self._requests_at_home += 1
            self._from_siblings += from_sibling
        else:
            self._glimpses.add(key, now)

    def admits(self, key: int, size: int, at_home: bool, shortfall: int, /) -> bool:
        past = self._past_of(key)
        if past is None and at_home:
            past = self._pasts.begin(key, self._now, True)
        elif past is None:
            # At most, all its requests have only just come.
            most = self._glimpses.count(key) * self._away_newcomers_rate
            if shortfall and not self._can_free(shortfall, self._level(most, size, False)):
                return False
            past = self._catch_up(key)
        if not shortfall:
            return True
        level = self._level(sum(past.rates(self._now)), size, at_home)
        self._cheapest()
        return self._can_free(shortfall, level)

    def add(self, key: int, size: int, at_home: bool, /) -> None:
        past = self._past_of(key)
        if past is None and key not in self._glimpses:
            self._untried.add(key, size)
            return
        past = past or self._catch_up(key)
        del self._pasts.not_held[key]
        past.size, past.at_home = size, at_home
        self._shelve(key, past)

    def evict(self) -> int:
        key = self._cheapest()
        if key is None or (
            self._untried.sizes and self._untried_level() <= self._shelves.levels[0]
        ):
            key = next(iter(self._untried.sizes))
        else:
            level = self._shelves.levels[0]
            self._price = level if level >= self._price else self._price - 1
        self.remove(key)
        return key

    def remove(self, key: int, /) -> None:
        past = self._past_of(key)
        if past is None:
            self._untried.take(key, asked_for=False)
        else:
            self._shelves.take(key, past.level)
            self._reviews[past.slot].remove(key)
            past.slot, self._pasts.not_held[key] = 0, None

    def _catch_up(self, key: int) -> Past:
        requests, since = self._glimpses.take(key, self._now)
        return self._pasts.catch_up(key, since, self._now, requests)

    def _level(self, rate: float, size: int, at_home: bool) -> int:
        worth = rate * (self._first_copy if at_home else self._further_copy)
        if size and not self._grows_with_size:
            worth /= size
        return floor(LEVELS_AN_OCTAVE * log2(worth))

    def _untried_level(self) -> int:
        return self._level(*self._untried.typical(), True)

    def _can_free(self, wanted: int, ceiling: int) -> bool:
        if self._untried.sizes and self._untried_level() <= ceiling:
            wanted -= self._untried.bytes
        return wanted <= 0 or self._shelves.can_free(wanted, ceiling)

    def _cheapest(self) -> int | None:
        """Reviews those that only seem so, having been asked for since they were shelved."""
        while (key := self._shelves.cheapest()) is not None:
            past = self._pasts.by_key[key]
            if past.time <= past.shelved_at and not past.unentered:
                break
            self._reviews[past.slot].remove(key)
            self._shelves.take(key, past.level)
            self._shelve(key, past)
        return key

    def _shelve(self, key: int, past: Past) -> None:
        past.shelved_at = now = self._now
        rates = past.rates(now)
        rate = sum(rates)
        past.level = level = self._level(rate, past.size, past.at_home)
        self._shelves.put(key, past.size, level)
        # It need not be looked at before it can have sunk to where evictions are.
        levels = level - self._price
        levels = LEAST_FALL if levels < LEAST_FALL else MOST_FALL if levels > MOST_FALL else levels
        wait = time_to_lose(rates, rate * (1.0 - _A_LEVEL_LOWER**levels))
        due = now + (int(wait) if wait < self._patience else self._patience)
        past.slot = slot = (due >> REVIEW_SLOT_BITS) + 1
        if slot in self._reviews:
            self._reviews[slot].add(key)
        else:
            self._reviews[slot] = {key}

    def _do_chores(self) -> None:
        slot = self._now >> REVIEW_SLOT_BITS
        self._next_chores = slot + 1 << REVIEW_SLOT_BITS
        if not self._now % FIT_EVERY:
            self._fit()
        for key in self._reviews.pop(slot, ()):
            past = self._pasts.by_key[key]
            self._shelves.take(key, past.level)
            self._shelve(key, past)

    def _fit(self) -> None:
        pasts = self._pasts
        held = len(pasts.by_key) - len(pasts.not_held) + len(self._untried.sizes)
        memory = max(LEAST_MEMORY, MEMORY_AN_ITEM * held)
        for forecasts in pasts.forecasts:
            for forecast in forecasts:
                forecast.fit(FIT_EVERY, memory)
        self._away_newcomers_rate = sum(pasts.forecasts[False][0].newcomers_rates)
        self._untried.pass_time(FIT_EVERY, memory)
        self._patience = max(
            FIT_EVERY, LEAST_PATIENCE_AN_ITEM * held, int(PATIENCE * min(self._now, 4 * memory))
        )
        pasts.limit = max(self._site.history_items, held, 1)
        share = self._from_siblings / (self._requests_at_home + 1)
        savings = Savings.of(self._objective, *self._site.delays(), share)
        self._first_copy, self._further_copy, self._grows_with_size = savings
        self._requests_at_home *= 0.9
        self._from_siblings *= 0.9
