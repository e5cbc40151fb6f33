"""Transient storage: items that the policy would not keep, held a little longer in memory."""

from collections import OrderedDict
from time import monotonic

from edgeproxy.observe.stats import Stats
from edgeproxy.rules.keys import ItemName
from edgeproxy.store.item import Item
from edgeproxy.store.pending_purges import PendingPurges

MAX_SLICES = 256
WINDOW_SECONDS, HOT_REQUESTS = 2.0, 16
"""The window, and the requests in one that make an item hot."""
MAX_COUNTED = 10_000
READ_AHEAD_SECONDS = 120


class TransientStorage:
    def __init__(self, limit: int, purges: PendingPurges) -> None:
        self._limit, self._purges, self._used = limit, purges, 0
        self._items: OrderedDict[ItemName, tuple[Item, int]] = OrderedDict()

    def drop(self, resource: bytes | None = None) -> None:
        """Drops the resource's items, or all."""
        for name in [name for name in self._items if resource in (None, name.resource)]:
            self._forget(name)

    def _hold(self, item: Item) -> None:
        self._forget(item.name)
        self._items[item.name] = item, self._purges.latest
        self._used += item.memory_bytes

    def _held(self, name: ItemName) -> Item | None:
        # Nothing from before a purge, after which one version may mean other bytes.
        item, purge = self._items.get(name, (None, 0))
        return item if purge == self._purges.latest else None

    def _forget(self, name: ItemName) -> None:
        if name in self._items:
            self._used -= self._items.pop(name)[0].memory_bytes


class TransientSlices(TransientStorage):
    """The later slices of responses under way.

    Viewers who share a fetch do not read in step, and some objects cannot be fetched in parts.
    """

    def add(self, item: Item) -> None:
        self._hold(item)
        while self._used > self._limit or len(self._items) > MAX_SLICES:
            self._forget(next(iter(self._items)))

    def get(self, name: ItemName, version: int) -> Item | None:
        item = self._held(name)
        return item if item and item.head.version == version else None


class HotCopies(TransientStorage):
    """Copies of siblings' items, while so many want them that their home would be swamped.

    A copy lasts for one window, so the home still hears that it is wanted.
    """

    def __init__(self, limit: int, purges: PendingPurges) -> None:
        super().__init__(limit, purges)
        self._window_ends = 0.0
        self._counts: dict[int, int] = {}
        self._earlier_counts: dict[int, int] = {}

    def count_and_get(self, name: ItemName) -> Item | None:
        if (now := monotonic()) >= self._window_ends:
            self._window_ends = now + WINDOW_SECONDS
            self._earlier_counts, self._counts = self._counts, {}
            self.drop()
        number = hash(name)
        if number in self._counts or len(self._counts) < MAX_COUNTED:
            self._counts[number] = self._counts.get(number, 0) + 1
        return self._held(name)

    def offer(self, item: Item) -> None:
        self._forget(item.name)
        number = hash(item.name)
        asked = max(self._counts.get(number, 0), self._earlier_counts.get(number, 0))
        if asked >= HOT_REQUESTS and self._used + item.memory_bytes <= self._limit:
            self._hold(item)


class ReadAheadItems(TransientStorage):
    """What has been read ahead, until a viewer asks for it.

    Only then does the policy hear of an item, so it decides as it would with no read-ahead.
    """

    def __init__(self, limit: int, purges: PendingPurges, stats: Stats) -> None:
        super().__init__(limit, purges)
        self._bytes = stats.read_ahead_bytes
        self._held_since: dict[ItemName, float] = {}

    def __len__(self) -> int:
        return len(self._items)

    def add(self, item: Item) -> None:
        self._hold(item)
        self._held_since[item.name] = monotonic()
        self._bytes["fetched"] += len(item.body)

    def get(self, name: ItemName) -> Item | None:
        return self._held(name)

    def take(self, item: Item) -> None:
        """Lets go of an item that a viewer has asked for."""
        self._bytes["used"] += len(item.body)
        del self._held_since[item.name]
        super()._forget(item.name)

    def take_overdue(self) -> list[Item]:
        """Lets go of those that have no room or have waited too long. Returns the unpurged."""
        overdue, oldest_allowed = [], monotonic() - READ_AHEAD_SECONDS
        while (name := next(iter(self._items), None)) is not None:
            if self._used <= self._limit and self._held_since[name] >= oldest_allowed:
                break
            if item := self._held(name):
                overdue.append(item)
            self._forget(name)
        return overdue

    def _forget(self, name: ItemName) -> None:
        if self._held_since.pop(name, None) is not None:
            self._bytes["wasted"] += len(self._items[name][0].body)
        super()._forget(name)
