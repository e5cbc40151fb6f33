"""Admission and eviction: keys and sizes in, victims out."""

from collections import OrderedDict
from collections.abc import Hashable, Set
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)


def plannable_bytes(capacity: int, largest_item: int) -> int:
    """The capacity that a plan may use.

    The rest keeps what no plan could foresee, such as a live segment while the crowd wants it:
    a twentieth, or in a small cell enough for one item.
    """
    return capacity - max(capacity // 20, min(largest_item, capacity // 6))


class Retention(Generic[Key]):
    """What the plan lists stays. All other space goes to what was used last."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.used = 0
        self.planned_bytes = 0
        self._plan: Set[Key] = frozenset()
        self._planned: dict[Key, int] = {}
        self._unplanned: OrderedDict[Key, int] = OrderedDict()

    def touch(self, key: Key) -> None:
        if key in self._unplanned:
            self._unplanned.move_to_end(key)

    def has_room_for(self, size: int) -> bool:
        return self.planned_bytes + size <= self.capacity

    def admit(self, key: Key, size: int) -> list[Key]:
        """Take in a key that is not held and has room, and return those that make way."""
        victims = []
        while self.used + size > self.capacity:
            victim, freed = self._unplanned.popitem(last=False)
            self.used -= freed
            victims.append(victim)
        self.used += size
        if key in self._plan:
            self._planned[key] = size
            self.planned_bytes += size
        else:
            self._unplanned[key] = size
        return victims

    def remove(self, key: Key) -> None:
        planned = self._planned.pop(key, 0)
        self.planned_bytes -= planned
        self.used -= planned + self._unplanned.pop(key, 0)

    def follow(self, plan: Set[Key]) -> None:
        """A copy that leaves the plan stays until its space is needed; a sibling may want it."""
        for key in self._planned.keys() - plan:
            self._unplanned[key] = size = self._planned.pop(key)
            self.planned_bytes -= size
        for key in plan - self._plan:
            if key in self._unplanned:
                self._planned[key] = size = self._unplanned.pop(key)
                self.planned_bytes += size
        self._plan = plan
