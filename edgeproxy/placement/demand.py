"""Counts a cell's requests for each item during one period, in bounded memory."""

from bisect import bisect_right
from collections import deque
from itertools import accumulate, chain

MAX_KEY_BYTES = 2048
"""An item with a longer key is cached, but not planned."""
_KEY_BYTES_AN_ITEM = 256
_PAST_PERIODS, _ENOUGH_PAST_ITEMS = 20, 500
"""Past periods are kept for the status page: one of a busy cell, and more of a quiet one."""

Tally = dict[bytes, list[int]]
"""For each item key: its count and its size."""


def most_wanted(tally: Tally, max_items: int) -> Tally:
    """Within the bounds of a counter of that size."""
    room = _key_bytes_for(max_items)
    if len(tally) <= max_items and sum(map(len, tally)) <= room:
        return tally
    ranked = sorted(tally.items(), key=lambda pair: pair[1][0], reverse=True)[:max_items]
    sizes = list(accumulate(len(key) for key, _ in ranked))
    return dict(ranked[: bisect_right(sizes, room)])


def _key_bytes_for(max_items: int) -> int:
    return max(max_items * _KEY_BYTES_AN_ITEM, 2 * MAX_KEY_BYTES)


class DemandCounter:
    def __init__(self, max_items: int) -> None:
        self._max_items = max_items
        self._max_key_bytes = _key_bytes_for(max_items)
        self._tally: Tally = {}
        self._key_bytes = 0
        self._past: deque[Tally] = deque(maxlen=_PAST_PERIODS)
        self.forgotten = 0
        """Requests of this period whose items made way."""

    def count(self, key: bytes, size: int, requests: int = 1) -> None:
        """With no requests, the item is only mentioned, so that the planner learns who has it."""
        entry = self._tally.get(key)
        if entry is not None:
            entry[0] += requests
            entry[1] = size
        elif len(key) <= MAX_KEY_BYTES:
            while len(self._tally) >= self._max_items or self._key_bytes > self._max_key_bytes:
                self._forget_the_rarer_half()
            self._tally[key] = [requests, size]
            self._key_bytes += len(key)

    def take(self) -> Tally:
        """End the period."""
        tally, self._tally, self._key_bytes = self._tally, {}, 0
        self.forgotten, past = 0, self._past
        if tally:
            past.append(tally)
            while sum(map(len, past)) - len(past[0]) >= _ENOUGH_PAST_ITEMS:
                past.popleft()
        return tally

    def recent_keys(self) -> list[bytes]:
        """Of this period and those that are kept. A key may come more than once."""
        return list(chain(self._tally, *self._past))

    def lately(self, key: bytes) -> tuple[int, int]:
        """The item's requests in those periods, and its size."""
        requests = size = 0
        for tally in (*self._past, self._tally):
            if entry := tally.get(key):
                requests, size = requests + entry[0], entry[1]
        return requests, size

    def _forget_the_rarer_half(self) -> None:
        # Among equal counts the older go, which gives a newcomer time to be asked for again.
        ranked = sorted(self._tally.items(), key=lambda pair: pair[1][0])
        rarer = (len(ranked) + 1) // 2
        self.forgotten += sum(count for _, (count, _) in ranked[:rarer])
        self._tally = dict(ranked[rarer:])
        self._key_bytes = sum(map(len, self._tally))
