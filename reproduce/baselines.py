"""The ordinary caches that the papers compare with."""

from collections import OrderedDict

import numpy as np

from edgeproxy.plugin import FloatArray, IntArray
from edgeproxy_policies.knapsack import falling, first_fit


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


def most_frequent(counts: FloatArray, size: IntArray, capacity: int) -> IntArray:
    """What LFU holds, if it counts requests for items that it does not hold as well."""
    return first_fit(falling(counts)[: np.count_nonzero(counts)], size, capacity)
