"""An item: one variant of a small object, or one slice of a large one."""

from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES, ItemName

BLOCK_BYTES = 4096
LARGEST_USUAL_FOOTPRINT = SLICE_BYTES + BLOCK_BYTES
_RECORD_OVERHEAD = 400
_OBJECT_OVERHEAD = 1000


def footprint(key: bytes, head: Head, body_bytes: int) -> int:
    """The disk space that an item is charged: whole blocks, and no less than its file."""
    metadata = _RECORD_OVERHEAD + len(head.block) + len(head.reason) + len(key)
    # The variant stands in the key and in the head, and its names once more.
    size = metadata + 2 * len(head.variant) + body_bytes
    return -(-size // BLOCK_BYTES) * BLOCK_BYTES


def slice_footprint(key: bytes, head: Head, slice_index: int) -> int:
    return footprint(key, head, head.slice_size(slice_index))


class Item:
    __slots__ = ("body", "head", "id", "key", "name", "prebuilt", "size")

    def __init__(self, name: ItemName, head: Head, body: bytes) -> None:
        self.name = name
        self.key = name.key
        self.head = head
        self.body = body
        self.size = footprint(self.key, head, len(body))
        self.id = 0
        """Set by the store."""
        self.prebuilt = b""
        """The unchanging lines of a plain hit's head, built at the first one."""

    @property
    def memory_bytes(self) -> int:
        return _OBJECT_OVERHEAD + len(self.body) + 2 * len(self.head.block) + 3 * len(self.key)
