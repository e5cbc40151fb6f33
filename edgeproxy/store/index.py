"""Which items are held, by id. Keys and heads stay on disk until they are needed.

An item's number is 64 bits of its resource's hash, 64 of its variant's (0 for none) and 32 of
its slice index. Without the last 32 it is the number of an object.
"""

import struct
from collections.abc import Iterator

from msgspec import Struct
from msgspec.structs import astuple, replace
from xxhash import xxh3_64_intdigest

from edgeproxy.rules.keys import ItemName
from edgeproxy.store.item import UNCONFIRMED

SLICE_BITS = 32
VARIANT_BITS = 64
_SLICE_MASK = (1 << SLICE_BITS) - 1
_LAST_SERIAL = (1 << 32) - 1
_VARIANT_MASK = (1 << VARIANT_BITS) - 1


def make_item_id(name: ItemName, namespace: int) -> int:
    resource = xxh3_64_intdigest(name.resource, seed=namespace)
    variant = xxh3_64_intdigest(name.variant) if name.variant else 0
    return (resource << VARIANT_BITS | variant) << SLICE_BITS | name.slice_index


class Entry(Struct, frozen=True, gc=False):
    version: int
    size: int
    serial: int = 0
    """A number that tells this copy from an earlier or later one of the same item."""
    checked: int = 0
    """The number of the last purge that cannot concern it any more."""
    confirmed: float = UNCONFIRMED


_PACKED = struct.Struct("=QIIId")  # In 64 bytes, where the objects would take 160.


class Index:
    """The entries by id. A small object without Vary, the commonest kind, costs nothing more."""

    def __init__(self) -> None:
        self._entries: dict[int, bytes] = {}
        self._serial = 0
        self._later_slices: dict[int, set[int]] = {}
        self._varied_objects: dict[int, list[int]] = {}

    def __len__(self) -> int:
        return len(self._entries)

    def __iter__(self) -> Iterator[int]:
        return iter(self._entries)

    def __contains__(self, item_id: int) -> bool:
        return item_id in self._entries

    def __getitem__(self, item_id: int) -> Entry:
        return Entry(*_PACKED.unpack(self._entries[item_id]))

    def get(self, item_id: int) -> Entry | None:
        packed = self._entries.get(item_id)
        return None if packed is None else Entry(*_PACKED.unpack(packed))

    def still_has(self, item_id: int, entry: Entry) -> bool:
        """Whether that copy has been neither replaced nor dropped."""
        return item_id in self._entries and self[item_id].serial == entry.serial

    def amend(self, item_id: int, entry: Entry) -> None:
        self._entries[item_id] = _PACKED.pack(*astuple(entry))

    def note_checked(self, item_id: int, purge_number: int) -> None:
        self.amend(item_id, replace(self[item_id], checked=purge_number))

    @property
    def has_variants(self) -> bool:
        return bool(self._varied_objects)

    def add(
        self,
        item_id: int,
        version: int,
        size: int,
        checked: int = 0,
        confirmed: float = UNCONFIRMED,
    ) -> int:
        """Adds an entry, and returns its serial."""
        self._serial = serial = self._serial % _LAST_SERIAL + 1
        self._entries[item_id] = _PACKED.pack(version, size, serial, checked, confirmed)
        object_id = item_id >> SLICE_BITS
        if item_id & _SLICE_MASK:
            self._later_slices.setdefault(object_id, set()).add(item_id)
        if object_id & _VARIANT_MASK:
            objects = self._varied_objects.setdefault(object_id >> VARIANT_BITS, [])
            if object_id not in objects:
                objects.append(object_id)
        return serial

    def remove(self, item_id: int) -> Entry:
        entry = Entry(*_PACKED.unpack(self._entries.pop(item_id)))
        object_id = item_id >> SLICE_BITS
        if item_id & _SLICE_MASK:
            self._later_slices[object_id].remove(item_id)
            if not self._later_slices[object_id]:
                del self._later_slices[object_id]
        if object_id & _VARIANT_MASK and self.any_slice(item_id) is None:
            objects = self._varied_objects[object_id >> VARIANT_BITS]
            objects.remove(object_id)
            if not objects:
                del self._varied_objects[object_id >> VARIANT_BITS]
        return entry

    def any_slice(self, item_id: int) -> int | None:
        """One held slice of the object that `item_id` belongs to."""
        first = item_id & ~_SLICE_MASK
        if first in self._entries:
            return first
        return next(iter(self._later_slices.get(item_id >> SLICE_BITS, ())), None)

    def has_any_of(self, plain_id: int) -> bool:
        """Whether any slice or variant of a resource is held, given the id of its plain item."""
        object_id = plain_id >> SLICE_BITS
        is_held = plain_id in self._entries or object_id in self._later_slices
        return is_held or object_id >> VARIANT_BITS in self._varied_objects

    def count_slices(self, item_id: int) -> int:
        later = self._later_slices.get(item_id >> SLICE_BITS, ())
        return (item_id & ~_SLICE_MASK in self._entries) + len(later)

    def slices(self, item_id: int) -> list[int]:
        """All held slices of the object that `item_id` belongs to."""
        first = item_id & ~_SLICE_MASK
        later = self._later_slices.get(item_id >> SLICE_BITS, ())
        return [first, *later] if first in self._entries else list(later)

    def variants(self, item_id: int) -> list[int]:
        """A first slice's id for each varied object of the same resource, oldest first."""
        objects = self._varied_objects.get(item_id >> SLICE_BITS + VARIANT_BITS)
        return [object_id << SLICE_BITS for object_id in objects] if objects else []
