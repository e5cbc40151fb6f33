"""Puts items into the store: asks the policy for room, evicts, and writes their files."""

from collections.abc import Callable

from msgspec.structs import replace

from edgeproxy.observe.stats import RecentMean, Stats
from edgeproxy.placement.homes import Homes
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.reasons import Reason
from edgeproxy.store.contents import Contents
from edgeproxy.store.directory import file_name
from edgeproxy.store.item import LARGEST_USUAL_FOOTPRINT, Item

MAX_VARIANTS = 32


class StoreWriter:
    def __init__(self, held: Contents, homes: Homes, stats: Stats) -> None:
        self.owner_of: Callable[[bytes], int] | None = None
        """Gives the tenant whose quota a resource counts against, while there are quotas."""
        self._held, self._homes, self._stats = held, homes, stats
        self._admitted = RecentMean()

    def note_hit(self, item: Item, from_sibling: bool) -> None:
        item.was_used = True
        if item.homes_epoch != self._homes.epoch:
            self._find_home(item)
        self._held.eviction.touch(item.id, item.at_home, from_sibling)

    def note_miss(self, name: ItemName, home_slice: int, from_sibling: bool) -> None:
        at_home = self._homes.is_here(name.resource, home_slice)
        self._held.eviction.touch(self._held.id_of(name), at_home, from_sibling)

    def put(self, item: Item, *, changed_on_disk: bool = True, prefetched: bool = False) -> None:
        """Holds the item if it is worth its room, or prefetched. It can be read at once.

        Without `changed_on_disk`, a file that holds the same bytes under an older head stays.
        """
        held = self._held
        item.id = item_id = held.id_of(item.name)
        if item_id in held.in_memory_alone:
            held.unlist([item_id])
        entry, older = held.index.get(item_id), held.memory.by_id.get(item_id)
        is_filed = entry and entry.version == item.head.version and (not older or older.is_written)
        # A purge may be about to reach the file, and would pass over the new entry.
        file_is_good = bool(is_filed) and not held.purges.pending
        is_refused = held.disk.refusal is not None
        if entry and is_filed and (not changed_on_disk or (is_refused and file_is_good)):
            item.is_written = True
            held.memory.forget(item_id)
            held.memory.enter(item)
            held.index.amend(item_id, replace(entry, confirmed=item.confirmed))
        elif is_refused or self._held.eviction.capacity < item.size <= held.capacity:
            held.disk.delete(held.release([item_id] if entry else []))
            self._hold_in_memory(item, prefetched)
        elif entry and entry.size == item.size:
            old_file = held.unlist([item_id])  # It keeps its standing with the policy.
            self._admit(item, prefetched, [] if file_is_good else old_file, file_is_good)
        else:
            self._offer(item, prefetched, held.release([item_id] if entry else []))

    def hold_for_viewer(self, item: Item) -> None:
        """Keeps an item that was read ahead, unknown to the policy."""
        self._held.read_ahead.add(item)
        self.release_unused()

    def admit_read_ahead(self, item: Item, *, prefetched: bool) -> None:
        """Offers the policy an item that was read ahead, now that it has been asked for."""
        waiting, head = self._held.read_ahead, item.head
        # With no validator, an object is of use only whole.
        indexes = (item.name.slice_index,) if head.strong else range(head.slice_count)
        for index in indexes:
            each = waiting.get(replace(item.name, slice_index=index))
            if each is not None and each.head.version == head.version:
                waiting.take(each)
                self.put(each, prefetched=prefetched)

    def release_unused(self) -> None:
        """Ends the wait of what was read ahead in vain. It may stay where that evicts nothing."""
        for item in self._held.read_ahead.take_overdue():
            some_slice = self._held.index.any_slice(self._held.id_of(item.name))
            is_current = (
                some_slice is None or self._held.index[some_slice].version == item.head.version
            )
            if is_current and self._has_room(item.size) and not self._held.holds(item.name):
                self.put(item)

    def is_likely_to_keep(self, name: ItemName) -> bool:
        """Whether a slice is worth fetching for the store's sake. A keeper cannot be asked idly."""
        item_id, eviction = self._held.id_of(name), self._held.eviction
        if eviction.is_planned(item_id) or eviction.planned_only:
            return eviction.is_planned(item_id)
        return self._has_room(LARGEST_USUAL_FOOTPRINT) or (self._admitted.value or 0) >= 0.5

    def put_again(self, item: Item) -> None:
        """Offers the disk an item that it has refused."""
        prefetched = self._held.in_memory_alone[item.id]
        self._held.unlist([item.id])
        item.is_written = False
        if item.id == self._held.id_of(item.name):
            self.put(item, prefetched=prefetched)

    def swap(self, item: Item, successor: Item) -> None:
        """Gives a held item's room and tier to a copy of it with another head."""
        memory = self._held.memory
        successor.id, was_in_memory = item.id, memory.holds(item)
        if not (old_file := self._held.unlist([item.id])):
            self._hold_in_memory(successor, prefetched=False)
            return
        if was_in_memory:
            memory.enter(successor)
        memory.by_id[item.id] = successor
        self._write(successor, old_file, over_good_file=False)

    def resize(self, capacity: int) -> None:
        victims = self._held.eviction.resize(capacity, LARGEST_USUAL_FOOTPRINT)
        self._held.disk.delete(self._evict(victims))

    def _has_room(self, size: int) -> bool:
        return self._held.eviction.used + size <= self._held.eviction.capacity

    def _offer(self, item: Item, prefetched: bool, doomed: list[str]) -> None:
        owner = self.owner_of(item.name.resource) if self.owner_of else None
        self._find_home(item)
        victims = self._held.eviction.offer(item.id, item.size, item.at_home, owner, prefetched)
        if item.at_home:
            self._admitted.add(victims is not None)
        if victims is None:
            self._held.disk.delete(doomed)
            self._decline(item, Reason.DECLINED)
        else:
            self._admit(item, prefetched, doomed + self._evict(victims), over_good_file=False)

    def _admit(self, item: Item, prefetched: bool, doomed: list[str], over_good_file: bool) -> None:
        self._held.events.note(item.id, Reason.STORED)
        if prefetched:
            self._held.eviction.protect(item.id)
        self._held.memory.enter(item)
        self._write(item, doomed, over_good_file)

    def _hold_in_memory(self, item: Item, prefetched: bool) -> None:
        held = self._held
        if self._held.eviction.planned_only and not self._held.eviction.is_planned(item.id):
            self._decline(item, Reason.DECLINED)
        elif item.memory_bytes > held.memory.limit:
            self._decline(item, Reason.DISK)
        else:
            held.events.note(item.id, Reason.DISK)
            item.is_written = True  # Nothing waits for the disk.
            held.enlist(item)
            held.memory.enter(item)
            held.in_memory_alone[item.id] = prefetched
            held.disk.delete(self._release_surplus_variants(item))

    def _decline(self, item: Item, reason: Reason) -> None:
        self._held.events.note(item.id, reason)
        if item.name.slice_index:
            self._held.transient.add(item)

    def _evict(self, victims: list[int]) -> list[str]:
        self._stats.evictions += len(victims)
        for victim in victims:
            self._held.events.note(victim, Reason.EVICTED)
        return self._held.unlist(victims)

    def _release_surplus_variants(self, item: Item) -> list[str]:
        index = self._held.index
        surplus = index.variants(item.id)[:-MAX_VARIANTS] if item.name.variant else ()
        return [file for each in surplus for file in self._held.release(index.slices(each))]

    def _find_home(self, item: Item) -> None:
        home_slice = item.name.slice_index if item.head.sliceable else 0
        item.at_home = self._homes.is_here(item.name.resource, home_slice)
        item.homes_epoch = self._homes.epoch

    def _write(self, item: Item, doomed: list[str], over_good_file: bool) -> None:
        """Lists the item, and queues its file behind the deletion of the `doomed` ones."""
        held, entry = self._held, self._held.enlist(item)
        doomed += self._release_surplus_variants(item)

        def finish(succeeded: bool) -> None:
            held.memory.note_written(item)
            if succeeded or over_good_file or not held.index.still_has(item.id, entry):
                return
            held.events.note(item.id, Reason.DISK)
            if held.memory.holds(item):
                self._held.eviction.remove(item.id)
                held.in_memory_alone[item.id] = False
                held.note_change(item.id)
            else:
                held.release([item.id])

        file, namespace = file_name(item.id, entry), held.namespace_of(item.name.resource)
        held.disk.write(file, item, namespace, doomed, finish, over_good_file=over_good_file)
