"""Carries purges out in this cell, each once, and logs them."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Iterable
from typing import NamedTuple

from edgeproxy.group.messages import Hello, LoggedPurge
from edgeproxy.jobs.orders import UNRECORDED, Busy, JobStatus
from edgeproxy.jobs.running import Job, Jobs
from edgeproxy.purge.journal import PurgeJournal
from edgeproxy.purge.log import LogEntry
from edgeproxy.purge.pending_file import PendingFile
from edgeproxy.purge.selectors import purge_for, read_order
from edgeproxy.purge.sweeper import Sweeper
from edgeproxy.routing.router import Router
from edgeproxy.rules.purge_scope import REVALIDATE_ALL, Purge, merged
from edgeproxy.store.pending_purges import MAX_PENDING, PendingPurge
from edgeproxy.store.store import Store

log = logging.getLogger(__name__)

PAGE_ORDERS = 2000
PAGE_BYTES = 256_000
"""How much a cell that catches up takes at a time, so that viewers get their turn."""

OrderSource = Callable[[list[bytes]], Awaitable[list[bytes | None]]]
"""Gives the orders of at least the first of these ids."""


class _Started(NamedTuple):
    job: Job
    in_force: asyncio.Event


class Purger:
    def __init__(
        self,
        store: Store,
        router: Router,
        me: Hello,
        jobs: Jobs,
        outdate_fetches: Callable[[Purge], None],
        clock: Callable[[], float],
    ) -> None:
        """Reads the purges that the last process knew, which blocks."""
        self._store, self._router, self._me, self._jobs = store, router, me, jobs
        self._outdate_fetches, self._clock = outdate_fetches, clock
        self._journal, self._sweeper = PurgeJournal(store.disk), Sweeper(store)
        self.log, self.pending_file = self._journal.log, PendingFile(store.disk, store.purges)
        self._taking_force: set[asyncio.Task[None]] = set()
        self._catching_up = asyncio.Lock()
        me.purges = self.log.end

    def resume(self) -> None:
        """Goes on with the purges that the last process left unfinished."""
        for pending in self._store.purges.pending:
            self._start(pending)

    async def close(self) -> None:
        for task in self._taking_force:
            task.cancel()
        await self.in_force()

    def take(self, offered: Iterable[LoggedPurge]) -> list[Job]:
        """Begins the purges that are new. Raises Busy."""
        new = {each.id: each.order for each in offered if each.id not in self.log}
        if new and self._store.purges.full:
            raise Busy(f"{MAX_PENDING} purges are still searching the disk; try again later")
        now, entries, purges = self._clock(), [], []
        for purge_id, order in new.items():
            purges.append(purge := purge_for(read_order(order), self._router))
            entries.append(entry := LogEntry(purge_id, now, order, purge))
            self.log.add(entry)
            self._store.disk.stats.purges["soft" if purge.soft else "hard"] += 1
        self._me.purges = self.log.end
        if REVALIDATE_ALL in purges and len(self._store):
            log.warning("some purges that this cell missed are too old; all items are revalidated")
        started = []
        for purge in merged(purges):
            self._outdate_fetches(purge)
            started.append(self._start(self._store.purges.add(purge, now)))
        if started:
            self.pending_file.save()
            recording = self._record(entries, started, self._store.purges.latest)
            self._taking_force.add(task := asyncio.create_task(recording))
            task.add_done_callback(self._taking_force.discard)
        return [each.job for each in started]

    async def in_force(self) -> str:
        """Waits until all purges so far are in force. Says why, if a crash could undo one."""
        latest = self._store.purges.latest
        if self._taking_force:
            await asyncio.wait(self._taking_force)
        problem = self.pending_file.problem_with(latest)
        return problem and f"{UNRECORDED}: {problem}"

    async def catch_up(self, ids: list[bytes], source: OrderSource) -> str:
        """Takes these purges and returns as `in_force` does. Raises Busy, or as the source does."""
        if any(each not in self.log for each in ids):
            # Or every sibling would send a returning cell the same orders.
            async with self._catching_up:
                missing = [each for each in ids if each not in self.log]
                while missing:
                    orders = await source(missing[:PAGE_ORDERS])
                    self.take(map(LoggedPurge, missing, orders))
                    del missing[: len(orders)]
        return await self.in_force()

    async def _record(self, entries: list[LogEntry], started: list[_Started], number: int) -> None:
        for each in started:
            await each.in_force.wait()
        await self.pending_file.wait_until_safe(number)
        # What the journal lists is never carried out again, so it must be safe from a crash first.
        if not self.pending_file.problem_with(number):
            await self._journal.save(entries)

    def _start(self, pending: PendingPurge) -> _Started:
        job, in_force = Job("purge"), asyncio.Event()

        def update(status: JobStatus) -> None:
            status.total, status.done = pending.total, pending.checked
            status.purged = pending.purged

        async def carry_out() -> None:
            await self._sweeper.enforce(pending)
            in_force.set()
            await self._sweeper.sweep(pending)
            await self.pending_file.note_swept(pending)
            await self.pending_file.wait_until_safe(pending.number)
            job.has_failed = bool(self.pending_file.problem_with(pending.number))

        job.update = update
        self._jobs.start(job, carry_out()).add_done_callback(lambda _: in_force.set())
        return _Started(job, in_force)
