"""Held items by their worth, to a fraction of an octave. No step depends on their number."""

from bisect import insort
from collections.abc import Iterator

from edgeproxy_policies.adaptive.history import Past

LEVELS_AN_OCTAVE = 4


class _Shelf:
    __slots__ = ("bytes", "first", "last", "level")

    def __init__(self, past: Past) -> None:
        self.level, self.bytes, self.first, self.last = past.level, 0, past, past


class Shelves:
    """At each level, the longest there comes first. Worth has a few hundred levels at most.

    A shelf is a linked list, which takes a fifth of an OrderedDict's memory.
    """

    def __init__(self) -> None:
        self.levels: list[int] = []
        """Those in use, rising."""
        self._shelves: dict[int, _Shelf] = {}

    def __del__(self) -> None:
        # The garbage collector cannot see these circles.
        while self.levels:
            self.take(self.cheapest())

    def put(self, past: Past) -> None:
        shelf = self._shelves.get(past.level)
        if shelf is None:
            shelf = self._shelves[past.level] = _Shelf(past)
            insort(self.levels, past.level)
        else:
            past.before, past.level = shelf.last, shelf.level  # One number serves them all.
            shelf.last.after = shelf.last = past
        shelf.bytes += past.size

    def take(self, past: Past) -> None:
        shelf, before, after = self._shelves[past.level], past.before, past.after
        past.before = past.after = None
        shelf.bytes -= past.size
        if before is not None:
            before.after = after
            if after is None:
                shelf.last = before
            else:
                after.before = before
        elif after is not None:
            shelf.first, after.before = after, None
        else:
            del self._shelves[past.level]
            self.levels.remove(past.level)

    def cheapest(self) -> Past:
        return self._shelves[self.levels[0]].first

    def rising(self) -> Iterator[Past]:
        for level in self.levels:
            past: Past | None = self._shelves[level].first
            while past is not None:
                yield past
                past = past.after

    def can_free(self, wanted: int, ceiling: int) -> bool:
        """Whether so many bytes lie at that level or below."""
        for level in self.levels:
            if level > ceiling:
                break
            wanted -= self._shelves[level].bytes
            if wanted <= 0:
                return True
        return False
