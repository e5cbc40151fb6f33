"""Purges that some held item may not have been checked against yet.

Purges are numbered as they arrive, and each entry of the index knows the last that it has been
checked against. So a purge is in force before the disk has been searched, and needs no clock to
tell old items from new ones.
"""

import logging
from collections import deque

import msgspec

from edgeproxy.rules.head import Head
from edgeproxy.rules.purging import Purge

log = logging.getLogger(__name__)

MAX_PENDING = 64
MAX_RECENT = 64
RECENT_SECONDS = 60


class PendingPurge(msgspec.Struct, eq=False):
    """Part of the disk format: add fields only with defaults."""

    purge: Purge
    at: float
    number: int = 0
    total: int = 0
    checked: int = 0
    purged: int = 0


class Purges:
    def __init__(self, saved: bytes | None) -> None:
        self.latest = 0
        self.pending: list[PendingPurge] = []
        self._recent: deque[PendingPurge] = deque(maxlen=MAX_RECENT)
        for each in _decode(saved):
            self.add(each.purge, each.at)

    @property
    def full(self) -> bool:
        return len(self.pending) >= MAX_PENDING

    def add(self, purge: Purge, now: float) -> PendingPurge:
        self.latest += 1
        added = PendingPurge(purge, now, self.latest)
        self.pending.append(added)
        self._recent.append(added)
        return added

    def encoded(self) -> bytes | None:
        return msgspec.msgpack.encode(self.pending) if self.pending else None

    def covering(self, checked: int, resource: bytes, head: Head) -> list[PendingPurge]:
        """Of those that came after the purge numbered `checked`."""
        later = (each for each in self.pending if each.number > checked)
        return [each for each in later if each.purge.covers(resource, head)]

    def lately_covered(self, resource: bytes, head: Head, now: float) -> bool:
        """For a sibling's copy: the purge may not have reached it yet."""
        while self._recent and not 0 <= now - self._recent[0].at < RECENT_SECONDS:
            self._recent.popleft()
        return any(head.born <= e.at and e.purge.covers(resource, head) for e in self._recent)


def _decode(saved: bytes | None) -> list[PendingPurge]:
    try:
        return [] if saved is None else msgspec.msgpack.decode(saved, type=list[PendingPurge])
    except (msgspec.DecodeError, ValueError):
        log.warning("the list of unfinished purges is damaged; every item will be revalidated")
        return [PendingPurge(Purge(prefixes=(b"",), soft=True), at=0)]
