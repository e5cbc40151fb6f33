"""Held items by their worth, to a fraction of an octave. No step depends on their number."""

from bisect import insort
from collections import OrderedDict
from collections.abc import Iterator
from itertools import chain

from edgeproxy_policies.adaptive.pasts import Past

LEVELS_AN_OCTAVE = 4


class Shelves:
    """At each level, the longest there comes first. Worth has a few hundred levels at most."""

    def __init__(self) -> None:
        self.levels: list[int] = []
        """Those in use, rising."""
        self._items: dict[int, OrderedDict[Past, None]] = {}
        self._bytes: dict[int, int] = {}

    def put(self, past: Past) -> None:
        level = past.level
        if level not in self._items:
            self._items[level], self._bytes[level] = OrderedDict(), 0
            insort(self.levels, level)
        self._items[level][past] = None
        self._bytes[level] += past.size

    def take(self, past: Past) -> None:
        level = past.level
        items = self._items[level]
        del items[past]
        self._bytes[level] -= past.size
        if not items:
            del self._items[level], self._bytes[level]
            self.levels.remove(level)

    def cheapest(self) -> Past:
        return next(iter(self._items[self.levels[0]]))

    def rising(self) -> Iterator[Past]:
        return chain.from_iterable(map(self._items.__getitem__, self.levels))

    def can_free(self, wanted: int, ceiling: int) -> bool:
        """Whether so many bytes lie at that level or below."""
        for level in self.levels:
            if level > ceiling:
                break
            wanted -= self._bytes[level]
            if wanted <= 0:
                return True
        return False
