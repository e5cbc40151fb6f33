"""Counts a cell's requests for each item during one period, in bounded memory."""

from bisect import bisect_right
from collections import deque
from itertools import accumulate, chain
from typing import NamedTuple

MAX_KEY_BYTES = 2048
"""The longest key that is counted. An item with a longer one is cached, but not planned."""
_KEY_BYTES_AN_ITEM = 256
_PAST_PERIODS, _ENOUGH_PAST_ITEMS = 20, 500
"""How much is kept for the status page: one period of a busy cell, and more of a quiet one."""


class DemandCounts(NamedTuple):
    """Requests and sizes by key, in one order. The garbage collector skips such plain tables."""

    counts: dict[bytes, int]
    sizes: dict[bytes, int]

    def only(self, keys: list[bytes]) -> "DemandCounts":
        return DemandCounts(
            *(dict(zip(keys, map(each.__getitem__, keys), strict=True)) for each in self)
        )


def most_wanted(tally: DemandCounts, max_items: int) -> DemandCounts:
    """The most wanted items, within the bounds of a counter of that size."""
    room, counts = _key_bytes_for(max_items), tally.counts
    if len(counts) <= max_items and sum(map(len, counts)) <= room:
        return tally
    ranked = sorted(counts, key=counts.__getitem__, reverse=True)[:max_items]
    return tally.only(ranked[: bisect_right(list(accumulate(map(len, ranked))), room)])


def _key_bytes_for(max_items: int) -> int:
    return max(max_items * _KEY_BYTES_AN_ITEM, 2 * MAX_KEY_BYTES)


class DemandCounter:
    def __init__(self, max_items: int) -> None:
        self.resize(max_items)
        self._counts: dict[bytes, int] = {}
        self._sizes: dict[bytes, int] = {}
        self._key_bytes = 0
        self._past: deque[DemandCounts] = deque(maxlen=_PAST_PERIODS)
        self.forgotten = 0
        """Requests of this period whose items made way."""

    def resize(self, max_items: int) -> None:
        self._max_items = max_items
        self._max_key_bytes = _key_bytes_for(max_items)

    def count(self, key: bytes, size: int, requests: int = 1) -> None:
        """Counts requests. With none, the item is mentioned, so the planner learns who has it."""
        count = self._counts.get(key)
        if count is not None:
            self._counts[key] = count + requests
            self._sizes[key] = size
        elif len(key) <= MAX_KEY_BYTES:
            while len(self._counts) >= self._max_items or self._key_bytes > self._max_key_bytes:
                self._forget_the_rarer_half()
            self._counts[key] = requests
            self._sizes[key] = size
            self._key_bytes += len(key)

    def take(self) -> DemandCounts:
        """Ends the period, and returns its counts."""
        tally = DemandCounts(self._counts, self._sizes)
        self._counts, self._sizes, self._key_bytes = {}, {}, 0
        self.forgotten, past = 0, self._past
        if tally.counts:
            past.append(tally)
            while (
                sum(len(each.counts) for each in past) - len(past[0].counts) >= _ENOUGH_PAST_ITEMS
            ):
                past.popleft()
        return tally

    def recent_keys(self) -> list[bytes]:
        """The keys of this period and of those that are kept. One may come more than once."""
        return list(chain(self._counts, *(each.counts for each in self._past)))

    def lately(self, key: bytes) -> tuple[int, int]:
        """The item's requests in those periods, and its size."""
        requests = size = 0
        for counts, sizes in (*self._past, (self._counts, self._sizes)):
            if key in counts:
                requests, size = requests + counts[key], sizes[key]
        return requests, size

    def _forget_the_rarer_half(self) -> None:
        # Among equal counts the older go, which gives a newcomer time to be asked for again.
        counts = self._counts
        ranked = sorted(counts, key=counts.__getitem__)
        kept = ranked[(len(ranked) + 1) // 2 :]
        self._counts, self._sizes = DemandCounts(counts, self._sizes).only(kept)
        self.forgotten += sum(counts.values()) - sum(self._counts.values())
        self._key_bytes = sum(map(len, kept))
