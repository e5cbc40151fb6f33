"""The directory as the event loop uses it: through threads, with a bound on what waits."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from edgeproxy.errors import describe_error, describe_os_error
from edgeproxy.observe.logs import Warnings
from edgeproxy.observe.stats import Stats
from edgeproxy.store.directory import Directory, FreeRoom
from edgeproxy.store.item import Item
from edgeproxy.store.record import encode_record, is_damage
from edgeproxy.store.threads import ThreadPool
from edgeproxy.store.trouble import Cause, Troubles, cause_of

T = TypeVar("T")

MAX_UNWRITTEN_BYTES = 16 << 20
MAX_WAITING_BYTES = 16 << 20
"""The most that may wait for room among the unwritten. Beyond it, new fills begin late."""
LONGEST_DELAY_SECONDS = 1
READ_THREADS = 4
SHORTAGE_SECONDS, SHORTAGE_RETRY_SECONDS = 3, 0.05


class Disk:
    def __init__(self, directory: Directory, stats: Stats) -> None:
        self.directory = directory
        self.troubles = Troubles(stats)
        self.refusal: OSError | None = None
        """Why an item could not be written. No other is until `try_again` has succeeded."""
        self.refused = asyncio.Event()
        self.is_unwritable = False
        """Whether the refusal has outlasted an attempt to mend it."""
        self.stats = stats
        self._warnings = Warnings(__name__)
        self._readers = ThreadPool(READ_THREADS, "store-read")
        # One thread, so that victims are gone before the item that displaced them is written.
        self._writer = ThreadPool(1, "store-write")
        self._unwritten_bytes = self._waiting_bytes = 0
        self._write_done = asyncio.Event()

    def read(self, reading: Callable[[], T]) -> asyncio.Future[T]:
        return self._readers.call(reading)

    def change(self, changing: Callable[[], T]) -> asyncio.Future[T]:
        """Queues a change behind those asked for before. A failure is counted and logged."""
        future = self._writer.call(changing)
        future.add_done_callback(self._note_failure)
        return future

    def write(
        self,
        name: str,
        item: Item,
        namespace: int,
        doomed: list[str],
        then: Callable[[bool], None],
        *,
        over_good_file: bool,
    ) -> None:
        """Queues an item's file. `then` is told whether it was written."""
        # Encoded here: a thread that runs Python must take turns with the loop.
        record = encode_record(item, namespace)
        write = self.directory.rewrite if over_good_file else self.directory.write

        def replace() -> None:
            self.directory.delete(doomed)
            write(name, record)

        def finish(writing: asyncio.Future[None]) -> None:
            self._unwritten_bytes -= item.size
            self._write_done.set()
            if (error := writing.exception()) is not None:
                self._note_refusal(error)
            then(error is None)

        self._unwritten_bytes += item.size
        self._writer.call(replace).add_done_callback(finish)

    async def try_again(self) -> bool:
        """Whether the disk takes a write. If so, items may be written again."""
        try:
            await self._writer.call(self.directory.try_writing)
        except OSError as error:
            self._note_refusal(error)
        else:
            self.refusal = None
            self.refused.clear()
        self.is_unwritable = self.refusal is not None
        return self.refusal is None

    async def free_room(self) -> FreeRoom | None:
        """The free room after the changes so far, or None if the file system does not say."""
        try:
            return await self._writer.call(self.directory.free_room)
        except OSError:
            return None

    def retry_deletions(self) -> None:
        if self.directory.undeleted:
            self.change(self.directory.retry_deletions)

    def delete(self, names: list[str]) -> None:
        if names:
            self.change(lambda: self.directory.delete(names))

    async def wait_for_room(self, size: int = 0) -> None:
        """Waits for a place in the write queue, so that a slow disk holds fills back."""
        self._waiting_bytes += size
        try:
            while self._unwritten_bytes >= MAX_UNWRITTEN_BYTES:
                self._write_done.clear()
                await self._write_done.wait()
        finally:
            self._waiting_bytes -= size

    @property
    def takes_at_once(self) -> bool:
        """Whether an item may skip `wait_for_room`, as it would only use the room for waiting."""
        is_within = self._unwritten_bytes < MAX_UNWRITTEN_BYTES + MAX_WAITING_BYTES
        return is_within and not self._waiting_bytes

    @property
    def is_behind(self) -> bool:
        return self._waiting_bytes > MAX_WAITING_BYTES

    async def keep_pace(self) -> None:
        """Delays a new fill while the disk is behind, since viewers alone could outrun it."""
        with suppress(TimeoutError):
            async with asyncio.timeout(LONGEST_DELAY_SECONDS):
                while self.is_behind:
                    self._write_done.clear()
                    await self._write_done.wait()

    async def catch_up(self) -> None:
        """Waits until the changes asked for so far would outlast the process."""
        await asyncio.wait([self.change(lambda: None)])

    def note_unreadable(self, name: str, error: BaseException) -> None:
        self.stats.store_errors["read" if isinstance(error, OSError) else "damaged"] += 1
        if isinstance(error, OSError) and not is_damage(error):
            self._note_trouble("read from", error)
        else:
            self._warnings.warn("dropped the cached file %s: %s", name, describe_error(error))

    async def outwait_shortage(self) -> bool:
        """Whether to read again. Without a descriptor, a fetch could not connect either."""
        is_brief = self.troubles.began_within(Cause.DESCRIPTORS, SHORTAGE_SECONDS)
        if is_brief:
            await asyncio.sleep(SHORTAGE_RETRY_SECONDS)
        return is_brief

    def review_troubles(self) -> None:
        descriptors = self.directory.descriptors
        if (shortage := descriptors.shortage) is not None:
            descriptors.shortage = None
            words = f"only the cache's spare descriptors are left: {describe_os_error(shortage)}"
            self.troubles.note(Cause.DESCRIPTORS, words)
        self.troubles.let_lapse()

    async def close(self) -> None:
        """Finishes the writes under way and releases the directory."""
        await self._writer.close()
        await self._readers.close()
        self.directory.close()

    def _note_refusal(self, error: BaseException) -> None:
        self.refusal = self._counted(error)
        self.refused.set()

    def _note_failure(self, change: asyncio.Future[T]) -> None:
        if error := change.exception():
            self._note_trouble("write to", self._counted(error))

    def _counted(self, failed_write: BaseException) -> OSError:
        self.stats.store_errors["write"] += 1
        return failed_write if isinstance(failed_write, OSError) else OSError(repr(failed_write))

    def _note_trouble(self, action: str, error: OSError) -> None:
        words = f"cannot {action} {self.directory.path}: {describe_os_error(error)}"
        self.troubles.note(cause_of(error), words)
