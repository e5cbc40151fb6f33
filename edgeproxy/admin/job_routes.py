"""The routes of the admin port that change something, and the jobs that they start."""

from dataclasses import dataclass
from typing import TypeVar

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from edgeproxy.admin.app import json_answer
from edgeproxy.jobs.orders import MAX_ORDER_BYTES, Busy, PrefetchOrder, PurgeOrder
from edgeproxy.jobs.running import Job, Jobs
from edgeproxy.purge.broadcast import PurgeBroadcast
from edgeproxy.server.parsing import HttpError
from edgeproxy.video.prefetch import Prefetcher

Order = TypeVar("Order")


@dataclass(eq=False, repr=False)
class JobRoutes:
    _broadcast: PurgeBroadcast
    _prefetcher: Prefetcher
    _jobs: Jobs

    def add_to(self, app: web.Application) -> None:
        app.router.add_post("/api/v1/purge", _explaining(self._purge))
        app.router.add_post("/api/v1/prefetch", _explaining(self._prefetch))
        app.router.add_get("/api/v1/jobs", self._list)
        app.router.add_get("/api/v1/jobs/{id}", self._show)
        app.router.add_delete("/api/v1/jobs/{id}", self._cancel)

    async def _purge(self, request: web.Request) -> web.Response:
        return _started(await self._broadcast.order(await read_order(request, PurgeOrder)))

    async def _prefetch(self, request: web.Request) -> web.Response:
        return _started(self._prefetcher.order(await read_order(request, PrefetchOrder)))

    async def _list(self, _: web.Request) -> web.Response:
        return json_answer({"jobs": [job.status for job in self._jobs.by_id.values()]})

    async def _show(self, request: web.Request) -> web.Response:
        return json_answer(self._job(request).status)

    async def _cancel(self, request: web.Request) -> web.Response:
        job = self._job(request)
        if job.status.kind == "purge":
            raise HttpError(409, "a purge is in force from its start, and cannot be cancelled")
        await self._jobs.cancel(job)
        return json_answer(job.status)

    def _job(self, request: web.Request) -> Job:
        job = self._jobs.by_id.get(request.match_info["id"])
        if job is None:
            raise HttpError(404, "there is no such job; the cell may have restarted")
        return job


def _explaining(handler: Handler) -> Handler:
    async def handle(request: web.Request) -> web.StreamResponse:
        try:
            return await handler(request)
        except ValueError as error:
            raise HttpError(400, str(error)) from None
        except Busy as error:
            raise HttpError(429, str(error)) from None

    return handle


async def read_order(request: web.Request, kind: type[Order]) -> Order:
    try:
        body = await request.clone(client_max_size=MAX_ORDER_BYTES).read()
        return msgspec.json.decode(body, type=kind)
    except web.HTTPRequestEntityTooLarge:
        raise HttpError(413, f"the body is larger than {MAX_ORDER_BYTES} bytes") from None
    except (msgspec.DecodeError, RecursionError) as error:
        raise HttpError(400, f"the body is not a valid order: {error}") from None


def _started(job: Job) -> web.Response:
    response = json_answer(job.status, 202)
    response.headers["Location"] = f"/api/v1/jobs/{job.status.id}"
    return response
