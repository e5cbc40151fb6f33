"""The Keeper interface, which decides admission and eviction request by request, and an LRU."""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from edgeproxy.plugin.segment import Segment


@dataclass(frozen=True, kw_only=True)
class Site:
    """What a keeper may know about its cell."""

    capacity: int
    """The cell's size in bytes. Planned and prefetched items take a part, unseen by the keeper."""
    history_items: int = 100_000
    """How many items the operator lets the keeper remember, beyond those that it holds."""
    delays: Callable[[], tuple[float, float]] = lambda: (0.5, 5.0)
    """Returns the seconds to a sibling and to the origin, as configured or as measured so far."""
    bandwidth: Callable[[], float | None] = lambda: None
    """Returns the bytes a second that come from the origin, or None if size costs no time."""


class Keeper(Protocol):
    """Decides admission and eviction for one cell, in the serving process: calls must be quick.

    Keys are opaque. `at_home` says that this cell is the one which fetches the item for the group.
    """

    def touch(self, key: int, at_home: bool, from_sibling: bool, /) -> None:
        """Record a request for the item, which may or may not be held."""

    def admits(self, key: int, size: int, at_home: bool, shortfall: int, /) -> bool:
        """Whether to keep a fetched item, if `shortfall` bytes must be evicted for it."""

    def add(self, key: int, size: int, at_home: bool, /) -> None:
        """Take on a stored item, to evict later. No `touch` or `admits` need have come before."""

    def evict(self) -> int:
        """Evict one of the added items and return its key. Called only while there is one."""

    def remove(self, key: int, /) -> None:
        """Forget an added item that has left for another reason, such as a purge or a plan."""


@runtime_checkable
class VideoKeeper(Keeper, Protocol):
    """A keeper that is also told what the cell knows of video."""

    def watch(self, viewer: int, segment: Segment, is_own: bool, /) -> None:
        """Record a request for a segment by a viewer of this cell, or of any other in the group."""

    def identify(self, key: int, segment: Segment, /) -> None:
        """Record which segment an item is, after `watch` and before `touch` or `admits`."""


@runtime_checkable
class WishingKeeper(VideoKeeper, Protocol):
    """A keeper that has segments fetched during the fill window."""

    def wishes(self) -> Iterator[tuple[Segment, float]]:
        """Segments, each with its expected share of the `watch` calls to come, the highest first.

        Other calls go on between the steps. The cell skips what it holds, or is not the home of.
        """


class LruKeeper:
    """An LRU keeper: admits everything, evicts what was used longest ago. Made to be subclassed."""

    def __init__(self) -> None:
        self._order: OrderedDict[int, None] = OrderedDict()

    def touch(self, key: int, at_home: bool, from_sibling: bool, /) -> None:
        if key in self._order:
            self._order.move_to_end(key)

    def admits(self, key: int, size: int, at_home: bool, shortfall: int, /) -> bool:
        return True

    def add(self, key: int, size: int, at_home: bool, /) -> None:
        self._order[key] = None

    def evict(self) -> int:
        return self._order.popitem(False)[0]

    def remove(self, key: int, /) -> None:
        del self._order[key]
