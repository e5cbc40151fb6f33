"""The items that a cell holds: all on disk, and those used last in memory as well."""

import asyncio
from collections import OrderedDict
from collections.abc import Iterable, Set
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from xxhash import xxh3_64_intdigest

from edgeproxy.errors import describe_os_error
from edgeproxy.observe.logs import Warnings
from edgeproxy.observe.stats import Stats
from edgeproxy.placement.retention import Retention
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import ItemName
from edgeproxy.store.directory import Directory, file_name
from edgeproxy.store.index import Entry, Index, item_id
from edgeproxy.store.item import Item
from edgeproxy.store.record import DamagedRecord

MAX_UNWRITTEN_BYTES = 16 << 20
MAX_VARIANTS = 32
MAX_KNOWN_VARY = 100_000
READ_THREADS = 4


class Store:
    def __init__(self, path: Path, origin: str, capacity: int, memory: int, stats: Stats) -> None:
        """Opens the directory, which blocks. Items of another origin are not found, and age out."""
        self._namespace = xxh3_64_intdigest(origin.encode())
        self._directory = Directory(path, self._namespace)
        self._stats = stats
        self._warnings = Warnings(__name__)
        self._index = Index()
        self.retention: Retention[int] = Retention(capacity)
        self.memory_limit = memory
        self.memory_used = 0
        self._memory: OrderedDict[bytes, Item] = OrderedDict()
        self._vary: OrderedDict[int, tuple[bytes, ...]] = OrderedDict()
        self._reads: dict[Entry, asyncio.Future[Item]] = {}
        self._readers = ThreadPoolExecutor(READ_THREADS, "store-read")
        # One thread, so that victims are gone before the item that displaced them is written.
        self._writer = ThreadPoolExecutor(1, "store-write")
        self._unwritten_bytes = 0
        self._write_done = asyncio.Event()
        self._load()

    def __len__(self) -> int:
        return len(self._index.entries)

    def number_of(self, name: ItemName) -> int:
        return item_id(name, self._namespace)

    def holds(self, name: ItemName, version: int | None = None) -> bool:
        entry = self._index.entries.get(self.number_of(name))
        return entry is not None and version in (None, entry.version)

    def slices_held(self, name: ItemName) -> int:
        """Of the object that the item belongs to."""
        return self._index.count_slices(self.number_of(name))

    def in_memory(self, key: bytes) -> Item | None:
        item = self._memory.get(key)
        if item is not None:
            self._memory.move_to_end(key)
            self.retention.touch(item.id)
        return item

    async def get(self, name: ItemName) -> Item | None:
        item = self.in_memory(name.key) or await self._read(self.number_of(name))
        # Two keys may share a number.
        return item if item is not None and item.name == name else None

    def known_vary(self, resource: bytes) -> tuple[bytes, ...]:
        """The fields that the resource's variants depend on, as far as memory tells.

        A wrong answer only leads to a key that is not held, as a variant names its fields.
        """
        return self._vary.get(hash(resource), ())

    async def vary_of(self, resource: bytes) -> tuple[bytes, ...]:
        if hash(resource) not in self._vary:
            for variant in self._index.variants(self.number_of(ItemName(resource)))[-1:]:
                number = self._index.any_slice(variant)
                if number is not None and (item := await self._read(number)):
                    self._remember_vary(resource, item.head.vary)
        return self.known_vary(resource)

    def make_current(self, resource: bytes, head: Head) -> None:
        """Drop what a newly fetched head outdates: other versions, and another Vary's variants."""
        if head.vary != self.known_vary(resource):
            self.drop(resource)
            self._remember_vary(resource, head.vary)
        held = self._index.any_slice(self.number_of(ItemName(resource, head.variant)))
        if held is not None and self._index.entries[held].version != head.version:
            self._delete(self._index.slices(held))

    async def wait_for_disk(self) -> None:
        """Call before `put`, so that a slow disk holds fills back rather than filling memory."""
        while self._unwritten_bytes >= MAX_UNWRITTEN_BYTES:
            self._write_done.clear()
            await self._write_done.wait()

    def put(self, item: Item, *, changed_on_disk: bool = True) -> None:
        """Hold the item if there is room. It can be read at once, and is written soon.

        Without `changed_on_disk`, a file that holds the same bytes under an older head stays.
        """
        item.id = number = self.number_of(item.name)
        entry = self._index.entries.get(number)
        if entry and entry.written and not changed_on_disk and entry.version == item.head.version:
            self._leave_memory(entry)
            self._enter_memory(entry, item)
            return
        doomed = self._remove([number] if entry else [])
        if not self.retention.has_room_for(item.size):
            self._queue_deletion(doomed)
            return
        victims = self.retention.admit(number, item.size)
        self._stats.evictions += len(victims)
        doomed += self._remove(victims)
        entry = Entry(item.head.version, item.size, item)
        self._index.add(number, entry)
        self._enter_memory(entry, item)
        for variant in self._index.variants(number)[:-MAX_VARIANTS]:
            doomed += self._remove(self._index.slices(variant))

        self._unwritten_bytes += item.size
        writing = asyncio.get_running_loop().run_in_executor(
            self._writer, self._replace, doomed, file_name(number, entry), item
        )
        writing.add_done_callback(partial(self._after_write, entry, item))

    def drop(self, resource: bytes) -> None:
        """Remove every variant and slice of the resource."""
        plain = self.number_of(ItemName(resource))
        for first in (plain, *self._index.variants(plain)):
            self._delete(self._index.slices(first))

    def drop_object(self, name: ItemName, version: int) -> None:
        """Remove the slices that this version has of the item's variant."""
        slices = self._index.slices(self.number_of(name))
        self._delete([each for each in slices if self._index.entries[each].version == version])

    def follow_plan(self, numbers: Set[int]) -> None:
        self.retention.follow(numbers)

    async def close(self) -> None:
        """Finish the writes under way and release the directory."""
        await asyncio.to_thread(self._writer.shutdown)
        await asyncio.to_thread(self._readers.shutdown)
        self._directory.close()

    def _load(self) -> None:
        surplus = []
        for number, entry in self._directory.scan():
            if number in self._index.entries or not self.retention.has_room_for(entry.size):
                surplus.append(file_name(number, entry))
                continue
            if victims := self.retention.admit(number, entry.size):
                surplus += self._remove(victims)
            self._index.add(number, entry)
        if surplus:
            self._writer.submit(self._directory.delete, surplus)

    async def _read(self, number: int) -> Item | None:
        while (entry := self._index.entries.get(number)) is not None:
            self.retention.touch(number)
            if entry.item is not None:
                return entry.item
            reading = self._reads.get(entry)
            if reading is None:
                reading = self._reads[entry] = asyncio.get_running_loop().run_in_executor(
                    self._readers, self._read_file, number, entry
                )
                reading.add_done_callback(partial(self._after_read, number, entry))
            await asyncio.wait([reading])
            # The item may have been replaced or dropped in the meantime.
            if self._index.entries.get(number) is entry:
                return None if reading.exception() else entry.item or reading.result()
        return None

    def _read_file(self, number: int, entry: Entry) -> Item:
        item = self._directory.read(file_name(number, entry))
        item.id = self.number_of(item.name)
        if (item.id, item.head.version) != (number, entry.version):
            raise DamagedRecord("it holds another item")
        return item

    def _after_read(self, number: int, entry: Entry, reading: asyncio.Future[Item]) -> None:
        del self._reads[entry]
        error = reading.exception()
        if self._index.entries.get(number) is not entry:
            return
        if error is None:
            if entry.item is None:
                self._enter_memory(entry, reading.result())
            return
        why = describe_os_error(error) if isinstance(error, OSError) else error
        self._stats.store_errors["read" if isinstance(error, OSError) else "damaged"] += 1
        self._warnings.warn("dropped the cached file %s: %s", file_name(number, entry), why)
        self._delete([number])

    def _replace(self, doomed: list[str], name: str, item: Item) -> None:
        self._directory.delete(doomed)
        self._directory.write(name, item)

    def _after_write(self, entry: Entry, item: Item, writing: asyncio.Future[None]) -> None:
        self._unwritten_bytes -= item.size
        self._write_done.set()
        entry.written = True
        if item.key not in self._memory:
            entry.item = None
        if not self._succeeded(writing) and self._index.entries.get(item.id) is entry:
            self._remove([item.id])

    def _succeeded(self, writing: asyncio.Future[None]) -> bool:
        error = writing.exception()
        if error is not None:
            self._stats.store_errors["write"] += 1
            why = describe_os_error(error) if isinstance(error, OSError) else error
            self._warnings.warn("cannot write to %s: %s", self._directory.path, why)
        return error is None

    def _remove(self, numbers: Iterable[int]) -> list[str]:
        """Forget the items, and return the names of their files."""
        names = []
        for number in numbers:
            entry = self._index.remove(number)
            self.retention.remove(number)
            self._leave_memory(entry)
            names.append(file_name(number, entry))
        return names

    def _delete(self, numbers: Iterable[int]) -> None:
        self._queue_deletion(self._remove(numbers))

    def _queue_deletion(self, names: list[str]) -> None:
        if names:
            loop = asyncio.get_running_loop()
            deleting = loop.run_in_executor(self._writer, self._directory.delete, names)
            deleting.add_done_callback(self._succeeded)

    def _enter_memory(self, entry: Entry, item: Item) -> None:
        if item.memory_bytes > self.memory_limit:
            return
        entry.item = self._memory[item.key] = item
        self.memory_used += item.memory_bytes
        while self.memory_used > self.memory_limit:
            self._leave_memory(self._index.entries[next(iter(self._memory.values())).id])

    def _leave_memory(self, entry: Entry) -> None:
        item = entry.item
        if item is not None and self._memory.get(item.key) is item:
            del self._memory[item.key]
            self.memory_used -= item.memory_bytes
        if entry.written:
            entry.item = None

    def _remember_vary(self, resource: bytes, vary: tuple[bytes, ...]) -> None:
        self._vary.pop(hash(resource), None)
        if vary:
            self._vary[hash(resource)] = vary
            if len(self._vary) > MAX_KNOWN_VARY:
                self._vary.popitem(last=False)
