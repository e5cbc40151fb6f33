"""An item: one variant of a small object, or one slice of a large one."""

from functools import lru_cache
from math import inf

from msgspec import Struct

from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES, ItemName, whole_key

UNCONFIRMED = -inf
BLOCK_BYTES = 4096
LARGEST_USUAL_FOOTPRINT = SLICE_BYTES + BLOCK_BYTES
MAX_SLICES_PLANNED_WHOLE = 1024
_RECORD_OVERHEAD = 400
_USUAL_KEY_AND_HEAD = 250
_OBJECT_OVERHEAD = 1100


def footprint(key: bytes, head: Head, body_bytes: int) -> int:
    """The disk space that an item is charged: whole blocks, and no less than its file."""
    metadata = _RECORD_OVERHEAD + len(head.block) + len(head.reason) + len(key)
    # The variant stands in the key and in the head, and its names once more.
    size = metadata + 2 * len(head.variant) + body_bytes
    return _bytes_in(-(-size // BLOCK_BYTES))


@lru_cache(1024)
def _bytes_in(blocks: int) -> int:
    """The size of so many blocks, as one object for all the tables that keep it."""
    return blocks * BLOCK_BYTES


def usual_footprint(body_bytes: int) -> int:
    """An estimate of `footprint`, where the key and the head are not known."""
    return -(-(_RECORD_OVERHEAD + _USUAL_KEY_AND_HEAD + body_bytes) // BLOCK_BYTES) * BLOCK_BYTES


class Unit(Struct, frozen=True):
    key: bytes
    size: int


def planned_unit(name: ItemName, head: Head) -> Unit | None:
    """What a request for the item counts towards, or None if that cannot be planned.

    It is the item itself, unless slices from different fetches cannot be joined: then it is
    the whole object.
    """
    if not head.storable or head.length is None:
        return None
    if head.strong or head.slice_count == 1:
        return Unit(key := name.key, footprint(key, head, head.slice_size(name.slice_index)))
    if head.slice_count > MAX_SLICES_PLANNED_WHOLE:
        return None
    key, last = whole_key(name, head.slice_count), head.slice_count - 1
    size = last * footprint(key, head, SLICE_BYTES) + footprint(key, head, head.slice_size(last))
    return Unit(key, size)


class Item(Struct, eq=False, gc=False):
    name: ItemName
    head: Head
    body: bytes
    key: bytes = b""
    size: int = 0
    id: int = 0
    """Its id in the index, set by the store."""
    is_written: bool = False
    confirmed: float = UNCONFIRMED
    """When, by `perf_counter`, this cell last asked the origin about it."""
    at_home: bool = True
    homes_epoch: int = 0
    """When `at_home` was worked out."""
    prebuilt: bytes = b""
    """The lines of a plain hit's head but for Age, once there has been one."""
    was_used: bool = False
    """Whether it has had a hit since the memory tier last looked."""

    def __post_init__(self) -> None:
        self.key = self.name.key
        self.size = footprint(self.key, self.head, len(self.body))

    @property
    def memory_bytes(self) -> int:
        return _OBJECT_OVERHEAD + len(self.body) + 2 * len(self.head.block) + 3 * len(self.key)
