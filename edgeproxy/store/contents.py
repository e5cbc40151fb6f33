"""What the store holds: the index of its items, their copies in memory, and their removal."""

from collections.abc import Collection, Iterable
from functools import lru_cache

from xxhash import xxh3_64_intdigest

from edgeproxy.placement.eviction import EvictionManager
from edgeproxy.rules.forwarding import ForwardReason
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.reasons import Reason
from edgeproxy.store.directory import file_name
from edgeproxy.store.disk import Disk
from edgeproxy.store.events import RecentEvents
from edgeproxy.store.index import Entry, Index, make_item_id
from edgeproxy.store.item import Item
from edgeproxy.store.memory import MemoryTier
from edgeproxy.store.pending_purges import PendingPurges
from edgeproxy.store.transient import HotCopies, ReadAheadItems, TransientSlices

TRANSIENT_PART_OF_MEMORY = 8
READ_AHEAD_PART_OF_MEMORY = 4
MIN_READ_AHEAD_BYTES = 8 << 20
REMEMBERED_IDS = 256


class Contents:
    def __init__(self, disk: Disk, origin: str, eviction: EvictionManager, memory: int) -> None:
        self.disk = disk
        self.eviction = eviction
        """Replaced when the policy changes, so nobody may keep it."""
        self.changed: dict[int, None] | None = None
        """During a handover: the items that have come or gone since its last step."""
        self.capacity = eviction.capacity
        """The configured capacity. The eviction manager's is less while the disk has less."""
        self.index = Index()
        self.memory = MemoryTier(memory, self._note_left_memory)
        self.in_memory_alone: dict[int, bool] = {}
        """The items that the disk refused, and whether each was prefetched. They take no room."""
        self.purges = PendingPurges()
        self.transient = TransientSlices(memory // TRANSIENT_PART_OF_MEMORY, self.purges)
        self.hot_copies = HotCopies(memory // TRANSIENT_PART_OF_MEMORY, self.purges)
        room = max(memory // READ_AHEAD_PART_OF_MEMORY, MIN_READ_AHEAD_BYTES)
        self.read_ahead = ReadAheadItems(room, self.purges, disk.stats)
        self.events = RecentEvents()
        self.id_of = lru_cache(REMEMBERED_IDS)(self._id_of)  # A request needs it several times.
        self.change_origin(origin)

    def __len__(self) -> int:
        return len(self.index)

    def change_origin(self, origin: str) -> None:
        """Gives the resources with no scope to this origin. Another's items age out unseen."""
        self.origin, self._namespace = origin, xxh3_64_intdigest(origin.encode())
        self.id_of.cache_clear()
        self.memory.clear()
        self.drop_transient()

    def namespace_of(self, resource: bytes) -> int:
        # A scope names its origin itself.
        return self._namespace if resource.startswith(b"/") else 0

    def _id_of(self, name: ItemName) -> int:
        return make_item_id(name, self.namespace_of(name.resource))

    def ids_of(self, resource: bytes) -> list[int]:
        """The ids of every variant and slice that is held."""
        plain = self.id_of(ItemName(resource))
        objects = (plain, *self.index.variants(plain))
        return [item_id for first in objects for item_id in self.index.slices(first)]

    def holds(self, name: ItemName, version: int | None = None) -> bool:
        item_id = self.id_of(name)
        return item_id in self.index and (version is None or version == self.index[item_id].version)

    def holds_any_of(self, resource: bytes) -> bool:
        return self.index.has_any_of(self.id_of(ItemName(resource)))

    def slices_held(self, name: ItemName) -> int:
        return self.index.count_slices(self.id_of(name))

    def kind_of_miss(self, name: ItemName) -> ForwardReason:
        item_id = self.id_of(name)
        if self.index.count_slices(item_id) > (item_id in self.index):
            return ForwardReason.PARTIAL
        has_others = len(self.index.variants(item_id)) > (item_id in self.index)
        return ForwardReason.VARY_MISS if has_others else ForwardReason.URI_MISS

    def note_event(self, resource: bytes, reason: Reason, status: int | None = None) -> None:
        self.events.note(self.id_of(ItemName(resource)), reason, status)

    def note_first_event(self, resource: bytes, reason: Reason) -> None:
        """Notes an event unless more is known, which it would hide."""
        item_id = self.id_of(ItemName(resource))
        if self.events.of(item_id) is None and self.index.any_slice(item_id) is None:
            self.events.note(item_id, reason)

    def drop(self, resource: bytes) -> None:
        """Removes every variant and slice of the resource."""
        self.delete(self.ids_of(resource))
        self.drop_transient(resource)

    def drop_object(self, name: ItemName, version: int) -> None:
        """Removes the slices that this version has of the item's variant."""
        self.drop_transient(name.resource)
        slices = self.index.slices(self.id_of(name))
        self.delete([each for each in slices if self.index[each].version == version])

    def drop_transient(self, resource: bytes | None = None) -> None:
        self.transient.drop(resource)
        self.hot_copies.drop(resource)
        self.read_ahead.drop(resource)

    def delete(self, item_ids: Collection[int], reason: Reason = Reason.REMOVED) -> None:
        for item_id in item_ids:
            self.events.note(item_id, reason)
        self.disk.delete(self.release(item_ids))

    def release(self, item_ids: Collection[int]) -> list[str]:
        """Frees the items' room and unlists them. Returns their files, for the caller to delete."""
        for item_id in item_ids:
            self.eviction.remove(item_id)
        return self.unlist(item_ids)

    def enlist(self, item: Item) -> Entry:
        version, latest = item.head.version, self.purges.latest
        serial = self.index.add(item.id, version, item.size, latest, item.confirmed)
        self.note_change(item.id)
        return Entry(version, item.size, serial)

    def note_change(self, item_id: int) -> None:
        if self.changed is not None:
            self.changed[item_id] = None

    def unlist(self, item_ids: Iterable[int]) -> list[str]:
        """Takes the items out of the index and of memory. Returns their files."""
        files = []
        for item_id in item_ids:
            has_file = self.in_memory_alone.pop(item_id, None) is None
            self.memory.forget(item_id)
            entry = self.index.remove(item_id)
            self.note_change(item_id)
            if has_file:
                files.append(file_name(item_id, entry))
        return files

    def _note_left_memory(self, item: Item) -> None:
        if self.in_memory_alone.pop(item.id, None) is not None:
            self.index.remove(item.id)
