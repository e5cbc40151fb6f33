"""Carries a purge out: at once in memory, then file by file on disk."""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from time import monotonic

from edgeproxy.pacing import paced
from edgeproxy.rules.reasons import Reason
from edgeproxy.store.index import Entry
from edgeproxy.store.pending_purges import PendingPurge
from edgeproxy.store.reader import BATCH
from edgeproxy.store.store import Store

UNREADABLE_SECONDS, RETRY_SECONDS = 60, 0.5


class Sweeper:
    def __init__(self, store: Store) -> None:
        self._store = store
        # A second search that waits for the first finds most items checked already.
        self._searching = asyncio.Lock()

    async def enforce(self, pending: PendingPurge) -> None:
        """Applies the purge to what is in memory. After this no covered item is served."""
        item_ids = self._named_by(pending)
        if item_ids is None:
            item_ids = [item.id for item in self._store.memory.items.values()]
        async for batch in paced(item_ids, BATCH):
            for item_id, _ in self._unchecked(batch, pending):
                if item := self._store.memory.by_id.get(item_id):
                    self._store.reader.apply_purges(item)

    async def sweep(self, pending: PendingPurge) -> None:
        """Applies the purge to the files. If this is cancelled, the next start resumes it."""
        named = self._named_by(pending)
        async with self._searching if named is None else nullcontext():
            item_ids = list(self._store.index) if named is None else named
            pending.total, unread = len(item_ids), []
            async for batch in paced(item_ids, BATCH):
                unread += await self._check(batch, pending)
                pending.checked += len(batch)
        # A file that cannot be read may be good, until the purge can wait for it no longer.
        deadline = monotonic() + (UNREADABLE_SECONDS if named is None or pending.purge.soft else 0)
        while unread and monotonic() < deadline:
            await asyncio.sleep(RETRY_SECONDS)
            batches = paced(unread, BATCH)
            unread = [n async for batch in batches for n in await self._check(batch, pending)]
        async for batch in paced(unread, BATCH):
            self._store.delete([n for n, _ in self._unchecked(batch, pending)], Reason.PURGED)

    def _named_by(self, pending: PendingPurge) -> list[int] | None:
        if not pending.purge.names_all_it_covers:
            return None
        return [n for resource in pending.purge.resources for n in self._store.ids_of(resource)]

    def _unchecked(
        self, item_ids: Sequence[int], pending: PendingPurge
    ) -> Iterator[tuple[int, Entry]]:
        for item_id in item_ids:
            entry = self._store.index.get(item_id)
            if entry is not None and entry.checked < pending.number:
                yield item_id, entry

    async def _check(self, item_ids: Sequence[int], pending: PendingPurge) -> list[int]:
        """Checks these items against the pending purges. Returns those that could not be read."""
        store = self._store
        due = list(self._unchecked(item_ids, pending))
        found = await store.reader.read_metadata(due)
        for (item_id, entry), metadata in zip(due, found, strict=True):
            if not store.index.still_has(item_id, entry):
                continue
            if item := store.memory.by_id.get(item_id):
                store.reader.apply_purges(item)
                continue
            if isinstance(metadata, Exception):
                store.reader.note_unreadable(item_id, entry, metadata)
                continue
            covering = store.purges.covering(store.index[item_id].checked, *metadata)
            if any(not each.purge.soft for each in covering):
                store.delete([item_id], Reason.PURGED)
                for each in covering:
                    each.purged += 1
            elif covering:
                await store.disk.wait_for_room()
                await store.reader.read(item_id, metadata[0], for_use=False)
            else:
                store.index.note_checked(item_id, store.purges.latest)
        return [item_id for item_id, _ in self._unchecked(item_ids, pending)]
