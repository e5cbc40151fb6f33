"""Turns requests for objects into requests for items, numbered in the order of first use."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from edgeproxy.errors import UserError
from edgeproxy.rules.keys import SLICE_BYTES
from edgeproxy.simulate.reading.extents import MAX_OBJECT_BYTES
from edgeproxy.simulate.reading.objects import MAX_ITEMS
from edgeproxy.simulate.trace import REQUEST

MAX_SLICES_A_ROW = 1 << 16
_SLICES_AN_OBJECT = MAX_OBJECT_BYTES // SLICE_BYTES + 1


class WholeItems:
    def __init__(self, urls: list[str], sizes: NDArray[np.int64]) -> None:
        self._urls = urls
        self._sizes = sizes
        self._numbers = np.full(len(urls), -1)
        self._count = 0

    def requests(self, records: NDArray[Any], viewers: NDArray[Any]) -> Iterator[NDArray[Any]]:
        objects = records["object"].astype(np.intp)
        new = list(dict.fromkeys(objects[self._numbers[objects] < 0].tolist()))
        self._numbers[new] = np.arange(self._count, self._count + len(new))
        self._count += len(new)
        yield _requests(records, self._numbers[objects], viewers)

    def finish(self) -> tuple[list[str], list[int], list[int]]:
        """Returns each item's URL, slice index and size."""
        objects = np.argsort(self._numbers)[-self._count :]
        urls = list(map(self._urls.__getitem__, objects.tolist()))
        return urls, [0] * self._count, self._sizes[objects].tolist()


class SlicedItems:
    def __init__(self, urls: list[str], sizes: NDArray[np.int64]) -> None:
        self._urls = urls
        self._sizes = sizes
        self._numbers: dict[int, int] = {}
        """Maps an object and a slice, packed in one number, to the item's number."""

    def requests(self, records: NDArray[Any], viewers: NDArray[Any]) -> Iterator[NDArray[Any]]:
        objects = records["object"].astype(np.int64)
        # Bytes that count the response's head can reach past the object's end.
        final = np.maximum(self._sizes[objects] - 1, 0) // SLICE_BYTES
        first = np.minimum(records["first_slice"], final)
        counts = np.minimum(records["last_slice"], final) - first + 1
        ends = np.cumsum(counts)
        for start in range(0, int(counts.sum()), MAX_SLICES_A_ROW):
            positions = np.arange(start, min(start + MAX_SLICES_A_ROW, ends[-1]))
            rows = np.searchsorted(ends, positions, side="right")
            slices = first[rows] + positions - (ends[rows] - counts[rows])
            items = self._numbered(objects[rows] * _SLICES_AN_OBJECT + slices)
            yield _requests(records[rows], items, viewers[rows])

    def _numbered(self, packed: NDArray[np.int64]) -> list[int]:
        numbers = self._numbers
        items = [numbers.setdefault(each, len(numbers)) for each in packed.tolist()]
        if len(numbers) > MAX_ITEMS:
            raise UserError(
                f"the trace has over {MAX_ITEMS:,} distinct slices, which is the limit; "
                "give a shorter log, or leave out --slice"
            )
        return items

    def finish(self) -> tuple[list[str], list[int], list[int]]:
        packed = np.fromiter(self._numbers, np.int64, len(self._numbers))
        self._numbers.clear()
        objects, slices = np.divmod(packed, _SLICES_AN_OBJECT)
        sizes = np.minimum(self._sizes[objects] - slices * SLICE_BYTES, SLICE_BYTES)
        return list(map(self._urls.__getitem__, objects.tolist())), slices.tolist(), sizes.tolist()


def _requests(records: NDArray[Any], items: ArrayLike, viewers: NDArray[Any]) -> NDArray[Any]:
    requests = np.empty(len(records), REQUEST)
    requests["time"], requests["item"], requests["viewer"] = records["time"], items, viewers
    requests["client"] = records["client"]
    return requests
