"""Held items by their worth, to a fraction of an octave. No step depends on their number."""

from bisect import insort
from collections import OrderedDict

LEVELS_AN_OCTAVE = 4


class Shelves:
    """Each level lists keys and sizes, the longest there first. A float has few enough levels."""

    def __init__(self) -> None:
        self._keys: dict[int, OrderedDict[int, int]] = {}
        self._bytes: dict[int, int] = {}
        self.levels: list[int] = []

    def put(self, key: int, size: int, level: int) -> None:
        if level in self._keys:
            self._keys[level][key] = size
            self._bytes[level] += size
        else:
            keys = self._keys[level] = OrderedDict()
            keys[key] = self._bytes[level] = size
            insort(self.levels, level)

    def take(self, key: int, level: int) -> None:
        keys = self._keys[level]
        self._bytes[level] -= keys.pop(key)
        if not keys:
            del self._keys[level], self._bytes[level]
            self.levels.remove(level)

    def cheapest(self) -> int | None:
        return next(iter(self._keys[self.levels[0]])) if self.levels else None

    def can_free(self, wanted: int, ceiling: int) -> bool:
        """Whether so many bytes lie at that level or below."""
        for level in self.levels:
            if level > ceiling:
                break
            wanted -= self._bytes[level]
            if wanted <= 0:
                return True
        return False
