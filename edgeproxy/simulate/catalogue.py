"""A trace's items, with the cache keys and the footprints that a cell would give them."""

from collections.abc import Sequence
from functools import cached_property
from itertools import count, takewhile

import numpy as np

from edgeproxy.placement.homes import Homes
from edgeproxy.rules.keys import HOST_MARK, ItemName, item_key
from edgeproxy.simulate.trace import Trace
from edgeproxy.store.item import usual_footprint

_SCOPE = b"trace" + HOST_MARK


class Catalogue:
    """Each item's key, size and home. An item's number is its index in the trace's lists."""

    def __init__(self, trace: Trace, disk_blocks: bool) -> None:
        self.trace = trace
        self.disk_blocks = disk_blocks
        self.sizes = self.footprints = np.array(trace.sizes, np.int64)
        if disk_blocks:
            self.footprints = np.fromiter(map(usual_footprint, trace.sizes), np.int64)
        self.slice_indexes = trace.slice_indexes
        self._homes: dict[tuple[tuple[str, int], ...], bytes] = {}

    @cached_property
    def resources(self) -> list[bytes]:
        return list(map(_resource, self.trace.urls))

    @cached_property
    def keys(self) -> list[bytes]:
        items = zip(self.resources, self.slice_indexes, strict=True)
        return [item_key(resource, b"", index) if index else resource for resource, index in items]

    @cached_property
    def numbers(self) -> dict[bytes, int]:
        return {key: number for number, key in enumerate(self.keys)}

    def name_of(self, item: int) -> ItemName:
        return ItemName(self.resources[item], b"", self.slice_indexes[item])

    def slices_of(self, resource: bytes) -> list[int]:
        """The items of an object, from its first slice on, as far as the trace has them."""
        keys = (item_key(resource, b"", index) for index in count())
        return [self.numbers[key] for key in takewhile(self.numbers.__contains__, keys)]

    def whole_of(self, item: int) -> tuple[ItemName, int]:
        """The name and the size of the object that the item is, or is a slice of."""
        slices = self.slices_of(resource := self.resources[item]) or [item]
        return ItemName(resource), sum(self.trace.sizes[each] for each in slices)

    def cell_names(self, count: int) -> list[str]:
        named = self.trace.cells
        return named if len(named) == count else [f"cell-{place}" for place in range(count)]

    def homes(self, cells: Sequence[tuple[str, int]]) -> bytes:
        """Returns the index of each item's home, among cells given as pairs of name and index."""
        cells = tuple(cells)
        if len(cells) == 1:
            return bytes([cells[0][1]]) * len(self.sizes)
        if cells not in self._homes:
            places, homes = dict(cells), Homes()
            homes.spread_over(dict.fromkeys(places, 1))
            names = map(homes.of, self.resources, self.slice_indexes)
            self._homes[cells] = bytes(map(places.__getitem__, names))
        return self._homes[cells]


def _resource(url: str) -> bytes:
    # A request target has neither of these, and item keys rely on that.
    escaped = url.encode(errors="surrogatepass").replace(b"#", b"#23").replace(b" ", b"#20")
    return escaped if escaped.startswith(b"/") else _SCOPE + escaped
