"""Fits the store to the disk that it really has, and takes the disk back into use after a refusal.

Items are evicted only when one has been refused for lack of room, and ever more slowly, so a
neighbour that fills the disk without end does not empty the cache along the way.
"""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from time import monotonic

from edgeproxy.errors import describe_os_error
from edgeproxy.store.directory import FreeRoom
from edgeproxy.store.item import BLOCK_BYTES, LARGEST_USUAL_FOOTPRINT
from edgeproxy.store.store import Store
from edgeproxy.store.trouble import Cause, cause_of
from edgeproxy.units import format_size

TICK_SECONDS = 0.5
SHORTEST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 2, 60
"""The pause between two times that the store shrinks."""
MARGIN_PART, LARGEST_MARGIN = 20, 256 << 20
EVICTED_AT_ONCE = 1 << 20
MOST_FREE_WHEN_FULL = 64 << 20
"""The most free room on a full disk. One that refuses with more has a hidden limit."""


class CacheManager:
    def __init__(self, store: Store, retry_saves: Callable[[], None]) -> None:
        self._retry_saves = retry_saves
        self._store, self._disk = store, store.disk
        self._lack: tuple[Cause, str] | None = None
        """Why the store is smaller than `capacity`."""
        self._hidden_limit: int | None = None
        self._pause, self._pause_ends = 0.0, 0.0
        self._evicted_in_vain = 0

    async def run(self) -> None:
        disk = self._disk
        try:
            while True:
                self._store.writer.release_unused()
                if disk.refusal is not None:
                    await self._meet_refusal()
                    await asyncio.sleep(TICK_SECONDS)
                else:
                    await self._tidy_up()
                    with suppress(TimeoutError):
                        async with asyncio.timeout(TICK_SECONDS):
                            await disk.refused.wait()
                disk.review_troubles()
        finally:
            self._retry_saves()

    async def _meet_refusal(self) -> None:
        disk = self._disk
        await disk.catch_up()  # Then all that eviction counts is on the disk.
        assert disk.refusal is not None
        cause, why = cause_of(disk.refusal), describe_os_error(disk.refusal)
        if cause in (Cause.SPACE, Cause.QUOTA):
            free = await disk.free_room()
            self._hidden_limit = self._store.eviction.used
            if cause is Cause.SPACE and free and self._bytes_in(free) < MOST_FREE_WHEN_FULL:
                self._hidden_limit = None
                if self._bytes_in(free) < free.bytes:
                    cause, why = Cause.INODES, "No inodes left on device"
            self._lack = cause, why
            await self._retreat()
            self._note_lack()
        else:
            words = f"cannot write to {disk.directory.path}: {why}; new items are held in memory"
            disk.troubles.note(cause, words)
        if await disk.try_again():
            self._evicted_in_vain = 0
            await self._write_out()
        self._retry_saves()

    async def _tidy_up(self) -> None:
        self._disk.retry_deletions()
        self._retry_saves()
        if self._lack is not None:
            await self._advance()

    async def _retreat(self) -> None:
        """Makes the store smaller. If deleting frees nothing, as under a snapshot, half stays."""
        used, vain, now, margin = self._store.eviction.used, self._evicted_in_vain, monotonic(), 0
        if now >= self._pause_ends and vain < used:
            margin = max(min(_margin_of(used) + vain, (used - vain) // 2), 1)
            is_new = now > self._pause_ends + LONGEST_PAUSE_SECONDS
            doubled = min(2 * self._pause, LONGEST_PAUSE_SECONDS)
            self._pause = SHORTEST_PAUSE_SECONDS if is_new or not doubled else doubled
            self._pause_ends = now + self._pause
        goal = used - margin
        while self._store.eviction.used > goal + EVICTED_AT_ONCE:
            self._store.writer.resize(self._store.eviction.used - EVICTED_AT_ONCE)
            await asyncio.sleep(0)
        self._store.writer.resize(goal)
        self._evicted_in_vain += used - self._store.eviction.used

    async def _advance(self) -> None:
        """Grows the store as far as the disk says, or past a hidden limit once writes have."""
        used = self._store.eviction.used
        if free := await self._disk.free_room():
            total = used + self._bytes_in(free)
            ceiling = total - _margin_of(total)
            if (limit := self._hidden_limit) is not None:
                step = max(_margin_of(limit), 2 * LARGEST_USUAL_FOOTPRINT)
                if used <= limit + step:
                    has_paused = monotonic() > self._pause_ends
                    ceiling = min(ceiling, limit + 2 * step) if has_paused else 0
            if ceiling > self._store.eviction.capacity and self._disk.refusal is None:
                self._store.writer.resize(min(ceiling, self._store.capacity))
                await self._write_out()
        if self._store.eviction.capacity < self._store.capacity:
            self._note_lack()
        else:
            self._lack = None

    async def _write_out(self) -> None:
        """Writes the refused items one at a time, so little is evicted in vain if it recurs."""
        store = self._store
        for item_id in list(store.in_memory_alone):
            if self._disk.refusal is not None:
                return
            item = store.memory.by_id[item_id] if item_id in store.in_memory_alone else None
            if item is not None and store.reader.apply_purges(item):
                store.writer.put_again(item)
            await self._disk.catch_up()

    def _note_lack(self) -> None:
        assert self._lack is not None
        cause, why = self._lack
        room, capacity = map(format_size, (self._store.eviction.capacity, self._store.capacity))
        words = (
            f"{self._disk.directory.path} has room for {room}, not for "
            f"the capacity of {capacity}: {why}; the cell holds what fits"
        )
        self._disk.troubles.note(cause, words)

    def _bytes_in(self, free: FreeRoom) -> int:
        """What more could be held, of items like the present ones."""
        if free.inodes is None:
            return free.bytes
        files = len(self._store) - len(self._store.in_memory_alone)
        usual_size = self._store.eviction.used // files if files else BLOCK_BYTES
        return min(free.bytes, free.inodes * usual_size)


def _margin_of(size: int) -> int:
    return min(size // MARGIN_PART, LARGEST_MARGIN)
