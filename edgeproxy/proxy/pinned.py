"""A bound on the slices that stay in memory only because a slow viewer is amid them."""

from collections import OrderedDict
from collections.abc import Callable

from edgeproxy.rules.keys import SLICE_BYTES

PART_OF_MEMORY = 2
LEAST_BYTES = 32 << 20

LetGo = Callable[[], None]


class PinnedSlices:
    """The slices that slow viewers hold. Past the bound, the longest waiting must let theirs go."""

    def __init__(self, memory: int) -> None:
        self._room = max(memory // PART_OF_MEMORY, LEAST_BYTES)
        self._pinned: OrderedDict[int, tuple[int, set[LetGo]]] = OrderedDict()

    def pin(self, content: object, let_go: LetGo) -> int:
        """Counts a slice as held, once for all of its viewers. Returns a mark for `unpin`."""
        mark = id(content)
        if mark not in self._pinned:
            size = len(content) if isinstance(content, bytes) else SLICE_BYTES
            self._pinned[mark] = size, set()
            self._room -= size
        self._pinned[mark][1].add(let_go)
        self._pinned.move_to_end(mark)
        while self._room < 0:
            size, waiting = self._pinned.popitem(last=False)[1]
            self._room += size
            for each in waiting:
                each()
        return mark

    def unpin(self, mark: int, let_go: LetGo) -> None:
        if mark in self._pinned:
            size, waiting = self._pinned[mark]
            waiting.discard(let_go)
            if not waiting:
                del self._pinned[mark]
                self._room += size
