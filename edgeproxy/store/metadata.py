"""Learns which resource each held item is of, without reading its body."""

from collections.abc import Iterator

from edgeproxy.rules.head import Head
from edgeproxy.store.directory import file_name
from edgeproxy.store.index import Entry
from edgeproxy.store.record import DamagedRecord
from edgeproxy.store.store import Store

BATCH = 500

Label = tuple[bytes, Head]


def batches(numbers: list[int]) -> Iterator[list[int]]:
    return (numbers[start : start + BATCH] for start in range(0, len(numbers), BATCH))


async def read_labels(store: Store, held: list[tuple[int, Entry]]) -> list[Label | Exception]:
    """For a file that says nothing, why. An entry may have been replaced by the time of return."""

    def label_of(number: int, entry: Entry) -> Label | Exception:
        if item := store.memory.at_hand.get(number):
            return item.name.resource, item.head
        try:
            return store.disk.directory.read_label(file_name(number, entry))
        except (OSError, DamagedRecord) as error:
            return error

    return await store.disk.read(lambda: [label_of(*each) for each in held])
