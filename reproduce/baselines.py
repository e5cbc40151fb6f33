"""The ordinary caches that the papers compare with."""

from collections import OrderedDict

from edgeproxy.plugin import IntArray


class Lru:
    def __init__(self, capacity: int, size: IntArray) -> None:
        self.held: OrderedDict[int, None] = OrderedDict()
        self._free, self._size = capacity, size.tolist()

    def request(self, item: int) -> None:
        if item not in self.held:
            self._free -= self._size[item]
        self.held[item] = None
        self.held.move_to_end(item)
        while self._free < 0:
            self._free += self._size[self.held.popitem(last=False)[0]]
