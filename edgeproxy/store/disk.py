"""The directory as the event loop uses it: through threads, with a bound on what waits."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from edgeproxy.errors import describe_error
from edgeproxy.observe.logs import Warnings
from edgeproxy.observe.stats import Stats
from edgeproxy.store.directory import Directory
from edgeproxy.store.item import Item
from edgeproxy.store.record import encode_record
from edgeproxy.store.threads import Threads

T = TypeVar("T")

MAX_UNWRITTEN_BYTES = 16 << 20
MAX_WAITING_BYTES = 16 << 20
"""Of items that wait for room among those. Beyond this, new fills begin late."""
LONGEST_DELAY_SECONDS = 1
READ_THREADS = 4


class Disk:
    def __init__(self, directory: Directory, stats: Stats) -> None:
        self.directory = directory
        self._stats = stats
        self._warnings = Warnings(__name__)
        self._readers = Threads(READ_THREADS, "store-read")
        # One thread, so that victims are gone before the item that displaced them is written.
        self._writer = Threads(1, "store-write")
        self._unwritten_bytes = self._waiting_bytes = 0
        self._write_done = asyncio.Event()

    def read(self, reading: Callable[[], T]) -> asyncio.Future[T]:
        return self._readers.call(reading)

    def change(self, changing: Callable[[], None]) -> asyncio.Future[None]:
        """Changes happen in the order asked for. A failure is counted and logged."""
        future = self._writer.call(changing)
        future.add_done_callback(self._note_failure)
        return future

    def write(
        self, name: str, item: Item, namespace: int, doomed: list[str], then: Callable[[bool], None]
    ) -> None:
        """`then` is told whether it succeeded."""
        # Encoded here: a thread that runs Python must take turns with the loop.
        record = encode_record(item, namespace)

        def replace() -> None:
            self.directory.delete(doomed)
            self.directory.write(name, record)

        def finish(writing: asyncio.Future[None]) -> None:
            self._unwritten_bytes -= item.size
            self._write_done.set()
            self._note_failure(writing)
            then(writing.exception() is None)

        self._unwritten_bytes += item.size
        self._writer.call(replace).add_done_callback(finish)

    def delete(self, names: list[str]) -> None:
        if names:
            self.change(lambda: self.directory.delete(names))

    async def wait_for_room(self, size: int = 0) -> None:
        """Call before a write, so that a slow disk holds fills back rather than filling memory."""
        self._waiting_bytes += size
        try:
            while self._unwritten_bytes >= MAX_UNWRITTEN_BYTES:
                self._write_done.clear()
                await self._write_done.wait()
        finally:
            self._waiting_bytes -= size

    @property
    def is_behind(self) -> bool:
        return self._waiting_bytes > MAX_WAITING_BYTES

    async def keep_pace(self) -> None:
        """A viewer does not wait for its item to be written, and so could outrun the disk."""
        with suppress(TimeoutError):
            async with asyncio.timeout(LONGEST_DELAY_SECONDS):
                while self.is_behind:
                    self._write_done.clear()
                    await self._write_done.wait()

    async def catch_up(self) -> None:
        """Returns when the changes asked for so far would outlast the process."""
        await asyncio.wait([self.change(lambda: None)])

    def note_unreadable(self, name: str, error: BaseException) -> None:
        self._stats.store_errors["read" if isinstance(error, OSError) else "damaged"] += 1
        self._warnings.warn("dropped the cached file %s: %s", name, describe_error(error))

    async def close(self) -> None:
        """Finish the writes under way and release the directory."""
        await self._writer.close()
        await self._readers.close()
        self.directory.close()

    def _note_failure(self, change: asyncio.Future[None]) -> None:
        if error := change.exception():
            self._stats.store_errors["write"] += 1
            self._warnings.warn(
                "cannot write to %s: %s", self.directory.path, describe_error(error)
            )
