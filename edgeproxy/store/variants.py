"""Which request fields each resource varies on, and so which item a request names."""

from collections import OrderedDict

from edgeproxy.rules.codings import ACCEPT_ENCODING, accepts_identity, uncoded_variant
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
        self._uncoded: set[int] = set()
        """Those of them of which one copy has been seen to suit any coding."""

    def known(self, resource: bytes, request: Fields) -> bytes:
        """The request's variant, as far as memory tells. A wrong one is merely never held."""
        vary = self._vary.get(number := hash(resource))
        if vary is None:
            return b""
        if number in self._uncoded and accepts_identity(request):
            return uncoded_variant(vary, request)
        return variant_of(vary, request)

    async def name_of(
        self, resource: bytes, request: Fields, slice_index: int = 0, version: int | None = None
    ) -> ItemName:
        """The item that the request asks for, in that version if one is given."""
        held, number = self._held, hash(resource)
        if held.index.has_variants and number not in self._vary:
            await self._learn_from_files(resource, request)
        name = ItemName(resource, self.known(resource, request), slice_index)
        if number not in self._uncoded or held.holds(name, version):
            return name
        # A compressed copy has the viewer's own variant, as has all that the first release kept.
        own = ItemName(resource, variant_of(self._vary[number], request), slice_index)
        return own if held.holds(own, version) or held.holds(name) else name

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
        if head.suits_any_coding:
            self._uncoded.add(hash(resource))
        some_slice = index.any_slice(held.id_of(ItemName(resource, head.variant)))
        if some_slice is not None and index[some_slice].version != head.version:
            held.delete(index.slices(some_slice))

    async def _learn_from_files(self, resource: bytes, request: Fields) -> None:
        """After a start, only a file may know the Vary, and whether a copy suits any coding."""
        held, number = self._held, hash(resource)
        variants = held.index.variants(held.id_of(ItemName(resource)))
        head = await self._head_of(variants[-1], resource) if variants else None
        if head is None:
            return
        if ACCEPT_ENCODING in head.vary and not head.suits_any_coding:
            shared = held.id_of(ItemName(resource, uncoded_variant(head.vary, request)))
            head = await self._head_of(shared, resource) or head
        if number not in self._vary:
            self._remember(resource, head.vary)
            if head.suits_any_coding:
                self._uncoded.add(number)

    async def _head_of(self, object_id: int, resource: bytes) -> Head | None:
        item_id = self._held.index.any_slice(object_id)
        item = None if item_id is None else await self._reader.read(item_id, resource)
        return None if item is None else item.head

    def _remember(self, resource: bytes, vary: tuple[bytes, ...]) -> None:
        self._vary.pop(hash(resource), None)
        self._uncoded.discard(hash(resource))
        if vary:
            self._vary[hash(resource)] = vary
            if len(self._vary) > MAX_KNOWN_VARY:
                self._uncoded.discard(self._vary.popitem(last=False)[0])
