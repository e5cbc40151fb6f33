"""Passes the held items to another eviction manager, while the cell serves on."""

from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager

from edgeproxy.pacing import paced
from edgeproxy.placement.eviction import EvictionManager
from edgeproxy.store.contents import Contents


@asynccontextmanager
async def handed_over(store: Contents, successor: EvictionManager) -> AsyncIterator[None]:
    """Enters in the very turn in which the successor takes charge, with every item.

    Until then the old manager decides, so a cancellation changes nothing.
    """
    former = store.eviction
    if successor is former:
        yield
        return
    sizes: dict[int, int] = {}  # Few differ, and eviction need not keep a number for each.

    def bring_up_to_date(item_ids: Iterable[int]) -> None:
        # With what has left taken out first, the successor never has to evict.
        pending = changed | dict.fromkeys(item_ids)
        changed.clear()
        for item_id in pending:
            successor.remove(item_id)
        if successor.capacity != former.capacity:
            successor.resize(former.capacity, 0)
        for item_id in pending:
            if (entry := store.index.get(item_id)) and item_id not in store.in_memory_alone:
                size = sizes.setdefault(entry.size, entry.size)
                successor.offer(item_id, size, True, None, True)

    changed: dict[int, None] = {}
    store.changed = changed
    try:
        # What is in memory was used last, so it comes once more at the end.
        item_ids = list(store.index)
        item_ids += store.memory.by_id
        async for batch in paced(item_ids):
            bring_up_to_date(batch)
        bring_up_to_date(())
    finally:
        store.changed = None
    store.eviction = successor
    yield
    # Freeing large tables at once would hold up the hits.
    async for batch in paced(item_ids):
        for item_id in batch:
            former.remove(item_id)
