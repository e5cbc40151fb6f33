"""Learns which resource each held item is of, without reading its body."""

from collections.abc import Iterator

from edgeproxy.rules.head import Head
from edgeproxy.store.directory import file_name
from edgeproxy.store.index import Entry
from edgeproxy.store.record import DamagedRecord
from edgeproxy.store.store import Store

BATCH = 500

Metadata = tuple[bytes, Head]


def batches(item_ids: list[int]) -> Iterator[list[int]]:
    return (item_ids[start : start + BATCH] for start in range(0, len(item_ids), BATCH))


async def read_all_metadata(
    store: Store, held: list[tuple[int, Entry]]
) -> list[Metadata | Exception]:
    """For a file that says nothing, why. An entry may have been replaced by the time of return."""

    def metadata_of(item_id: int, entry: Entry) -> Metadata | Exception:
        if item := store.memory.by_id.get(item_id):
            return item.name.resource, item.head
        try:
            return store.disk.directory.read_metadata(file_name(item_id, entry))
        except (OSError, DamagedRecord) as error:
            return error

    return await store.disk.read(lambda: [metadata_of(*each) for each in held])
