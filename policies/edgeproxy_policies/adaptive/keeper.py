"""Admits a copy only in place of cheaper ones, and evicts the cheapest."""

from collections import OrderedDict
from math import exp, floor, log2
from struct import Struct

from edgeproxy.plugin import Site
from edgeproxy_policies.adaptive.forecast import (
    NO_REQUESTS,
    Five,
    Forecast,
    faded,
    with_steady_requests,
)
from edgeproxy_policies.adaptive.shelves import LEVELS_AN_OCTAVE, Shelves
from edgeproxy_policies.adaptive.untried import Untried
from edgeproxy_policies.adaptive.valuation import Objective, Savings

FIT_EVERY = 128
LEAST_MEMORY, MEMORY_AN_ITEM = 5000, 20
"""In requests, how long the forecasts remember."""
AWAY_GUESS = 0.5
HOT_COUNT = 24
"""From here on an item teaches the forecasts nothing, and its requests are entered in batches."""
MAX_BATCH = 256
REVIEW_SLOT_BITS = 4
LEAST_FALL, MOST_FALL = 0.3, 2.0
"""As natural logarithms, how far a held item's worth may fall between two reviews."""
LEAST_PATIENCE, PATIENCE_AN_ITEM = 512, 4
"""The forecasts change too, so no review is further off than this many requests."""

_COUNTS = Struct("5f")  # A quarter of a tuple's memory.
_pack, _unpack = _COUNTS.pack, _COUNTS.unpack
_FALL_A_LEVEL = 1 / (LEVELS_AN_OCTAVE * log2(exp(1)))


class _Past:
    __slots__ = (
        "at_home",
        "batch",
        "counts",
        "forecast",
        "level",
        "size",
        "slot",
        "time",
        "unentered",
    )

    def __init__(self, time: int) -> None:
        self.counts = b""
        self.time = time
        self.unentered = self.batch = 0
        self.at_home = True
        self.forecast: Forecast
        self.size = self.level = 0
        self.slot = 0
        """When its worth is next reviewed, or 0 if it is not held."""


class AdaptiveKeeper:
    """Worth only falls between requests, so an item's level is never much too low."""

    def __init__(self, site: Site, objective: Objective) -> None:
        self._site, self._objective = site, objective
        self._now = 0
        self._next_chores = 1 << REVIEW_SLOT_BITS
        self._pasts: dict[int, _Past] = {}
        self._not_held: OrderedDict[int, None] = OrderedDict()
        self._untried = Untried()
        self._shelves = Shelves()
        self._reviews: dict[int, set[int]] = {}
        self._forecasts = [[Forecast(scale), Forecast(scale)] for scale in (AWAY_GUESS, 1)]
        """By `at_home`, then by whether the item has been asked for more than once."""
        self._requests_at_home = self._from_siblings = 0.0
        self._price = -(10**6)
        """The level of recent victims."""
        self._fit()

    def touch(self, key: int, at_home: bool, from_sibling: bool, /) -> None:
        self._now = now = self._now + 1
        if now >= self._next_chores:
            self._do_chores()
        past = self._pasts.get(key)
        if past is None:
            past, counts = self._meet(key), NO_REQUESTS
        elif past.unentered < past.batch:
            past.unentered += 1
            return
        else:
            counts = self._counts_now(past)
            if not past.batch:
                past.forecast.observe(counts)
        a, b, c, d, e = counts
        counts = (a + 1, b + 1, c + 1, d + 1, e + 1)
        past.counts, past.time, past.unentered, past.at_home = _pack(*counts), now, 0, at_home
        past.forecast = self._forecasts[at_home][e > 0.5]
        if e < HOT_COUNT:
            past.batch = 0
            past.forecast.expect(counts)
            self._requests_at_home += at_home
            self._from_siblings += at_home and from_sibling
        else:
            past.batch = min(int(e) >> 3, MAX_BATCH)
        if past.slot:
            self._unshelve(key, past)
            self._shelve(key, past, counts)
        elif key in self._untried.sizes:
            self.add(key, self._untried.take(key, asked_for=True), at_home)
        else:
            self._not_held.move_to_end(key)

    def admits(self, key: int, size: int, at_home: bool, shortfall: int, /) -> bool:
        if key not in self._pasts:
            self.touch(key, at_home, False)  # Its key was not known until the response came.
        if not shortfall:
            return True
        past = self._pasts[key]
        level = self._level(past.forecast.outlook(self._counts_now(past))[0], size, at_home)
        if self._untried.sizes and self._untried_level() <= level:
            shortfall -= self._untried.bytes
        return shortfall <= 0 or self._shelves.can_free(shortfall, level)

    def add(self, key: int, size: int, at_home: bool, /) -> None:
        past = self._pasts.get(key)
        if past is None:
            self._untried.add(key, size)
        else:
            del self._not_held[key]
            past.size, past.at_home = size, at_home
            self._shelve(key, past, self._counts_now(past))

    def evict(self) -> int:
        while True:
            if self._untried.sizes and not self._shelves.can_free(0, self._untried_level() - 1):
                key = next(iter(self._untried.sizes))
                break
            key = self._shelves.cheapest()
            past = self._pasts[key]
            if not past.unentered:
                self._price = max(self._price - 1, past.level)
                break
            self._review(key, past)
        self.remove(key)
        return key

    def remove(self, key: int, /) -> None:
        if key in self._untried.sizes:
            self._untried.take(key, asked_for=False)
        else:
            past = self._pasts[key]
            self._unshelve(key, past)
            past.slot, self._not_held[key] = 0, None

    def _meet(self, key: int) -> _Past:
        not_held, pasts = self._not_held, self._pasts
        # Up to two go for each that comes, since evictions add to them as well.
        for _ in range(2):
            if len(not_held) < self._history_items:
                break
            del pasts[not_held.popitem(False)[0]]
        not_held[key] = None
        past = pasts[key] = _Past(self._now)
        return past

    def _counts_now(self, past: _Past) -> Five:
        counts: Five = _unpack(past.counts)
        elapsed = self._now - past.time
        if past.unentered:
            return with_steady_requests(counts, elapsed, past.unentered)
        return faded(counts, elapsed) if elapsed else counts

    def _level(self, rate: float, size: int, at_home: bool) -> int:
        first_copy, further_copy, grows_with_size = self._savings
        worth = rate * (first_copy if at_home else further_copy)
        return floor(LEVELS_AN_OCTAVE * log2(worth if grows_with_size else worth / (size or 1)))

    def _untried_level(self) -> int:
        return self._level(*self._untried.typical(), True)

    def _shelve(self, key: int, past: _Past, counts: Five) -> None:
        rate, lifetime = past.forecast.outlook(counts)
        past.level = level = self._level(rate, past.size, past.at_home)
        self._shelves.put(key, past.size, level)
        # It need not be looked at before it can have sunk to where evictions are.
        fall = (level - self._price) * _FALL_A_LEVEL
        wait = lifetime * (LEAST_FALL if fall < LEAST_FALL else min(fall, MOST_FALL))
        past.slot = slot = (self._now + int(min(wait, self._patience)) >> REVIEW_SLOT_BITS) + 1
        if slot in self._reviews:
            self._reviews[slot].add(key)
        else:
            self._reviews[slot] = {key}

    def _unshelve(self, key: int, past: _Past) -> None:
        self._shelves.take(key, past.level)
        self._reviews[past.slot].remove(key)

    def _review(self, key: int, past: _Past) -> None:
        counts = self._counts_now(past)
        if past.unentered:
            past.counts, past.time, past.unentered = _pack(*counts), self._now, 0
        self._unshelve(key, past)
        self._shelve(key, past, counts)

    def _do_chores(self) -> None:
        slot = self._now >> REVIEW_SLOT_BITS
        self._next_chores = slot + 1 << REVIEW_SLOT_BITS
        if not self._now % FIT_EVERY:
            self._fit()
        if slot in self._reviews:
            for key in sorted(self._reviews[slot]):
                self._review(key, self._pasts[key])
            del self._reviews[slot]

    def _fit(self) -> None:
        held = len(self._pasts) - len(self._not_held) + len(self._untried.sizes)
        memory = max(LEAST_MEMORY, MEMORY_AN_ITEM * held)
        for forecasts in self._forecasts:
            for forecast in forecasts:
                forecast.fit(FIT_EVERY, memory)
        self._untried.pass_time(FIT_EVERY, memory)
        self._patience = max(LEAST_PATIENCE, PATIENCE_AN_ITEM * held)
        self._history_items = max(self._site.history_items, held, 1)
        share = self._from_siblings / (self._requests_at_home + 1)
        self._savings = Savings.of(self._objective, *self._site.delays(), share)
        self._requests_at_home *= 0.9
        self._from_siblings *= 0.9
