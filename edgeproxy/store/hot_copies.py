"""Siblings' copies that the policy would not keep, held for the moment in which a crowd wants them.

Without this, all requests for a very hot item would go to its home.
"""

from time import monotonic

from edgeproxy.rules.keys import ItemName
from edgeproxy.store.item import Item
from edgeproxy.store.transient import TransientStorage

WINDOW_SECONDS = 2.0
CROWD = 16
"""Requests in one window."""
MAX_COUNTED = 10_000


class HotCopies(TransientStorage):
    """A copy lasts for one window, so the home still hears that it is wanted."""

    def __init__(self, limit: int) -> None:
        super().__init__(limit)
        self._window_ends = 0.0
        self._counts: dict[int, int] = {}
        self._earlier_counts: dict[int, int] = {}

    def ask(self, name: ItemName, latest_purge: int) -> Item | None:
        if (now := monotonic()) >= self._window_ends:
            self._window_ends = now + WINDOW_SECONDS
            self._earlier_counts, self._counts = self._counts, {}
            self.drop()
        number = hash(name)
        if number in self._counts or len(self._counts) < MAX_COUNTED:
            self._counts[number] = self._counts.get(number, 0) + 1
        return self._held(name, latest_purge)

    def offer(self, item: Item, latest_purge: int) -> None:
        self._forget(item.name)
        number = hash(item.name)
        asked = max(self._counts.get(number, 0), self._earlier_counts.get(number, 0))
        if asked >= CROWD and self._used + item.memory_bytes <= self._limit:
            self._hold(item, latest_purge)
