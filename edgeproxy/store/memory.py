"""The memory tier: the items used lately. A hit only sets a flag, as in the CLOCK algorithm."""

from collections import OrderedDict

from edgeproxy.store.index import Entry, Index
from edgeproxy.store.item import Item

MAX_SPARED = 64
"""In one search for a victim."""


class MemoryTier:
    def __init__(self, limit: int, index: Index) -> None:
        self.limit = limit
        self.used = 0
        self.items: OrderedDict[bytes, Item] = OrderedDict()
        self._index = index

    def enter(self, entry: Entry, item: Item) -> None:
        if item.memory_bytes > self.limit:
            return
        self.used += item.memory_bytes
        while self.used > self.limit:
            self._spare_the_used()
            self._leave_oldest()
        entry.item = self.items[item.key] = item

    def leave(self, entry: Entry) -> None:
        if self.holds(entry):
            assert entry.item is not None
            del self.items[entry.item.key]
            self.used -= entry.item.memory_bytes
        if entry.written:
            entry.item = None

    def holds(self, entry: Entry) -> bool:
        return entry.item is not None and self.items.get(entry.item.key) is entry.item

    def clear(self) -> None:
        while self.items:
            self._leave_oldest()

    def forget_prebuilt_heads(self) -> None:
        for item in self.items.values():
            item.prebuilt = b""

    def _spare_the_used(self) -> None:
        for _ in range(MAX_SPARED):
            oldest = next(iter(self.items.values()))
            if not oldest.was_used:
                return
            oldest.was_used = False
            self.items.move_to_end(oldest.key)

    def _leave_oldest(self) -> None:
        self.leave(self._index.entries[next(iter(self.items.values())).id])
