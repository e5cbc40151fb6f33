"""Items that the policy would not keep, held a little longer in memory."""

from collections import OrderedDict

from edgeproxy.rules.keys import ItemName
from edgeproxy.store.item import Item

MAX_ITEMS = 256


class TransientStorage:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._used = 0
        self._items: OrderedDict[ItemName, tuple[Item, int]] = OrderedDict()

    def drop(self, resource: bytes | None = None) -> None:
        """With no resource, all."""
        for name in [name for name in self._items if resource in (None, name.resource)]:
            self._forget(name)

    def _hold(self, item: Item, latest_purge: int) -> None:
        self._forget(item.name)
        self._items[item.name] = item, latest_purge
        self._used += item.memory_bytes

    def _held(self, name: ItemName, latest_purge: int) -> Item | None:
        """Nothing from before a purge, after which one version may mean other bytes."""
        item, purge = self._items.get(name, (None, 0))
        return item if purge == latest_purge else None

    def _forget(self, name: ItemName) -> None:
        if name in self._items:
            self._used -= self._items.pop(name)[0].memory_bytes


class TransientSlices(TransientStorage):
    """For responses under way.

    Viewers who share a fetch do not read in step, and some objects cannot be fetched in parts.
    """

    def add(self, item: Item, latest_purge: int) -> None:
        self._hold(item, latest_purge)
        while self._used > self._limit or len(self._items) > MAX_ITEMS:
            self._forget(next(iter(self._items)))

    def get(self, name: ItemName, version: int, latest_purge: int) -> Item | None:
        item = self._held(name, latest_purge)
        return item if item and item.head.version == version else None
