"""Eviction under a policy's keeper. A keeper can cost hit ratio, never a response."""

from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from typing import cast

from edgeproxy.placement.eviction import EvictionManager
from edgeproxy.plugin import Keeper, LruKeeper, Segment, VideoKeeper, WishingKeeper


class KeeperEviction(EvictionManager):
    """Leaves each held item to the keeper, unless it is planned or protected."""

    def __init__(
        self, capacity: int, keeper: Keeper, on_failure: Callable[[Exception], None]
    ) -> None:
        """Takes the keeper on. If that fails, the least recently used items are evicted."""
        super().__init__(capacity)
        self.keeper, self.watches = keeper, isinstance(keeper, VideoKeeper)
        self.held: dict[int, int] = {}
        """Each item's size, or its complement if its home is elsewhere: that saves a table."""
        self._on_failure = on_failure
        self._withheld: set[int] = set()
        """The held items that are not the keeper's."""
        self._protection_ends: OrderedDict[int, int] = OrderedDict()
        """The `_offered_bytes` at which each protection ends: when LRU would evict the item."""
        self._offered_bytes = 0

    def touch(self, key: int, at_home: bool = True, from_sibling: bool = False) -> None:
        try:
            self.keeper.touch(key, at_home, from_sibling)
        except Exception as error:
            self._dismiss_keeper(error)

    def watch(self, viewer: int, segment: Segment, is_own: bool) -> None:
        try:
            if self.watches:
                cast(VideoKeeper, self.keeper).watch(viewer, segment, is_own)
        except Exception as error:
            self._dismiss_keeper(error)

    def identify(self, key: int, segment: Segment) -> None:
        try:
            if self.watches:
                cast(VideoKeeper, self.keeper).identify(key, segment)
        except Exception as error:
            self._dismiss_keeper(error)

    def wishes(self) -> Iterator[tuple[Segment, float]]:
        try:
            if isinstance(keeper := self.keeper, WishingKeeper):
                for segment, share in keeper.wishes():
                    if not isinstance(segment, Segment):
                        raise ValueError(f"wishes gave {segment!r}, which is not a Segment")
                    yield segment, float(share)
        except Exception as error:
            self._dismiss_keeper(error)

    def would_admit(self, key: int, size: int) -> bool:
        """Whether an item at its home is worth fetching, though nobody has asked for it."""
        if self.planned_only or self.planned_bytes + size > self.capacity:
            return False
        try:
            return self.keeper.admits(key, size, True, max(self.used + size - self.capacity, 0))
        except Exception as error:
            self._dismiss_keeper(error)
            return False

    def offer(
        self, key: int, size: int, at_home: bool, owner: int | None = None, insist: bool = False
    ) -> list[int] | None:
        is_planned = key in self._plan
        if self.planned_bytes + size > self.capacity or (self.planned_only and not is_planned):
            return None
        if self._protection_ends:
            self._end_old_protection(size)
        shortfall = self.used + size - self.capacity
        if shortfall < 0:
            shortfall = 0
        try:
            if not (is_planned or insist or self.keeper.admits(key, size, at_home, shortfall)):
                return None
        except Exception as error:
            self._dismiss_keeper(error)
        victims = self._evict(shortfall) if shortfall else []
        self.used += size
        self.held[key] = size if at_home else ~size
        if is_planned:
            self._withheld.add(key)
            self.planned_bytes += size
            return victims
        try:
            self.keeper.add(key, size, at_home)
        except Exception as error:
            self._dismiss_keeper(error)
        return victims

    def protect(self, key: int) -> None:
        if key in self.held and key not in self._plan:
            self._withhold(key)
            room = self.capacity - self.planned_bytes - self._size_of(key)
            self._protection_ends[key] = self._offered_bytes + room

    def remove(self, key: int) -> int:
        if key not in self.held:
            return 0
        self._withhold(key)
        self._withheld.remove(key)
        size = self._size_of(key)
        del self.held[key]
        self.used -= size
        self.planned_bytes -= size * (key in self._plan)
        return size

    def _replan(self, dropped: Iterable[int], added: Iterable[int]) -> None:
        for key in filter(self.held.__contains__, dropped):
            self.planned_bytes -= self._size_of(key)
            self._release(key)
        for key in filter(self.held.__contains__, added):
            self.planned_bytes += self._size_of(key)
            self._withhold(key)

    def unplanned(self) -> list[int]:
        return [key for key in self.held if key not in self._plan]

    def _size_of(self, key: int) -> int:
        return max(self.held[key], ~self.held[key])

    def _withhold(self, key: int) -> None:
        self._protection_ends.pop(key, None)
        if key not in self._withheld:
            self._withheld.add(key)
            try:
                self.keeper.remove(key)
            except Exception as error:
                self._dismiss_keeper(error)

    def _release(self, key: int) -> None:
        self._protection_ends.pop(key, None)
        self._withheld.remove(key)
        try:
            self.keeper.add(key, self._size_of(key), self.held[key] >= 0)
        except Exception as error:
            self._dismiss_keeper(error)

    def _end_old_protection(self, offered: int) -> None:
        self._offered_bytes += offered
        while self._protection_ends:
            key, end = next(iter(self._protection_ends.items()))
            if end >= self._offered_bytes:
                return
            self._release(key)

    def _evict(self, shortfall: int) -> list[int]:
        victims, held, withheld = [], self.held, self._withheld
        while shortfall > 0:
            if withheld and len(withheld) == len(held):
                self._release(next(iter(self._protection_ends)))
            try:
                victim = self.keeper.evict()
                if victim not in held or victim in withheld:
                    raise ValueError(f"evict returned {victim!r}, which is not the keeper's")
            except Exception as error:
                self._dismiss_keeper(error)
                victim = self.keeper.evict()
            size = held.pop(victim)
            if size < 0:
                size = ~size
            self.used -= size
            shortfall -= size
            victims.append(victim)
        return victims

    def _dismiss_keeper(self, error: Exception) -> None:
        self._on_failure(error)
        self.keeper, self.watches = LruKeeper(), False
        for key in self.held:
            if key not in self._withheld:
                self.keeper.add(key, self._size_of(key), self.held[key] >= 0)
