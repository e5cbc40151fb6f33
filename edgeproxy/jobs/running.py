"""Work that outlasts the request which began it."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Coroutine
from typing import Literal

from edgeproxy.jobs.orders import JobStatus

log = logging.getLogger(__name__)

MAX_ENDED_JOBS = 100


class Job:
    def __init__(self, kind: Literal["purge", "prefetch"]) -> None:
        self._status = JobStatus(id=secrets.token_hex(8), kind=kind)
        self.update: Callable[[JobStatus], None] = lambda _: None
        """Brings the status up to date, for work that keeps its own figures."""
        self.has_failed = False

    @property
    def status(self) -> JobStatus:
        self.update(self._status)
        return self._status


class Jobs:
    """The running jobs and the latest ended ones. Whoever starts one bounds its kind."""

    def __init__(self) -> None:
        self.by_id: dict[str, Job] = {}
        self._running: dict[Job, asyncio.Task[None]] = {}

    def running(self, kind: str) -> int:
        return sum(job.status.kind == kind for job in self._running)

    def start(self, job: Job, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        ended = [name for name, each in self.by_id.items() if each not in self._running]
        for name in ended[:-MAX_ENDED_JOBS]:
            del self.by_id[name]
        self.by_id[job.status.id] = job
        task = self._running[job] = asyncio.create_task(work)
        task.add_done_callback(lambda _: self._end(job))
        return task

    async def cancel(self, job: Job) -> None:
        if task := self._running.get(job):
            task.cancel()
            await asyncio.wait([task])

    async def close(self) -> None:
        await asyncio.gather(*map(self.cancel, list(self._running)))

    def _end(self, job: Job) -> None:
        task, status = self._running.pop(job), job.status
        job.update = lambda _: None
        if task.cancelled():
            status.state = "cancelled"
        elif task.exception() is not None:
            status.state = "failed"
            log.error("the %s %s failed", status.kind, status.id, exc_info=task.exception())
        else:
            status.state = "failed" if job.has_failed else "done"
