"""Eviction under a policy that only plans."""

from collections import OrderedDict
from collections.abc import Iterable, Sequence
from itertools import chain, islice

from edgeproxy.placement.eviction import EvictionManager


class Share:
    """One owner's items."""

    def __init__(self, quota: int) -> None:
        self.quota = quota
        self.used = 0
        self.planned_bytes = 0
        self.planned: dict[int, int] = {}
        self.unplanned: OrderedDict[int, int] = OrderedDict()
        """The sizes of its unplanned items, the least recently used first."""

    def add(self, key: int, size: int, is_planned: bool) -> None:
        self.used += size
        if is_planned:
            self.planned[key] = size
            self.planned_bytes += size
        else:
            self.unplanned[key] = size

    def remove(self, key: int) -> int:
        planned = self.planned.pop(key, 0)
        size = planned + self.unplanned.pop(key, 0)
        self.planned_bytes -= planned
        self.used -= size
        return size


class LruEviction(EvictionManager):
    """Keeps what the plan lists, and gives the rest of each quota to what its owner used last."""

    def __init__(self, capacity: int) -> None:
        super().__init__(capacity)
        self.shares: list[Share] = []
        """Each owner's share. Empty while there are no quotas."""
        self._unowned: Share = Share(capacity)
        self._share_of: dict[int, Share] = {}

    def touch(self, key: int, at_home: bool = True, from_sibling: bool = False) -> None:
        # Every hit passes here, so with no quotas the key is not hashed once more.
        order = (self._share_of.get(key, self._unowned) if self.shares else self._unowned).unplanned
        if key in order:
            order.move_to_end(key)

    def offer(
        self, key: int, size: int, at_home: bool, owner: int | None = None, insist: bool = False
    ) -> list[int] | None:
        return self.admit(key, size, owner) if self.accepts(key, size, owner) else None

    def protect(self, key: int) -> None:
        self.touch(key)

    def accepts(self, key: int, size: int, owner: int | None = None) -> bool:
        share = self._share(owner)
        if self.planned_only and key not in self._plan:
            return False
        return (
            share.planned_bytes + size <= share.quota and self.planned_bytes + size <= self.capacity
        )

    def admit(self, key: int, size: int, owner: int | None = None) -> list[int]:
        """Takes in a key that is accepted and not held, and returns those that make way."""
        share, victims = self._share(owner), []
        # A share above a quota that has shrunk gives way by degrees, not all at once.
        ceiling = max(share.quota, share.used - size)
        while share.used + size > ceiling and share.unplanned:
            victims.append(self._evict_from(share))
        if self.used + size > self.capacity:
            victims += self._evict(self.used + size - self.capacity)
        self._add(key, size, share)
        return victims

    def resize(self, capacity: int, largest_item: int) -> list[int]:
        if not self.shares:
            self._unowned.quota = capacity
        return super().resize(capacity, largest_item)

    def remove(self, key: int) -> int:
        share = self._share_of.pop(key, self._unowned)
        self.planned_bytes -= share.planned.get(key, 0)
        size = share.remove(key)
        self.used -= size
        return size

    def _replan(self, dropped: Iterable[int], added: Iterable[int]) -> None:
        for key in (*dropped, *added):
            share = self._share_of.get(key, self._unowned)
            if key in share.planned or key in share.unplanned:
                self._add(key, self.remove(key), share)

    def unplanned(self) -> list[int]:
        return [key for share in (self._unowned, *self.shares) for key in share.unplanned]

    def forget_owners(self) -> None:
        """Ends the quotas."""
        for key in list(self._share_of):
            self._add(key, self.remove(key), self._unowned)
        self.shares, self._unowned.quota = [], self.capacity

    def set_quotas(self, quotas: Sequence[int]) -> None:
        """Sets each owner's bytes. Items with no owner yet have no quota, and so go first."""
        self.shares = self.shares or [Share(0) for _ in quotas]
        self._unowned.quota = 0
        for share, quota in zip(self.shares, quotas, strict=True):
            share.quota = quota

    def unowned(self, most: int | None = None) -> list[int]:
        """The items with no owner, in the order to `assign` them in: the latest used first."""
        return list(islice(chain(self._unowned.planned, reversed(self._unowned.unplanned)), most))

    def assign(self, key: int, owner: int) -> None:
        """Gives a held item to its owner, as the one that it used longest ago."""
        if key not in self._share_of:
            share = self.shares[owner]
            self._add(key, self.remove(key), share)
            if key in share.unplanned:
                share.unplanned.move_to_end(key, last=False)

    def _share(self, owner: int | None) -> Share:
        return self._unowned if owner is None else self.shares[owner]

    def _add(self, key: int, size: int, share: Share) -> None:
        is_planned = key in self._plan
        share.add(key, size, is_planned)
        self.used += size
        self.planned_bytes += size * is_planned
        if share is not self._unowned:
            self._share_of[key] = share

    def _evict(self, shortfall: int) -> list[int]:
        victims, goal = [], self.used - shortfall
        while self.used > goal:
            giving = (each for each in (self._unowned, *self.shares) if each.unplanned)
            victims.append(self._evict_from(max(giving, key=lambda each: each.used - each.quota)))
        return victims

    def _evict_from(self, share: Share) -> int:
        victim = next(iter(share.unplanned))
        self.remove(victim)
        return victim
