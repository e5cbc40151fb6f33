"""Which items are held, by number. Keys and heads stay on disk until they are needed.

An item's number is 64 bits of its resource's hash, 64 of its variant's (0 for none) and 32 of
its slice index. Without the last 32 it is the number of an object.
"""

from xxhash import xxh3_64_intdigest

from edgeproxy.rules.keys import ItemName
from edgeproxy.store.item import UNCONFIRMED, Item

SLICE_BITS = 32
VARIANT_BITS = 64
_SLICE_MASK = (1 << SLICE_BITS) - 1
_VARIANT_MASK = (1 << VARIANT_BITS) - 1


def item_id(name: ItemName, namespace: int) -> int:
    resource = xxh3_64_intdigest(name.resource, seed=namespace)
    variant = xxh3_64_intdigest(name.variant) if name.variant else 0
    return (resource << VARIANT_BITS | variant) << SLICE_BITS | name.slice_index


class Entry:
    __slots__ = ("checked", "confirmed", "item", "size", "version", "written")

    def __init__(self, version: int, size: int, item: Item | None = None, checked: int = 0) -> None:
        self.version = version
        self.size = size
        self.item = item
        """Set while the item is in the memory tier or waits to be written."""
        self.written = item is None
        self.confirmed = UNCONFIRMED if item is None else item.confirmed
        self.checked = checked
        """The number of the last purge that cannot concern it any more."""


class Index:
    """A small object without Vary, the commonest kind, costs one entry and nothing else."""

    def __init__(self) -> None:
        self.entries: dict[int, Entry] = {}
        self._later_slices: dict[int, set[int]] = {}
        self._varied_objects: dict[int, list[int]] = {}

    @property
    def has_variants(self) -> bool:
        return bool(self._varied_objects)

    def add(self, number: int, entry: Entry) -> None:
        self.entries[number] = entry
        object_id = number >> SLICE_BITS
        if number & _SLICE_MASK:
            self._later_slices.setdefault(object_id, set()).add(number)
        if object_id & _VARIANT_MASK:
            objects = self._varied_objects.setdefault(object_id >> VARIANT_BITS, [])
            if object_id not in objects:
                objects.append(object_id)

    def remove(self, number: int) -> Entry:
        entry = self.entries.pop(number)
        object_id = number >> SLICE_BITS
        if number & _SLICE_MASK:
            self._later_slices[object_id].remove(number)
            if not self._later_slices[object_id]:
                del self._later_slices[object_id]
        if object_id & _VARIANT_MASK and self.any_slice(number) is None:
            objects = self._varied_objects[object_id >> VARIANT_BITS]
            objects.remove(object_id)
            if not objects:
                del self._varied_objects[object_id >> VARIANT_BITS]
        return entry

    def any_slice(self, number: int) -> int | None:
        """One held slice of the object that `number` belongs to."""
        first = number & ~_SLICE_MASK
        if first in self.entries:
            return first
        return next(iter(self._later_slices.get(number >> SLICE_BITS, ())), None)

    def count_slices(self, number: int) -> int:
        later = self._later_slices.get(number >> SLICE_BITS, ())
        return (number & ~_SLICE_MASK in self.entries) + len(later)

    def slices(self, number: int) -> list[int]:
        """All held slices of the object that `number` belongs to."""
        first = number & ~_SLICE_MASK
        later = self._later_slices.get(number >> SLICE_BITS, ())
        return [first, *later] if first in self.entries else list(later)

    def variants(self, number: int) -> list[int]:
        """A first slice's number for each varied object of the same resource, oldest first."""
        objects = self._varied_objects.get(number >> SLICE_BITS + VARIANT_BITS, ())
        return [object_id << SLICE_BITS for object_id in objects]
