"""A cell's room under a policy's keeper. A keeper can cost hit ratio, never a response."""

from collections import OrderedDict
from collections.abc import Callable, Set

from edgeproxy.placement.room import Room
from edgeproxy.plugin import Keeper, LruKeeper


class KeptRoom(Room):
    """Each held item is planned, shielded, or the keeper's."""

    def __init__(
        self, capacity: int, keeper: Keeper, on_failure: Callable[[Exception], None]
    ) -> None:
        """After a failure of the keeper, the least recently used items are evicted."""
        super().__init__(capacity)
        self._keeper = keeper
        self._on_failure = on_failure
        self._kept: dict[int, int] = {}
        self._planned: dict[int, int] = {}
        self._shielded: OrderedDict[int, tuple[int, int]] = OrderedDict()
        """Sizes, and `_offered_bytes` when each shield ends: as late as LRU would evict it."""
        self._offered_bytes = 0
        self._away: set[int] = set()
        """The held items whose home is another cell."""

    def touch(self, key: int, at_home: bool = True, from_sibling: bool = False) -> None:
        try:
            self._keeper.touch(key, at_home, from_sibling)
        except Exception as error:
            self._dismiss_keeper(error)

    def offer(
        self, key: int, size: int, at_home: bool, owner: int | None = None, insist: bool = False
    ) -> list[int] | None:
        is_planned = key in self._plan
        if self.planned_bytes + size > self.capacity or (self.planned_only and not is_planned):
            return None
        self._offered_bytes += size
        if self._shielded:
            self._end_old_shields()
        shortfall = self.used + size - self.capacity
        victims = []
        try:
            if not (
                is_planned or insist or self._keeper.admits(key, size, at_home, max(shortfall, 0))
            ):
                return None
        except Exception as error:
            self._dismiss_keeper(error)
        while self.used + size > self.capacity:
            victims.append(self._evict())
        self.used += size
        if is_planned:
            self._pin(key, size)
        else:
            self._hand_over(key, size, at_home)
        if not at_home:
            self._away.add(key)
        return victims

    def shield(self, key: int) -> None:
        if key in self._kept or key in self._shielded:
            size = self._take_back(key)
            self._shielded[key] = (
                size,
                self._offered_bytes + self.capacity - self.planned_bytes - size,
            )

    def remove(self, key: int) -> int:
        size = self._take_back(key)
        self._away.discard(key)
        self.used -= size
        return size

    def follow(self, plan: Set[int]) -> None:
        self._plan = plan
        for key in self._planned.keys() - plan:
            self._release(key)
        for key in plan - self._planned.keys():
            if key in self._kept or key in self._shielded:
                self._pin(key, self._take_back(key))

    def unplanned(self) -> list[int]:
        return [*self._kept, *self._shielded]

    def _pin(self, key: int, size: int) -> None:
        self._planned[key] = size
        self.planned_bytes += size

    def _hand_over(self, key: int, size: int, at_home: bool) -> None:
        self._kept[key] = size
        try:
            self._keeper.add(key, size, at_home)
        except Exception as error:
            self._dismiss_keeper(error)

    def _take_back(self, key: int) -> int:
        if key in self._shielded:
            return self._shielded.pop(key)[0]
        if key not in self._kept:
            size = self._planned.pop(key, 0)
            self.planned_bytes -= size
            return size
        size = self._kept.pop(key)
        try:
            self._keeper.remove(key)
        except Exception as error:
            self._dismiss_keeper(error)
        return size

    def _release(self, key: int) -> None:
        self._hand_over(key, self._take_back(key), key not in self._away)

    def _end_old_shields(self) -> None:
        while self._shielded:
            key, (_, until) = next(iter(self._shielded.items()))
            if until >= self._offered_bytes:
                return
            self._release(key)

    def _evict(self) -> int:
        if not self._kept:
            self._release(next(iter(self._shielded)))
        try:
            victim = self._keeper.evict()
            if victim not in self._kept:
                raise ValueError(f"evict returned {victim!r}, which the keeper does not hold")
        except Exception as error:
            self._dismiss_keeper(error)
            victim = self._keeper.evict()
        self.used -= self._kept.pop(victim)
        self._away.discard(victim)
        return victim

    def _dismiss_keeper(self, error: Exception) -> None:
        self._on_failure(error)
        self._keeper = LruKeeper()
        for key, size in self._kept.items():
            self._keeper.add(key, size, True)
