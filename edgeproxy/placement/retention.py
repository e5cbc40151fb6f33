"""Admission and eviction: keys and sizes in, victims out."""

from collections import OrderedDict
from collections.abc import Hashable, Sequence, Set
from typing import Generic, TypeVar

Key = TypeVar("Key", bound=Hashable)


def plannable_bytes(capacity: int, largest_item: int) -> int:
    """The capacity that a plan may use.

    The rest keeps what no plan could foresee, such as a live segment while the crowd wants it:
    a twentieth, or in a small cell enough for one item.
    """
    return capacity - max(capacity // 20, min(largest_item, capacity // 6))


class Share(Generic[Key]):
    """One owner's items."""

    def __init__(self, quota: int) -> None:
        self.quota = quota
        self.used = 0
        self.planned_bytes = 0
        self.planned: dict[Key, int] = {}
        self.unplanned: OrderedDict[Key, int] = OrderedDict()
        """The least recently used first."""

    def add(self, key: Key, size: int, is_planned: bool) -> None:
        self.used += size
        if is_planned:
            self.planned[key] = size
            self.planned_bytes += size
        else:
            self.unplanned[key] = size

    def remove(self, key: Key) -> int:
        planned = self.planned.pop(key, 0)
        size = planned + self.unplanned.pop(key, 0)
        self.planned_bytes -= planned
        self.used -= size
        return size


class Retention(Generic[Key]):
    """What the plan lists stays. The rest of each owner's quota goes to what it used last."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.used = 0
        self.planned_bytes = 0
        self.planned_only = False
        self.shares: list[Share[Key]] = []
        """By owner. Empty while there are no quotas."""
        self._plan: Set[Key] = frozenset()
        self._unowned: Share[Key] = Share(capacity)
        self._share_of: dict[Key, Share[Key]] = {}

    def touch(self, key: Key) -> None:
        # Every hit passes here, so with no quotas the key is not hashed once more.
        order = (self._share_of.get(key, self._unowned) if self.shares else self._unowned).unplanned
        if key in order:
            order.move_to_end(key)

    def accepts(self, key: Key, size: int, owner: int | None = None) -> bool:
        share = self._share(owner)
        if self.planned_only and key not in self._plan:
            return False
        return (
            share.planned_bytes + size <= share.quota and self.planned_bytes + size <= self.capacity
        )

    def admit(self, key: Key, size: int, owner: int | None = None) -> list[Key]:
        """Take in a key that is accepted and not held, and return those that make way."""
        share, victims = self._share(owner), []
        # A share above a quota that has shrunk gives way by degrees, not all at once.
        ceiling = max(share.quota, share.used - size)
        while share.used + size > ceiling and share.unplanned:
            victims.append(self._evict_from(share))
        while self.used + size > self.capacity:
            giving = (each for each in (self._unowned, *self.shares) if each.unplanned)
            victims.append(self._evict_from(max(giving, key=lambda each: each.used - each.quota)))
        self._add(key, size, share)
        return victims

    def remove(self, key: Key) -> int:
        """Returns its size, or 0 if it is not held."""
        share = self._share_of.pop(key, self._unowned)
        self.planned_bytes -= share.planned.get(key, 0)
        size = share.remove(key)
        self.used -= size
        return size

    def follow(self, plan: Set[Key]) -> None:
        """A copy that leaves the plan stays until its space is needed; a sibling may want it."""
        changed = [*(self._plan - plan), *(plan - self._plan)]
        self._plan = plan
        for key in changed:
            share = self._share_of.get(key, self._unowned)
            if key in share.planned or key in share.unplanned:
                self._add(key, self.remove(key), share)

    def unplanned(self) -> list[Key]:
        return [key for share in (self._unowned, *self.shares) for key in share.unplanned]

    def is_planned(self, key: Key) -> bool:
        return key in self._plan

    def forget_owners(self) -> None:
        """End the quotas."""
        for key in list(self._share_of):
            self._add(key, self.remove(key), self._unowned)
        self.shares, self._unowned.quota = [], self.capacity

    def set_quotas(self, quotas: Sequence[int]) -> None:
        """Bytes by owner. Items with no owner yet have no quota, and so go first."""
        self.shares = self.shares or [Share(0) for _ in quotas]
        self._unowned.quota = 0
        for share, quota in zip(self.shares, quotas, strict=True):
            share.quota = quota

    def unowned(self) -> list[Key]:
        """In the order in which to `assign` them: the most recently used first."""
        return [*self._unowned.planned, *reversed(self._unowned.unplanned)]

    def assign(self, key: Key, owner: int) -> None:
        """Give a held item to its owner, as the one that it used longest ago."""
        if key not in self._share_of:
            share = self.shares[owner]
            self._add(key, self.remove(key), share)
            if key in share.unplanned:
                share.unplanned.move_to_end(key, last=False)

    def _share(self, owner: int | None) -> Share[Key]:
        return self._unowned if owner is None else self.shares[owner]

    def _add(self, key: Key, size: int, share: Share[Key]) -> None:
        is_planned = key in self._plan
        share.add(key, size, is_planned)
        self.used += size
        self.planned_bytes += size * is_planned
        if share is not self._unowned:
            self._share_of[key] = share

    def _evict_from(self, share: Share[Key]) -> Key:
        victim = next(iter(share.unplanned))
        self.remove(victim)
        return victim
