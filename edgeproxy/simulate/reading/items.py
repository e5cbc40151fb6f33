"""Turns requests for objects into requests for items, numbered in the order of first use."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from edgeproxy.errors import UserError
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.simulate.reading.extents import MAX_OBJECT_BYTES
from edgeproxy.simulate.reading.objects import MAX_ITEMS
from edgeproxy.simulate.trace import REQUEST

MAX_SLICES_A_ROW = 1 << 16
_SLICES_AN_OBJECT = MAX_OBJECT_BYTES // SLICE_BYTES + 1


class Items:
    def __init__(self, urls: list[str], sizes: NDArray[np.int64], sliced: bool) -> None:
        self._object_urls = urls
        self._object_sizes = sizes
        self._sliced = sliced
        self._numbers: dict[int, int] = {}
        """From an object and a slice, packed in one number."""

    def requests(self, records: NDArray[Any], viewers: NDArray[Any]) -> Iterator[NDArray[Any]]:
        objects = records["object"].astype(np.int64)
        if not self._sliced:
            yield self._requests(records["time"], objects * _SLICES_AN_OBJECT, viewers)
            return
        # Bytes that count the response's head can reach past the object's end.
        final = np.maximum(self._object_sizes[objects] - 1, 0) // SLICE_BYTES
        first = np.minimum(records["first_slice"], final)
        counts = np.minimum(records["last_slice"], final) - first + 1
        ends = np.cumsum(counts)
        for start in range(0, int(counts.sum()), MAX_SLICES_A_ROW):
            positions = np.arange(start, min(start + MAX_SLICES_A_ROW, ends[-1]))
            rows = np.searchsorted(ends, positions, side="right")
            slices = first[rows] + positions - (ends[rows] - counts[rows])
            packed = objects[rows] * _SLICES_AN_OBJECT + slices
            yield self._requests(records["time"][rows], packed, viewers[rows])

    def _requests(
        self, times: NDArray[Any], packed: NDArray[Any], viewers: NDArray[Any]
    ) -> NDArray[Any]:
        numbers = self._numbers
        distinct, first_uses, places = np.unique(packed, return_index=True, return_inverse=True)
        by_first_use = np.argsort(first_uses)
        items = np.empty(len(distinct), np.uint32)
        items[by_first_use] = [
            numbers.setdefault(each, len(numbers)) for each in distinct[by_first_use].tolist()
        ]
        if len(numbers) > MAX_ITEMS:
            raise UserError(
                f"the trace has over {MAX_ITEMS:,} distinct slices, which is the limit; "
                "give a shorter log, or leave out --slice"
            )
        requests = np.empty(len(packed), REQUEST)
        requests["time"], requests["item"], requests["viewer"] = times, items[places], viewers
        return requests

    def finish(self) -> tuple[list[str], list[int], list[int]]:
        """Each item's URL, slice index and size."""
        packed = np.fromiter(self._numbers, np.int64, len(self._numbers))
        self._numbers.clear()
        objects, slices = np.divmod(packed, _SLICES_AN_OBJECT)
        sizes = self._object_sizes[objects]
        if self._sliced:
            sizes = np.minimum(sizes - slices * SLICE_BYTES, SLICE_BYTES)
        urls = list(map(self._object_urls.__getitem__, objects.tolist()))
        return urls, slices.tolist(), sizes.tolist()
