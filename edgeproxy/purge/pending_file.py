"""The file of purges that a new process must carry out again.

A purge is safe from a crash once that file lists it, or once all that it covers has gone from the
disk for good. On a full disk, the second leads to safety where the first cannot.
"""

import asyncio
import logging
from functools import partial
from time import monotonic

import msgspec

from edgeproxy.errors import describe_error
from edgeproxy.rules.purge_scope import REVALIDATE_ALL
from edgeproxy.store.directory import PURGES
from edgeproxy.store.disk import Disk
from edgeproxy.store.pending_purges import MAX_PENDING, PendingPurge, PendingPurges

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 1.2
"""How long to wait for a disk that refuses. The sibling that ordered it waits a little longer."""
RETRY_SECONDS = 0.1


class PendingFile:
    def __init__(self, disk: Disk, purges: PendingPurges) -> None:
        """Reads the file into `purges`, which blocks."""
        for each in _decode(disk.directory.load(PURGES)):
            purges.add(each.purge, each.at)
        self._disk = disk
        self._purges = purges
        self._swept: list[PendingPurge] = []
        """The purges that have been swept, and whose files may not all have gone yet."""
        self._safe_through = purges.latest
        self._failure = ""
        self._saving: asyncio.Future[bool] | None = None

    def save(self) -> asyncio.Future[bool]:
        directory, pending, swept = self._disk.directory, self._purges.pending, list(self._swept)
        short = msgspec.msgpack.encode(pending) if pending else None
        long = msgspec.msgpack.encode([*swept, *pending]) if swept else None

        def write() -> bool:
            is_settled = not swept or directory.settle()
            directory.save(PURGES, short if is_settled else long)
            return is_settled

        # Behind the deletions in the disk's queue.
        self._saving = saving = self._disk.change(write)
        saving.add_done_callback(partial(self._after_saving, self._purges.latest, swept))
        return saving

    def save_if_due(self) -> None:
        is_idle = self._saving is None or self._saving.done()
        if is_idle and (self._failure or (self._swept and not self._disk.directory.undeleted)):
            self.save()

    async def note_swept(self, pending: PendingPurge) -> None:
        self._purges.pending.remove(pending)
        self._swept.append(pending)
        if len(self._swept) > MAX_PENDING and self._disk.directory.undeleted:
            self._swept = [PendingPurge(REVALIDATE_ALL, self._swept[0].at)]
        await asyncio.wait([self.save()])

    def problem_with(self, number: int) -> str:
        """Why a crash could undo the purges up to that one. Empty if it could not."""
        return "" if number <= self._safe_through else self._failure or "it is still being written"

    async def wait_until_safe(self, number: int) -> None:
        """Waits, after `save`, until a purge is safe or the disk has refused for too long."""
        deadline = monotonic() + PATIENCE_SECONDS
        while self._saving is not None and self.problem_with(number):
            await asyncio.wait([self._saving])
            if self._failure and self.problem_with(number):
                if monotonic() > deadline:
                    return
                await asyncio.sleep(RETRY_SECONDS)
                self.save_if_due()

    def _after_saving(
        self, latest: int, swept: list[PendingPurge], saving: asyncio.Future[bool]
    ) -> None:
        if error := saving.exception():
            self._failure = describe_error(error)
            return
        self._failure, self._safe_through = "", latest
        if saving.result():
            self._swept = [each for each in self._swept if each not in swept]


def _decode(saved: bytes | None) -> list[PendingPurge]:
    try:
        return [] if saved is None else msgspec.msgpack.decode(saved, type=list[PendingPurge])
    except (msgspec.DecodeError, ValueError):
        log.warning("the list of unfinished purges is damaged; every item will be revalidated")
        return [PendingPurge(REVALIDATE_ALL, at=0)]
