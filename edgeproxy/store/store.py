"""The items that a cell holds: on disk unless that refuses, and those used lately in memory."""

import asyncio
from collections import OrderedDict
from collections.abc import Callable, Collection, Iterable
from functools import partial

from msgspec.structs import replace
from xxhash import xxh3_64_intdigest

from edgeproxy.observe.stats import Stats
from edgeproxy.placement.eviction import EvictionManager
from edgeproxy.placement.homes import Homes
from edgeproxy.rules.forwarding import ForwardReason
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.reasons import Reason
from edgeproxy.store.directory import PURGES, file_name
from edgeproxy.store.disk import Disk
from edgeproxy.store.events import RecentEvents
from edgeproxy.store.hot_copies import HotCopies
from edgeproxy.store.index import Entry, Index, make_item_id
from edgeproxy.store.item import LARGEST_USUAL_FOOTPRINT, Item
from edgeproxy.store.memory import MemoryTier
from edgeproxy.store.pending_purges import Purges
from edgeproxy.store.purge_file import PurgeFile
from edgeproxy.store.record import DamagedRecord, is_damage
from edgeproxy.store.transient import TransientSlices

MAX_VARIANTS = 32
MAX_KNOWN_VARY = 100_000
TRANSIENT_PART_OF_MEMORY = 8


class Store:
    def __init__(
        self,
        disk: Disk,
        origin: str,
        eviction: EvictionManager,
        homes: Homes,
        memory: int,
        stats: Stats,
    ) -> None:
        """`load` must follow."""
        self.disk = disk
        self.index = Index()
        self.memory = MemoryTier(memory, self._note_left_memory)
        self.in_memory_alone: dict[int, bool] = {}
        """Items that the disk refused, and whether they were expected. They have no room."""
        self.capacity = eviction.capacity
        """As configured. The room's is less while the disk has less."""
        self._transient = TransientSlices(memory // TRANSIENT_PART_OF_MEMORY)
        self._hot_copies = HotCopies(memory // TRANSIENT_PART_OF_MEMORY)
        self.eviction = eviction
        self._homes = homes
        self.owner_of: Callable[[bytes], int] | None = None
        """While there are quotas, whose a resource counts against."""
        self.purges = Purges(None)
        self.events = RecentEvents()
        self._stats = stats
        self._vary: OrderedDict[int, tuple[bytes, ...]] = OrderedDict()
        self._reads: dict[int, asyncio.Future[Item]] = {}
        """By the entry's serial."""
        self.change_origin(origin)

    async def load(self) -> None:
        self.purges = Purges(await self.disk.read(partial(self.disk.directory.load, PURGES)))
        self.purge_file = PurgeFile(self.disk, self.purges)
        self.disk.delete(await self.disk.read(self._list_files))

    def __len__(self) -> int:
        return len(self.index)

    def change_origin(self, origin: str) -> None:
        """Resources with no scope are this origin's. Another's are not found, and age out."""
        self.origin, self._namespace = origin, xxh3_64_intdigest(origin.encode())
        self.memory.clear()
        self._drop_unkept()

    def id_of(self, name: ItemName) -> int:
        return make_item_id(name, self._namespace_of(name.resource))

    def ids_of(self, resource: bytes) -> list[int]:
        """Of every variant and slice that is held."""
        plain = self.id_of(ItemName(resource))
        objects = (plain, *self.index.variants(plain))
        return [item_id for first in objects for item_id in self.index.slices(first)]

    def holds(self, name: ItemName, version: int | None = None) -> bool:
        item_id = self.id_of(name)
        return item_id in self.index and (version is None or version == self.index[item_id].version)

    def slices_held(self, name: ItemName) -> int:
        """Of the object that the item belongs to."""
        return self.index.count_slices(self.id_of(name))

    def kind_of_miss(self, name: ItemName) -> ForwardReason:
        """For an item that is not to be had here."""
        item_id = self.id_of(name)
        if self.index.count_slices(item_id) > (item_id in self.index):
            return ForwardReason.PARTIAL
        has_others = len(self.index.variants(item_id)) > (item_id in self.index)
        return ForwardReason.VARY_MISS if has_others else ForwardReason.URI_MISS

    def note_hit(self, item: Item, from_sibling: bool) -> None:
        item.was_used = True
        if item.homes_epoch != self._homes.epoch:
            self._find_home(item)
        self.eviction.touch(item.id, item.at_home, from_sibling)

    def note_miss(self, name: ItemName, home_slice: int, from_sibling: bool) -> None:
        at_home = self._homes.is_here(name.resource, home_slice)
        self.eviction.touch(self.id_of(name), at_home, from_sibling)

    def note_event(self, resource: bytes, reason: Reason, status: int | None = None) -> None:
        self.events.note(self.id_of(ItemName(resource)), reason, status)

    def note_first_event(self, resource: bytes, reason: Reason) -> None:
        """For a reason that would hide a better one."""
        item_id = self.id_of(ItemName(resource))
        if self.events.of(item_id) is None and self.index.any_slice(item_id) is None:
            self.events.note(item_id, reason)

    async def get(self, name: ItemName) -> Item | None:
        # A copy that a purge is about to reach must not be renewed first, and so escape it.
        item = None if self.purges.pending else self.memory.items.get(name.key)
        item = item or await self.read(self.id_of(name), name.resource)
        # Two keys may share a number.
        return item if item is not None and item.name == name else None

    async def bring_into_memory(self, name: ItemName) -> bool:
        """Whether the item was on disk alone, and is now in memory as well."""
        item_id = self.id_of(name)
        if item_id not in self.index or item_id in self.memory.by_id:
            return False
        fits = 2 * self.index[item_id].size <= self.memory.limit
        return fits and await self.read(item_id, name.resource) is not None

    def passing(self, name: ItemName, version: int) -> Item | None:
        """A later slice that was lately fetched but not kept."""
        return self._transient.get(name, version, self.purges.latest)

    def borrowed(self, name: ItemName) -> Item | None:
        """A sibling's copy that was not kept, and that a crowd wants. Counts the request."""
        return self._hot_copies.ask(name, self.purges.latest)

    def borrow(self, item: Item) -> None:
        if not self.holds(item.name):
            self._hot_copies.offer(item, self.purges.latest)

    async def read(self, item_id: int, resource: bytes, *, for_use: bool = True) -> Item | None:
        """Without `for_use`, the item does not enter memory."""
        namespace = self._namespace_of(resource)
        while (entry := self.index.get(item_id)) is not None:
            item = self.memory.by_id.get(item_id)
            item = item or await self._read_file(item_id, entry, namespace)
            # Meanwhile, or by a purge, the item may have been replaced or dropped.
            if not self.index.still_has(item_id, entry):
                continue
            if item is None:
                if await self.disk.outwait_shortage():
                    continue
                return None
            item = self.memory.by_id.get(item_id, item)
            if not self.apply_purges(item):
                continue
            if namespace != self._namespace_of(resource):
                return None
            if for_use and item_id not in self.memory.by_id:
                self.memory.enter(item)
            return item
        return None

    def known_vary(self, resource: bytes) -> tuple[bytes, ...]:
        """The fields that the resource's variants depend on, as far as memory tells.

        A wrong answer only leads to a key that is not held, as a variant names its fields.
        """
        return self._vary.get(hash(resource), ())

    async def vary_of(self, resource: bytes) -> tuple[bytes, ...]:
        if self.index.has_variants and hash(resource) not in self._vary:
            for variant in self.index.variants(self.id_of(ItemName(resource)))[-1:]:
                item_id = self.index.any_slice(variant)
                if item_id is not None and (item := await self.read(item_id, resource)):
                    self._remember_vary(resource, item.head.vary)
        return self.known_vary(resource)

    def make_current(self, resource: bytes, head: Head) -> None:
        """Drop what a newly fetched head outdates: other versions, and another Vary's variants."""
        if head.vary != (known := self.known_vary(resource)):
            if known:
                self.drop(resource)
            else:  # Any variants are held under a Vary that could not be read.
                self._drop_unkept(resource)
                self.delete(self.index.slices(self.id_of(ItemName(resource))))
            self._remember_vary(resource, head.vary)
        held = self.index.any_slice(self.id_of(ItemName(resource, head.variant)))
        if held is not None and self.index[held].version != head.version:
            self.delete(self.index.slices(held))

    def put(self, item: Item, *, changed_on_disk: bool = True, expected: bool = False) -> None:
        """Hold the item if it is worth its room. It can be read at once, and is written soon.

        Without `changed_on_disk`, a file that holds the same bytes under an older head stays.
        An item that the operator has `expected` is held whatever its worth.
        """
        item.id = item_id = self.id_of(item.name)
        if item_id in self.in_memory_alone:
            self._unlist([item_id])
        entry, older = self.index.get(item_id), self.memory.by_id.get(item_id)
        is_filed = entry and entry.version == item.head.version and (not older or older.is_written)
        # A purge may be about to reach the file, and would pass over the new entry.
        file_is_good = bool(is_filed) and not self.purges.pending
        is_refused = self.disk.refusal is not None
        if entry and is_filed and (not changed_on_disk or (is_refused and file_is_good)):
            item.is_written = True
            self.memory.forget(item_id)
            self.memory.enter(item)
            self.index.amend(item_id, replace(entry, confirmed=item.confirmed))
        elif is_refused or self.eviction.capacity < item.size <= self.capacity:
            self.disk.delete(self._remove([item_id] if entry else []))
            self._hold_in_memory(item, expected)
        elif entry and entry.size == item.size:
            old_file = self._unlist([item_id])  # It keeps its standing with the policy.
            self._enter(item, expected, [] if file_is_good else old_file, file_is_good)
        else:
            self._offer(item, expected, self._remove([item_id] if entry else []))

    def write_out(self, item_id: int) -> None:
        """Offer the disk an item that it has refused, if that is still held."""
        item = self.memory.by_id[item_id] if item_id in self.in_memory_alone else None
        if item is not None and self.apply_purges(item):
            expected = self.in_memory_alone[item_id]
            self._unlist([item_id])
            item.is_written = False
            if item.id == self.id_of(item.name):
                self.put(item, expected=expected)

    def resize(self, capacity: int) -> None:
        self.disk.delete(self._evict(self.eviction.resize(capacity, LARGEST_USUAL_FOOTPRINT)))

    def apply_purges(self, item: Item) -> bool:
        """For a held item. False if it has gone, or has made way for a stale copy of itself."""
        if not self.purges.pending:
            return True
        entry = self.index[item.id]
        covering = self.purges.covering(entry.checked, item.name.resource, item.head)
        if not covering:
            self.note_checked(item.id)
            return True
        for each in covering:
            each.purged += 1
        is_soft = all(each.purge.soft for each in covering)
        if not is_soft or item.id != self.id_of(item.name):
            self.delete([item.id], Reason.PURGED)
            return False
        stale = Item(item.name, item.head.stale_from(covering[0].at), item.body)
        stale.head.never_stale |= any(each.purge.strict for each in covering)
        stale.id, was_in_memory = item.id, self.memory.holds(item)
        if not (old_file := self._unlist([item.id])):
            self._hold_in_memory(stale, expected=False)
            return False
        if was_in_memory:
            self.memory.enter(stale)
        self.memory.by_id[item.id] = stale
        self._write(self._list(stale), stale, old_file, over_good_file=False)
        return False

    def note_checked(self, item_id: int) -> None:
        """No purge so far concerns the item."""
        self.index.amend(item_id, replace(self.index[item_id], checked=self.purges.latest))

    def drop(self, resource: bytes) -> None:
        """Remove every variant and slice of the resource."""
        self.delete(self.ids_of(resource))
        self._drop_unkept(resource)

    def drop_object(self, name: ItemName, version: int) -> None:
        """Remove the slices that this version has of the item's variant."""
        self._drop_unkept(name.resource)
        slices = self.index.slices(self.id_of(name))
        self.delete([each for each in slices if self.index[each].version == version])

    def delete(self, item_ids: Collection[int], reason: Reason = Reason.REMOVED) -> None:
        for item_id in item_ids:
            self.events.note(item_id, reason)
        self.disk.delete(self._remove(item_ids))

    def _offer(self, item: Item, expected: bool, doomed: list[str]) -> None:
        owner = self.owner_of(item.name.resource) if self.owner_of else None
        self._find_home(item)
        victims = self.eviction.offer(item.id, item.size, item.at_home, owner, expected)
        if victims is None:
            self.disk.delete(doomed)
            self._let_pass(item, Reason.DECLINED)
        else:
            self._enter(item, expected, doomed + self._evict(victims), over_good_file=False)

    def _enter(self, item: Item, expected: bool, doomed: list[str], over_good_file: bool) -> None:
        """The item has its room."""
        self.events.note(item.id, Reason.STORED)
        if expected:
            self.eviction.protect(item.id)
        entry = self._list(item)
        self.memory.enter(item)
        doomed += self._remove_surplus_variants(item)
        self._write(entry, item, doomed, over_good_file)

    def _hold_in_memory(self, item: Item, expected: bool) -> None:
        eviction = self.eviction
        if eviction.planned_only and not eviction.is_planned(item.id):
            self._let_pass(item, Reason.DECLINED)
        elif item.memory_bytes > self.memory.limit:
            self._let_pass(item, Reason.DISK)
        else:
            self.events.note(item.id, Reason.DISK)
            item.is_written = True  # Nothing waits for the disk.
            self._list(item)
            self.memory.enter(item)
            self.in_memory_alone[item.id] = expected
            self.disk.delete(self._remove_surplus_variants(item))

    def _note_left_memory(self, item: Item) -> None:
        if self.in_memory_alone.pop(item.id, None) is not None:
            self.index.remove(item.id)

    def _let_pass(self, item: Item, reason: Reason) -> None:
        self.events.note(item.id, reason)
        if item.name.slice_index:
            self._transient.add(item, self.purges.latest)

    def _evict(self, victims: list[int]) -> list[str]:
        self._stats.evictions += len(victims)
        for victim in victims:
            self.events.note(victim, Reason.EVICTED)
        return self._unlist(victims)

    def _remove_surplus_variants(self, item: Item) -> list[str]:
        surplus = self.index.variants(item.id)[:-MAX_VARIANTS] if item.name.variant else ()
        return [name for each in surplus for name in self._remove(self.index.slices(each))]

    def _drop_unkept(self, resource: bytes | None = None) -> None:
        self._transient.drop(resource)
        self._hot_copies.drop(resource)

    def _namespace_of(self, resource: bytes) -> int:
        # A scope names its origin itself.
        return self._namespace if resource.startswith(b"/") else 0

    def _find_home(self, item: Item) -> None:
        home_slice = item.name.slice_index if item.head.sliceable else 0
        item.at_home = self._homes.is_here(item.name.resource, home_slice)
        item.homes_epoch = self._homes.epoch

    def _list_files(self) -> list[str]:
        """Returns those that have no room."""
        surplus, index, offer = [], self.index, self.eviction.offer
        sizes: dict[int, int] = {}  # Few differ, and the room need not keep a number for each.
        for item_id, entry in self.disk.directory.scan():
            size = sizes.setdefault(entry.size, entry.size)
            victims = None if item_id in index else offer(item_id, size, True, None, True)
            if victims is None:
                surplus.append(file_name(item_id, entry))
                continue
            if victims:
                surplus += self._unlist(victims)
            index.add(item_id, entry.version, size)
        return surplus

    async def _read_file(self, item_id: int, entry: Entry, namespace: int) -> Item | None:
        """Requests for one item share one read. Only damage drops the item."""

        def read() -> Item:
            item = self.disk.directory.read(file_name(item_id, entry), namespace)
            if (make_item_id(item.name, namespace), item.head.version) != (item_id, entry.version):
                raise DamagedRecord("it holds another item")
            if item.head.is_of_a_part:
                raise DamagedRecord("it holds a part that was taken for the whole")
            item.id, item.confirmed, item.is_written = item_id, entry.confirmed, True
            return item

        reading = self._reads.get(entry.serial)
        if reading is None:
            reading = self._reads[entry.serial] = self.disk.read(read)
            reading.add_done_callback(partial(self._after_read, item_id, entry))
        try:
            return await asyncio.shield(reading)
        except Exception:
            return None

    def _after_read(self, item_id: int, entry: Entry, reading: asyncio.Future[Item]) -> None:
        del self._reads[entry.serial]
        error = reading.exception()
        if error is not None and self.index.still_has(item_id, entry):
            self.disk.note_unreadable(file_name(item_id, entry), error)
            if is_damage(error):
                self.delete([item_id])

    def _write(self, entry: Entry, item: Item, doomed: list[str], over_good_file: bool) -> None:
        name, namespace = file_name(item.id, entry), self._namespace_of(item.name.resource)

        def finish(succeeded: bool) -> None:
            self.memory.note_written(item)
            if succeeded or over_good_file or not self.index.still_has(item.id, entry):
                return
            self.events.note(item.id, Reason.DISK)
            if self.memory.holds(item):
                self.eviction.remove(item.id)
                self.in_memory_alone[item.id] = False
            else:
                self._remove([item.id])

        self.disk.write(name, item, namespace, doomed, finish, over_good_file=over_good_file)

    def _remove(self, item_ids: Collection[int]) -> list[str]:
        """Forget the items, and return the names of their files."""
        for item_id in item_ids:
            self.eviction.remove(item_id)
        return self._unlist(item_ids)

    def _list(self, item: Item) -> Entry:
        version, latest = item.head.version, self.purges.latest
        serial = self.index.add(item.id, version, item.size, latest, item.confirmed)
        return Entry(version, item.size, serial)

    def _unlist(self, item_ids: Iterable[int]) -> list[str]:
        names = []
        for item_id in item_ids:
            has_file = self.in_memory_alone.pop(item_id, None) is None
            self.memory.forget(item_id)
            entry = self.index.remove(item_id)
            if has_file:
                names.append(file_name(item_id, entry))
        return names

    def _remember_vary(self, resource: bytes, vary: tuple[bytes, ...]) -> None:
        self._vary.pop(hash(resource), None)
        if vary:
            self._vary[hash(resource)] = vary
            if len(self._vary) > MAX_KNOWN_VARY:
                self._vary.popitem(last=False)
