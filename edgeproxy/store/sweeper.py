"""Carries a purge out: at once in memory, then file by file on disk."""

import asyncio
from collections.abc import Iterator
from contextlib import AbstractAsyncContextManager, nullcontext
from functools import partial

from edgeproxy.rules.reasons import Reason
from edgeproxy.store.directory import PURGES
from edgeproxy.store.index import Entry
from edgeproxy.store.labels import batches, read_labels
from edgeproxy.store.purges import PendingPurge
from edgeproxy.store.store import Store


class Sweeper:
    def __init__(self, store: Store) -> None:
        self._store = store
        # A second search that waits for the first finds most items checked already.
        self._searching = asyncio.Lock()

    async def enforce(self, pending: PendingPurge) -> bool:
        """After this no covered item is served. Says whether that holds if the process dies."""
        saving = self._save()
        numbers = self._named_by(pending)
        if numbers is None:
            numbers = [item.id for item in self._store.memory.items.values()]
        for batch in batches(numbers):
            for number, _ in self._unchecked(batch, pending):
                if item := self._store.memory.at_hand.get(number):
                    self._store.apply_purges(item)
            await asyncio.sleep(0)
        await asyncio.wait([saving])
        return saving.exception() is None

    async def sweep(self, pending: PendingPurge) -> None:
        """If this is cancelled, the purge stays in force and is swept after the next start."""
        named = self._named_by(pending)
        turn: AbstractAsyncContextManager[None] = (
            self._searching if named is None else nullcontext()
        )
        async with turn:
            numbers = list(self._store.index) if named is None else named
            pending.total = len(numbers)
            for batch in batches(numbers):
                await self._check(batch, pending)
                pending.checked += len(batch)
        self._store.purges.pending.remove(pending)
        # Behind the deletions in the disk's queue.
        await asyncio.wait([self._save()])

    def _save(self) -> asyncio.Future[None]:
        disk = self._store.disk
        return disk.change(partial(disk.directory.save, PURGES, self._store.purges.encoded()))

    def _named_by(self, pending: PendingPurge) -> list[int] | None:
        if not pending.purge.names_all_it_covers:
            return None
        return [n for resource in pending.purge.resources for n in self._store.numbers_of(resource)]

    def _unchecked(self, numbers: list[int], pending: PendingPurge) -> Iterator[tuple[int, Entry]]:
        for number in numbers:
            entry = self._store.index.get(number)
            if entry is not None and entry.checked < pending.number:
                yield number, entry

    async def _check(self, numbers: list[int], pending: PendingPurge) -> None:
        store = self._store
        due = list(self._unchecked(numbers, pending))
        labels = await read_labels(store, due)
        for (number, entry), label in zip(due, labels, strict=True):
            if not store.index.still_has(number, entry):
                continue
            if item := store.memory.at_hand.get(number):
                store.apply_purges(item)
                continue
            checked = store.index[number].checked
            covering = [] if label is None else store.purges.covering(checked, *label)
            # A file that says nothing is taken for a match.
            if label is None or any(not each.purge.soft for each in covering):
                store.delete([number], Reason.PURGED)
                for each in covering:
                    each.purged += 1
            elif covering:
                await store.disk.wait_for_room()
                await store.read(number, label[0], for_use=False)
            else:
                store.note_checked(number)
