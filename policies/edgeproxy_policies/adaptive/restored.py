"""Held items that nobody has been seen to ask for, such as those from before a restart."""

from itertools import islice
from math import exp

GUESSED_REQUESTS, GUESSED_SHARE = 100, 0.3
"""The prior: as if all held items had answered this share of so many requests."""

LISTED_AT_ONCE = 1024


class RestoredItems:
    """The restored items, valued at one rate: a restart neither flushes nor pins them."""

    def __init__(self) -> None:
        self.sizes: dict[int, int] = {}  # By key, the oldest first.
        self.bytes = 0
        self._next: list[int] = []
        self._taken = 0
        self._asked, self._requests = 0.0, float(GUESSED_REQUESTS)
        self._guessed = GUESSED_SHARE * GUESSED_REQUESTS

    def add(self, key: int, size: int) -> None:
        self.sizes[key] = size
        self.bytes += size

    def take(self, key: int, *, asked_for: bool) -> int:
        size = self.sizes.pop(key)
        self.bytes -= size
        self._asked += asked_for
        self._taken += 1
        # A dictionary does not shrink by itself.
        if self._taken > 3 * len(self.sizes):
            self.sizes, self._taken = dict(self.sizes.items()), 0
        return size

    def oldest(self) -> int:
        # Keys are listed ahead: a dictionary is slow to find its first when many before are gone.
        while not (self._next and self._next[-1] in self.sizes):
            if self._next:
                self._next.pop()
            else:
                self._next = list(islice(self.sizes, LISTED_AT_ONCE))[::-1]
        return self._next[-1]

    def pass_time(self, elapsed: int, memory: float) -> None:
        kept = exp(-elapsed / memory)
        self._asked, self._requests = self._asked * kept, self._requests * kept + elapsed
        self._guessed *= kept

    def typical(self, others_held: int) -> tuple[float, int]:
        """The rate and size of a typical item. There must be at least one."""
        count = len(self.sizes)
        return (
            self._asked / count + self._guessed / (count + others_held) + 1e-9
        ) / self._requests, self.bytes // count
