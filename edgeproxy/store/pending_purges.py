"""Purges that some held item may not have been checked against yet.

Purges are numbered as they arrive, and each entry of the index knows the last that it has been
checked against. So a purge is in force before the disk has been searched, and needs no clock to
tell old items from new ones.
"""

import msgspec

from edgeproxy.rules.head import Head
from edgeproxy.rules.purge_scope import Purge

MAX_PENDING = 64


class PendingPurge(msgspec.Struct, eq=False):
    """A purge and its progress. It is part of the disk format: add fields only with defaults."""

    purge: Purge
    at: float
    number: int = 0
    total: int = 0
    checked: int = 0
    purged: int = 0


class PendingPurges:
    def __init__(self) -> None:
        self.latest = 0
        self.pending: list[PendingPurge] = []

    @property
    def full(self) -> bool:
        return len(self.pending) >= MAX_PENDING

    def add(self, purge: Purge, now: float) -> PendingPurge:
        self.latest += 1
        added = PendingPurge(purge, now, self.latest)
        self.pending.append(added)
        return added

    def covering(self, checked: int, resource: bytes, head: Head) -> list[PendingPurge]:
        """The purges that cover an item, of those that came after the one numbered `checked`."""
        later = (each for each in self.pending if each.number > checked)
        return [each for each in later if each.purge.covers(resource, head)]
