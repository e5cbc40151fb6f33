"""Which request fields each resource varies on, and so which item a request names."""

from collections import OrderedDict

from edgeproxy.rules.fields import Fields
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import ItemName, variant_of
from edgeproxy.store.contents import Contents
from edgeproxy.store.reader import StoreReader

MAX_KNOWN_VARY = 100_000


class Variants:
    def __init__(self, held: Contents, reader: StoreReader) -> None:
        self._held, self._reader = held, reader
        self._vary: OrderedDict[int, tuple[bytes, ...]] = OrderedDict()

    def known(self, resource: bytes, request: Fields) -> bytes:
        """The request's variant, as far as memory tells. A wrong one is merely never held."""
        return variant_of(self._vary.get(hash(resource), ()), request)

    async def name_of(self, resource: bytes, request: Fields, slice_index: int = 0) -> ItemName:
        """The item that the request asks for. After a start, only a file may know the Vary."""
        index = self._held.index
        if index.has_variants and hash(resource) not in self._vary:
            for variant in index.variants(self._held.id_of(ItemName(resource)))[-1:]:
                item_id = index.any_slice(variant)
                if item_id is not None and (item := await self._reader.read(item_id, resource)):
                    self._remember(resource, item.head.vary)
        return ItemName(resource, self.known(resource, request), slice_index)

    def make_current(self, resource: bytes, head: Head) -> None:
        """Drops what a newly fetched head outdates: other versions, and another Vary's variants."""
        held, index = self._held, self._held.index
        if head.vary != (known := self._vary.get(hash(resource), ())):
            if known:
                held.drop(resource)
            else:  # Any variants are held under a Vary that could not be read.
                held.drop_transient(resource)
                held.delete(index.slices(held.id_of(ItemName(resource))))
            self._remember(resource, head.vary)
        some_slice = index.any_slice(held.id_of(ItemName(resource, head.variant)))
        if some_slice is not None and index[some_slice].version != head.version:
            held.delete(index.slices(some_slice))

    def _remember(self, resource: bytes, vary: tuple[bytes, ...]) -> None:
        self._vary.pop(hash(resource), None)
        if vary:
            self._vary[hash(resource)] = vary
            if len(self._vary) > MAX_KNOWN_VARY:
                self._vary.popitem(last=False)
