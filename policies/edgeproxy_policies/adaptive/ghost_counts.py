"""Bare counts of requests for items whose home is elsewhere.

Few of those are ever worth a further copy, so they get a forecast only when they might be.
"""

_COUNT_BITS = 24
_COUNT_MASK = (1 << _COUNT_BITS) - 1


class GhostCounts:
    """Request counts in two generations. When the newer fills, what is only in the older goes."""

    def __init__(self, limit: int) -> None:
        self._half = max(limit // 2, 1)
        self._newer: dict[int, int] = {}
        self._older: dict[int, int] = {}

    def add(self, key: int, now: int) -> bool:
        """Count a request, and return whether it is the item's first."""
        packed = self._newer.get(key)
        if packed is None:
            if len(self._newer) >= self._half:
                self._older, self._newer = self._newer, {}
            packed = self._older.pop(key, now << _COUNT_BITS)
        count = packed & _COUNT_MASK
        self._newer[key] = packed + (count < _COUNT_MASK)
        return not count

    def count(self, key: int) -> int:
        return self._newer.get(key, 1) & _COUNT_MASK

    def take(self, key: int, now: int) -> tuple[int, int]:
        """Remove the item's entry, and return its count and when it began."""
        packed = self._newer.pop(key, 0) or self._older.pop(key, (now << _COUNT_BITS) + 1)
        return packed & _COUNT_MASK, packed >> _COUNT_BITS
