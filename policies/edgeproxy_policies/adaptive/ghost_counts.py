"""Bare counts of requests for items whose home is elsewhere.

Few of those are ever worth a further copy, so they get a forecast only when they might be.
"""

_COUNT_BITS = 24
_COUNT_MASK = (1 << _COUNT_BITS) - 1


class GhostCounts:
    """Two generations: when the newer is full, what is only in the older is forgotten."""

    def __init__(self, limit: int) -> None:
        self._half = max(limit // 2, 1)
        self._newer: dict[int, int] = {}
        self._older: dict[int, int] = {}

    def add(self, key: int, now: int) -> bool:
        """Whether this is its first request."""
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
        """The count, and when it began."""
        packed = self._newer.pop(key, 0) or self._older.pop(key, (now << _COUNT_BITS) + 1)
        return packed & _COUNT_MASK, packed >> _COUNT_BITS
