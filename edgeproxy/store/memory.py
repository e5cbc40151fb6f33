"""The memory tier: the items used lately. A hit only sets a flag, as in the CLOCK algorithm.

While the disk works, the tier is a subset of it, so `capacity` alone says what a cell holds, which
plans rely on. An item that the disk refuses stays here and in the index, so that purges, siblings
and hits treat it as any other.
"""

from collections import OrderedDict
from collections.abc import Callable

from edgeproxy.store.item import Item

MAX_SPARED = 64
"""How many used items one search for a victim passes over."""
READ_ONCE_PART = 4
"""A second use counts if it comes within so small a part of the tier's size."""


class MemoryTier:
    def __init__(self, limit: int, on_leave: Callable[[Item], None]) -> None:
        self.limit = limit
        self.used = 0
        self.items: dict[bytes, Item] = {}
        """The items in the tier, by key."""
        self.by_id: dict[int, Item] = {}
        """The items in the tier and those that wait to be written, by id."""
        self._on_leave = on_leave
        self._order: OrderedDict[Item, None] = OrderedDict()
        self._read_once: OrderedDict[int, bool] = OrderedDict()

    def enter(self, item: Item) -> None:
        """Takes an item in if it fits. One that is not written stays in `by_id` in any case."""
        size = item.memory_bytes
        if size <= self.limit:
            self.used += size
            while self.used > self.limit:
                self._spare_the_used()
                self._leave(next(iter(self._order)))
            self.items[item.key], self._order[item] = item, None
        if size <= self.limit or not item.is_written:
            self.by_id[item.id] = item

    def offer(self, item: Item) -> None:
        """For an item that is cheap to read again. It displaces others only at its second use.

        Until then one buffer serves read after read, and stays in the processor's caches.
        """
        has_room = self.used + item.memory_bytes <= self.limit
        if has_room or self._read_once.pop(item.id, False):
            self.enter(item)
            return
        self._read_once[item.id] = True
        while len(self._read_once) > len(self.items) // READ_ONCE_PART + 1:
            self._read_once.popitem(last=False)

    def holds(self, item: Item) -> bool:
        return item in self._order

    def note_written(self, item: Item) -> None:
        item.is_written = True
        if self.by_id.get(item.id) is item and not self.holds(item):
            del self.by_id[item.id]

    def forget(self, item_id: int) -> None:
        if (item := self.by_id.get(item_id)) and self.holds(item):
            self._leave(item)
        self.by_id.pop(item_id, None)

    def clear(self) -> None:
        for item in list(self._order):
            self._leave(item)

    def forget_prebuilt_heads(self) -> None:
        for item in self._order:
            item.prebuilt = b""

    def _spare_the_used(self) -> None:
        for _ in range(MAX_SPARED):
            oldest = next(iter(self._order))
            if not oldest.was_used:
                return
            oldest.was_used = False
            self._order.move_to_end(oldest)

    def _leave(self, item: Item) -> None:
        del self._order[item], self.items[item.key]
        self.used -= item.memory_bytes
        if item.is_written:
            del self.by_id[item.id]
            self._on_leave(item)
