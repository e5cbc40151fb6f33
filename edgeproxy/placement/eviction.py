"""Admission and eviction, whoever decides them: keys and sizes in, victims out."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Set

from edgeproxy.plugin import Segment


def plannable_bytes(capacity: int, largest_item: int) -> int:
    """The capacity that a plan may use.

    The rest keeps what no plan could foresee, such as a live segment while the crowd wants it:
    a twentieth, or in a small cell enough for one item.
    """
    return capacity - max(capacity // 20, min(largest_item, capacity // 6))


class EvictionManager(ABC):
    """Keeps a cell within its capacity, and never evicts what the plan lists."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.used = 0
        self.planned_bytes = 0
        self.planned_only = False
        self._plan: set[int] = set()
        self._outside_last_plan: list[int] = []

    @abstractmethod
    def touch(self, key: int, at_home: bool = True, from_sibling: bool = False) -> None:
        """Notes a viewer's request for an item, which may or may not be held."""

    def identify(self, key: int, segment: Segment) -> None:  # noqa: B027
        """Notes which segment of a video an item is. Only a keeper has a use for that."""

    @abstractmethod
    def offer(
        self, key: int, size: int, at_home: bool, owner: int | None = None, insist: bool = False
    ) -> list[int] | None:
        """Takes in a key that is not held, and returns those that make way, or None to refuse.

        With `insist` it is taken if it can be, whatever its worth.
        """

    @abstractmethod
    def protect(self, key: int) -> None:
        """Protects a held item from eviction for a while, as the operator expects demand."""

    @abstractmethod
    def remove(self, key: int) -> int:
        """Forgets an item, and returns its size, or 0 if it was not held."""

    @abstractmethod
    def _replan(self, dropped: Iterable[int], added: Iterable[int]) -> None:
        """Follows a change of plan. A dropped copy stays until its space is needed."""

    @abstractmethod
    def unplanned(self) -> list[int]: ...

    @abstractmethod
    def _evict(self, shortfall: int) -> list[int]:
        """Evicts unplanned items of at least so many bytes."""

    def resize(self, capacity: int, largest_item: int) -> list[int]:
        """Changes the capacity, and returns the victims. A plan too large loses items at random."""
        self.capacity = capacity
        if self.planned_bytes > (most := plannable_bytes(capacity, largest_item)):
            for key in list(self._plan):
                self.amend_plan({key}, set())
                if self.planned_bytes <= most:
                    break
        return self._evict(self.used - capacity)

    def follow(self, plan: Set[int]) -> None:
        dropped, added = self._plan - plan, plan - self._plan
        self.amend_plan(dropped, added)

    def amend_plan(self, dropped: Set[int], added: Set[int]) -> None:
        """Takes a step towards a new plan. The dropped were planned, and the added were not."""
        self._plan -= dropped
        self._plan |= added
        self._replan(dropped, added)

    @property
    def plan(self) -> Set[int]:
        return self._plan

    def is_planned(self, key: int) -> bool:
        return key in self._plan

    def pardon(self) -> None:
        """Gives what lay outside the last plan a whole period again."""
        self._outside_last_plan = []

    def left_over(self) -> list[int]:
        """The items to drop at this plan: where only plans are kept, those a period outside it."""
        outside = self.unplanned() if self.planned_only else []
        overdue, self._outside_last_plan = self._outside_last_plan, outside
        return overdue if self.planned_only else []
