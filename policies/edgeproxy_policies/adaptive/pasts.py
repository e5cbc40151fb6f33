"""What a cell remembers of each item's requests, and the forecasts that learn from them."""

from collections import OrderedDict
from struct import Struct

from edgeproxy_policies.adaptive.forecast import ONE_REQUEST, Five, Forecast, faded

AWAY_GUESS = 0.5
HOT_COUNT = 16
"""From here on an item teaches the forecasts nothing, and its requests are entered in batches."""
MAX_BATCH = 256

_COUNTS = Struct("5f")  # A quarter of a tuple's memory.
_pack, _unpack = _COUNTS.pack, _COUNTS.unpack
_ONE_REQUEST = _pack(*ONE_REQUEST)


class Past:
    __slots__ = (
        *("at_home", "batch", "counts", "forecast", "time", "unentered"),
        *("level", "shelved_at", "size", "slot"),
    )

    def __init__(self, now: int, at_home: bool, forecast: Forecast) -> None:
        self.counts = _ONE_REQUEST
        self.time = now
        self.unentered = self.batch = 0
        self.at_home = at_home
        self.forecast = forecast
        self.size = self.level = self.shelved_at = 0
        self.slot = 0
        """When its worth is next reviewed, or 0 if it is not held."""

    def rates(self, now: int) -> Five:
        if self.unentered:
            counts = faded(_unpack(self.counts), now - self.time, self.unentered)
            self.counts, self.time, self.unentered = _pack(*counts), now, 0
        elif now != self.time:
            counts = faded(_unpack(self.counts), now - self.time)
        elif self.counts is _ONE_REQUEST:
            return self.forecast.newcomers_rates
        else:
            counts = _unpack(self.counts)
        return self.forecast.rates(counts)


class Pasts:
    def __init__(self, limit: int) -> None:
        self.limit = limit
        """Of the items that are not held."""
        self.by_key: dict[int, Past] = {}
        self.not_held: OrderedDict[int, None] = OrderedDict()
        """The one asked for longest ago first."""
        self.forecasts = [(Forecast(scale), Forecast(scale)) for scale in (AWAY_GUESS, 1)]
        """By `at_home`: for items that were asked for once, and for the others."""

    def begin(self, key: int, now: int, at_home: bool) -> Past:
        """With its first request."""
        not_held, by_key = self.not_held, self.by_key
        if len(not_held) >= self.limit:
            # Two go for one that comes, since evictions add to them as well.
            del by_key[not_held.popitem(False)[0]]
            if len(not_held) >= self.limit:
                del by_key[not_held.popitem(False)[0]]
        forecast = self.forecasts[at_home][0]
        forecast.requests += 1
        not_held[key] = None
        past = by_key[key] = Past(now, at_home, forecast)
        return past

    def enter(self, past: Past, now: int, at_home: bool) -> None:
        """A further request."""
        counts: Five = faded(_unpack(past.counts), now - past.time, past.unentered)
        a, b, c, d, e = counts
        old = None if past.batch else past.forecast
        past.forecast = forecast = self.forecasts[at_home][1]
        past.batch = 0 if e < HOT_COUNT else min(int(e) >> 3, MAX_BATCH)
        new = None if past.batch else forecast
        if old:
            old.credit(counts)
        if old is not new:
            if old:
                old.lose(counts)
            if new:
                new.gain(counts)
        if new:
            new.requests += 1
        past.counts = _pack(a + 1.0, b + 1.0, c + 1.0, d + 1.0, e + 1.0)
        past.time, past.unentered, past.at_home = now, 0, at_home

    def catch_up(self, key: int, since: int, now: int, requests: int) -> Past:
        """Begin the past of an item whose home is elsewhere, from a bare count."""
        past = self.begin(key, now, False)
        if requests > 1:
            # As a batch, they teach the forecasts nothing.
            past.forecast.requests -= 1
            past.time, past.unentered, past.batch = since, requests - 2, 1
            self.enter(past, now, False)
        return past
