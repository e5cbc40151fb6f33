"""The routes of the admin port that change something, and the jobs that they start."""

import hmac
from collections.abc import Awaitable, Callable
from ipaddress import IPv6Address, ip_address
from typing import TypeVar

import msgspec
from aiohttp import web

from edgeproxy.operate.jobs import Job, Jobs
from edgeproxy.operate.orders import MAX_ORDER_BYTES, Busy, PrefetchOrder, PurgeOrder
from edgeproxy.operate.prefetching import Prefetcher
from edgeproxy.operate.purging import Purger
from edgeproxy.server.parsing import Refusal

Order = TypeVar("Order")
Handler = Callable[[web.Request], Awaitable[web.Response]]

_SIGNS_OF_A_PROXY = ("Via", "Forwarded", "X-Forwarded-For")


class Api:
    def __init__(
        self, purger: Purger, prefetcher: Prefetcher, jobs: Jobs, token: bytes | None
    ) -> None:
        self.token = token
        self._purger = purger
        self._prefetcher = prefetcher
        self._jobs = jobs

    def add_to(self, app: web.Application) -> None:
        app.router.add_post("/api/v1/purge", self._guarded(self._purge))
        app.router.add_post("/api/v1/prefetch", self._guarded(self._prefetch))
        app.router.add_get("/api/v1/jobs", self._guarded(self._list))
        app.router.add_get("/api/v1/jobs/{id}", self._guarded(self._show))
        app.router.add_delete("/api/v1/jobs/{id}", self._guarded(self._cancel))

    def _guarded(self, handler: Handler) -> Handler:
        async def handle(request: web.Request) -> web.Response:
            try:
                self._authorise(request)
                return await handler(request)
            except Refusal as refusal:
                response = _json({"error": str(refusal)}, refusal.status)
                if refusal.status == 401:
                    response.headers["WWW-Authenticate"] = "Bearer"
                return response
            except ValueError as error:
                return _json({"error": str(error)}, 400)
            except Busy as error:
                return _json({"error": str(error)}, 429)

        return handle

    def _authorise(self, request: web.Request) -> None:
        # A browser names the page behind every POST and DELETE, whatever that page tries.
        if "Origin" in request.headers:
            raise Refusal(403, "a web page may not use this route")
        if self.token is not None:
            scheme, _, given = request.headers.get("Authorization", "").partition(" ")
            is_right = hmac.compare_digest(given.encode(errors="surrogateescape"), self.token)
            if not (scheme.lower() == "bearer" and is_right):
                raise Refusal(401, "the admin token is missing or wrong")
        elif not _is_local(request):
            raise Refusal(403, "without an admin_token, only the cell's own machine may do this")

    async def _purge(self, request: web.Request) -> web.Response:
        return _started(await self._purger.order(await _read(request, PurgeOrder)))

    async def _prefetch(self, request: web.Request) -> web.Response:
        return _started(self._prefetcher.order(await _read(request, PrefetchOrder)))

    async def _list(self, _: web.Request) -> web.Response:
        return _json({"jobs": [job.status for job in self._jobs.by_id.values()]})

    async def _show(self, request: web.Request) -> web.Response:
        return _json(self._job(request).status)

    async def _cancel(self, request: web.Request) -> web.Response:
        job = self._job(request)
        if job.status.kind == "purge":
            raise Refusal(409, "a purge is in force from its start, and cannot be cancelled")
        await self._jobs.cancel(job)
        return _json(job.status)

    def _job(self, request: web.Request) -> Job:
        job = self._jobs.by_id.get(request.match_info["id"])
        if job is None:
            raise Refusal(404, "there is no such job; the cell may have restarted")
        return job


def _is_local(request: web.Request) -> bool:
    address = ip_address(request.remote or "0.0.0.0")
    if isinstance(address, IPv6Address):
        address = address.ipv4_mapped or address
    return address.is_loopback and not any(name in request.headers for name in _SIGNS_OF_A_PROXY)


async def _read(request: web.Request, kind: type[Order]) -> Order:
    try:
        body = await request.clone(client_max_size=MAX_ORDER_BYTES).read()
        return msgspec.json.decode(body, type=kind)
    except web.HTTPRequestEntityTooLarge:
        raise Refusal(413, f"the body is larger than {MAX_ORDER_BYTES} bytes") from None
    except (msgspec.DecodeError, RecursionError) as error:
        raise Refusal(400, f"the body is not a valid order: {error}") from None


def _started(job: Job) -> web.Response:
    response = _json(job.status, 202)
    response.headers["Location"] = f"/api/v1/jobs/{job.status.id}"
    return response


def _json(value: object, status: int = 200) -> web.Response:
    body = msgspec.json.encode(value) + b"\n"
    return web.Response(body=body, status=status, content_type="application/json")
