"""Gets items out of the store, from memory or their files, and checks them against purges."""

import asyncio
from functools import partial

from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.reasons import Reason
from edgeproxy.store.contents import Contents
from edgeproxy.store.directory import file_name
from edgeproxy.store.index import Entry, make_item_id
from edgeproxy.store.item import Item
from edgeproxy.store.record import DamagedRecord, is_damage
from edgeproxy.store.writer import StoreWriter

BATCH = 500
"""How many items a search of the store takes in one step."""
MAX_BYTES_A_TURN, LEAST_READ_BYTES = 32 << 20, 64 << 10
"""What the loop itself reads in one turn. Slow viewers hold their items until the next."""

Metadata = tuple[bytes, Head]
"""An item's resource and head."""


class StoreReader:
    def __init__(self, held: Contents, writer: StoreWriter) -> None:
        self._held, self._writer = held, writer
        self._reads_by_serial: dict[int, asyncio.Future[Item]] = {}
        self._room_this_turn = MAX_BYTES_A_TURN

    async def get(self, name: ItemName) -> Item | None:
        held = self._held
        # A copy that a purge is about to reach must not be renewed first, and so escape it.
        item = None if held.purges.pending else held.memory.items.get(name.key)
        if item is None and (item_id := held.id_of(name)) in held.index:
            item = await self.read(item_id, name.resource)
        # Two keys may share an id.
        return item if item is not None and item.name == name else None

    def get_at_once(self, name: ItemName) -> Item | None:
        """An item that is not in the memory tier, if it can be had without waiting."""
        held = self._held
        if (entry := held.index.get(item_id := held.id_of(name))) is None:
            return None
        if held.purges.pending or item_id in held.memory.by_id or self._room_this_turn <= 0:
            return None
        if self._room_this_turn == MAX_BYTES_A_TURN:
            asyncio.get_running_loop().call_soon(self._begin_turn)
        self._room_this_turn -= max(entry.size, LEAST_READ_BYTES)
        file, namespace = file_name(item_id, entry), held.namespace_of(name.resource)
        item = held.disk.directory.read_at_once(file, namespace)
        if item is None or item.name != name or _fault_in(item, entry):
            return None
        item.id, item.confirmed, item.is_written = item_id, entry.confirmed, True
        held.memory.offer(item)
        return item

    async def read(self, item_id: int, resource: bytes, *, for_use: bool = True) -> Item | None:
        """The item with that id, if it is held. Only `for_use` does it enter memory."""
        held, namespace = self._held, self._held.namespace_of(resource)
        while (entry := held.index.get(item_id)) is not None:
            item = held.memory.by_id.get(item_id)
            item = item or await self._read_file(item_id, entry, namespace)
            # Meanwhile, or by a purge, the item may have been replaced or dropped.
            if not held.index.still_has(item_id, entry):
                continue
            if item is None:
                if await held.disk.outwait_shortage():
                    continue
                return None
            item = held.memory.by_id.get(item_id, item)
            if not self.apply_purges(item):
                continue
            if namespace != held.namespace_of(resource):
                return None
            if for_use and item_id not in held.memory.by_id:
                held.memory.enter(item)
            return item
        return None

    async def read_metadata(self, entries: list[tuple[int, Entry]]) -> list[Metadata | Exception]:
        """Each item's metadata, or why its file gives none. Entries may be replaced meanwhile."""

        def metadata_of(item_id: int, entry: Entry) -> Metadata | Exception:
            if item := self._held.memory.by_id.get(item_id):
                return item.name.resource, item.head
            try:
                return self._held.disk.directory.read_metadata(file_name(item_id, entry))
            except (OSError, DamagedRecord) as error:
                return error

        return await self._held.disk.read(lambda: [metadata_of(*each) for each in entries])

    def apply_purges(self, item: Item) -> bool:
        """Whether a held item is untouched by pending purges. If not, it is gone or made stale."""
        held, purges = self._held, self._held.purges
        if not purges.pending:
            return True
        covering = purges.covering(held.index[item.id].checked, item.name.resource, item.head)
        for each in covering:
            each.purged += 1
        if not covering:
            held.index.note_checked(item.id, purges.latest)
        elif all(each.purge.soft for each in covering) and item.id == held.id_of(item.name):
            head = item.head.stale_from(covering[0].at)
            head.never_stale |= any(each.purge.strict for each in covering)
            self._writer.swap(item, Item(item.name, head, item.body))
        else:
            held.delete([item.id], Reason.PURGED)
        return not covering

    def note_unreadable(self, item_id: int, entry: Entry, error: BaseException) -> None:
        """Counts and logs a failed read. Only damage drops the item."""
        self._held.disk.note_unreadable(file_name(item_id, entry), error)
        if is_damage(error):
            self._held.delete([item_id])

    def _begin_turn(self) -> None:
        self._room_this_turn = MAX_BYTES_A_TURN

    async def _read_file(self, item_id: int, entry: Entry, namespace: int) -> Item | None:
        """Reads an item's file, once for all requests that want it meanwhile."""

        def read() -> Item:
            item = self._held.disk.directory.read(file_name(item_id, entry), namespace)
            if make_item_id(item.name, namespace) != item_id:
                raise DamagedRecord("it holds another item")
            if fault := _fault_in(item, entry):
                raise DamagedRecord(fault)
            item.id, item.confirmed, item.is_written = item_id, entry.confirmed, True
            return item

        reading = self._reads_by_serial.get(entry.serial)
        if reading is None:
            reading = self._reads_by_serial[entry.serial] = self._held.disk.read(read)
            reading.add_done_callback(partial(self._after_read, item_id, entry))
        try:
            return await asyncio.shield(reading)
        except Exception:
            return None

    def _after_read(self, item_id: int, entry: Entry, reading: asyncio.Future[Item]) -> None:
        del self._reads_by_serial[entry.serial]
        error = reading.exception()
        if error is not None and self._held.index.still_has(item_id, entry):
            self.note_unreadable(item_id, entry, error)


def _fault_in(item: Item, entry: Entry) -> str | None:
    if item.head.version != entry.version:
        return "it holds another item"
    return "it holds a part that was taken for the whole" if item.head.is_of_a_part else None
