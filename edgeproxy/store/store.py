"""The store: its contents, as found on disk at the start, and the parts that work on them."""

from edgeproxy.placement.eviction import EvictionManager
from edgeproxy.placement.homes import Homes
from edgeproxy.store.contents import Contents
from edgeproxy.store.directory import file_name
from edgeproxy.store.disk import Disk
from edgeproxy.store.reader import StoreReader
from edgeproxy.store.variants import Variants
from edgeproxy.store.writer import StoreWriter


class Store(Contents):
    def __init__(
        self, disk: Disk, origin: str, eviction: EvictionManager, homes: Homes, memory: int
    ) -> None:
        super().__init__(disk, origin, eviction, memory)
        self.writer = StoreWriter(self, homes, disk.stats)
        self.reader = StoreReader(self, self.writer)
        self.variants = Variants(self, self.reader)

    async def load(self) -> None:
        """Indexes the files on disk, and deletes those that have no room."""
        self.disk.delete(await self.disk.read(self._index_files))

    def _index_files(self) -> list[str]:
        surplus, index, offer = [], self.index, self.eviction.offer
        sizes: dict[int, int] = {}  # Few differ, and eviction need not keep a number for each.
        for item_id, entry in self.disk.directory.scan():
            size = sizes.setdefault(entry.size, entry.size)
            victims = None if item_id in index else offer(item_id, size, True, None, True)
            if victims is None:
                surplus.append(file_name(item_id, entry))
                continue
            if victims:
                surplus += self.unlist(victims)
            index.add(item_id, entry.version, size)
        return surplus
