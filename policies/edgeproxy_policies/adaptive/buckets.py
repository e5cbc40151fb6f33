"""A priority queue of held items, in buckets by worth. No step depends on the number of items."""

from bisect import insort
from collections.abc import Iterator

from edgeproxy_policies.adaptive.history import ItemHistory

LEVELS_AN_OCTAVE = 4


class _Bucket:
    __slots__ = ("bytes", "first", "last", "level")

    def __init__(self, item: ItemHistory) -> None:
        self.level, self.bytes, self.first, self.last = item.level, 0, item, item


class PriorityBuckets:
    """One FIFO bucket for each level of worth, a fraction of an octave. A few hundred at most.

    A bucket is a linked list, which takes a fifth of an OrderedDict's memory.
    """

    def __init__(self) -> None:
        self.levels: list[int] = []  # The levels that have a bucket, in rising order.
        self._buckets: dict[int, _Bucket] = {}

    def __del__(self) -> None:
        # The garbage collector cannot see these circles.
        while self.levels:
            self.take(self.cheapest())

    def put(self, item: ItemHistory) -> None:
        bucket = self._buckets.get(item.level)
        if bucket is None:
            bucket = self._buckets[item.level] = _Bucket(item)
            insort(self.levels, item.level)
        else:
            item.before, item.level = bucket.last, bucket.level  # One number serves them all.
            bucket.last.after = bucket.last = item
        bucket.bytes += item.size

    def take(self, item: ItemHistory) -> None:
        bucket, before, after = self._buckets[item.level], item.before, item.after
        item.before = item.after = None
        bucket.bytes -= item.size
        if before is not None:
            before.after = after
            if after is None:
                bucket.last = before
            else:
                after.before = before
        elif after is not None:
            bucket.first, after.before = after, None
        else:
            del self._buckets[item.level]
            self.levels.remove(item.level)

    def cheapest(self) -> ItemHistory:
        return self._buckets[self.levels[0]].first

    def rising(self) -> Iterator[ItemHistory]:
        for level in self.levels:
            item: ItemHistory | None = self._buckets[level].first
            while item is not None:
                yield item
                item = item.after

    def can_free(self, wanted: int, ceiling: int) -> bool:
        """Whether the buckets at level `ceiling` or below hold `wanted` bytes."""
        for level in self.levels:
            if level > ceiling:
                break
            wanted -= self._buckets[level].bytes
            if wanted <= 0:
                return True
        return False
