"""S3-FIFO: Yang, Zhang, Qiu, Yue, Vinayak, "FIFO Queues are All You Need for Cache Eviction"."""

from collections import OrderedDict

SMALL_SHARE = 0.1
HITS_TO_STAY = 1
MAX_HITS = 3


class S3Fifo:
    def __init__(self, capacity: int) -> None:
        self._small_limit = capacity * SMALL_SHARE
        self._ghost_limit = capacity - self._small_limit
        self._small: OrderedDict[int, int] = OrderedDict()
        self._main: OrderedDict[int, int] = OrderedDict()
        self._ghosts: OrderedDict[int, int] = OrderedDict()
        self._hits: dict[int, int] = {}
        self._small_bytes = self._ghost_bytes = 0

    def touch(self, key: int, at_home: bool, from_sibling: bool, /) -> None:
        if self._hits.get(key, MAX_HITS) < MAX_HITS:
            self._hits[key] += 1

    def admits(self, key: int, size: int, at_home: bool, shortfall: int, /) -> bool:
        return True

    def add(self, key: int, size: int, at_home: bool, /) -> None:
        self._hits[key] = 0
        if key in self._ghosts:
            self._ghost_bytes -= self._ghosts.pop(key)
            self._main[key] = size
        else:
            self._small[key] = size
            self._small_bytes += size

    def evict(self) -> int:
        hits = self._hits
        while self._small and (self._small_bytes >= self._small_limit or not self._main):
            key, size = self._small.popitem(False)
            self._small_bytes -= size
            if hits[key] < HITS_TO_STAY:
                del hits[key]
                self._remember(key, size)
                return key
            self._main[key], hits[key] = size, 0
        while hits[key := next(iter(self._main))]:
            hits[key] -= 1
            self._main.move_to_end(key)
        del self._main[key], hits[key]
        return key

    def remove(self, key: int, /) -> None:
        del self._hits[key]
        self._main.pop(key, None)
        self._small_bytes -= self._small.pop(key, 0)

    def _remember(self, key: int, size: int) -> None:
        ghosts = self._ghosts
        ghosts[key] = size or 1
        self._ghost_bytes += size or 1
        while self._ghost_bytes > self._ghost_limit:
            self._ghost_bytes -= ghosts.popitem(False)[1]
