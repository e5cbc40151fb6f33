"""The test origin's server: static-file semantics behind a slow link.

It shares no code with the proxy's HTTP rules, so that one mistake cannot hide in both.
"""

import asyncio
import contextlib
import re
import time
from collections.abc import AsyncIterator, Callable

from aiohttp import web

from edgeproxy.demo.catalogue import Resource
from edgeproxy.errors import UserError, describe_os_error
from edgeproxy.units import Address

_TURN_BYTES = 32 * 1024
_TIMER_SLACK_SECONDS = 0.005
_ONE_RANGE = re.compile(r"bytes=([0-9]{0,30})-([0-9]{0,30})", re.IGNORECASE)
_METHODS = "GET, HEAD, OPTIONS"
_CORS = {"Access-Control-Allow-Origin": "*", "Access-Control-Expose-Headers": "*"}
_PREFLIGHT = {
    "Allow": _METHODS,
    "Access-Control-Allow-Methods": _METHODS,
    "Access-Control-Allow-Headers": "*",
    "Access-Control-Max-Age": "86400",
}


Finder = Callable[[str], Resource | None]


class Backhaul:
    """A simulated link, on which all responses take turns. A bandwidth of 0 is unlimited."""

    def __init__(self, delay: float, bytes_a_second: int) -> None:
        self.delay = delay
        self.bytes_a_second = bytes_a_second
        self._free_at = 0.0

    def reserve(self, size: int, now: float) -> float:
        """Queues `size` bytes, and tells how many seconds from `now` they will have crossed."""
        if not self.bytes_a_second:
            return 0.0
        # Timers fire late. Without the slack, each turn would leave the link idle for a moment.
        self._free_at = max(self._free_at, now - _TIMER_SLACK_SECONDS) + size / self.bytes_a_second
        return max(self._free_at - now, 0.0)

    async def carry(self, size: int) -> None:
        await asyncio.sleep(self.reserve(size, time.perf_counter()))


def _listed(etag: str, header: str, *, weak: bool) -> bool:
    tags = {tag.strip() for tag in header.split(",")}
    return "*" in tags or etag in tags or (weak and f"W/{etag}" in tags)


def _wanted_range(request: web.BaseRequest, resource: Resource) -> range | None:
    """Parses Range. Empty if unsatisfiable; None if absent or ignored (RFC 9110 section 14.2)."""
    match = _ONE_RANGE.fullmatch(request.headers.get("Range", ""))
    unchanged = request.headers.get("If-Range", resource.etag) == resource.etag
    if match is None or not unchanged or request.method != "GET":
        return None
    first, last = match.groups()
    if not first:
        return range(max(resource.size - int(last), 0), resource.size) if last else None
    if not last:
        return range(int(first), resource.size)
    return range(int(first), min(int(last) + 1, resource.size)) if int(first) <= int(last) else None


class Origin:
    def __init__(self, find: Finder, backhaul: Backhaul, find_target: Finder | None = None) -> None:
        """Takes two lookups: `find_target` by the target as sent, then `find` by decoded path."""
        self._find = find
        self._find_target = find_target or (lambda _: None)
        self._backhaul = backhaul

    @contextlib.asynccontextmanager
    async def listening(self, address: Address) -> AsyncIterator[Address]:
        """Serves while open, and gives the address in use, which differs if the port was 0."""
        server = web.Server(self._answer, access_log=None, handler_cancellation=True)
        runner = web.ServerRunner(server, shutdown_timeout=0.1)
        await runner.setup()
        try:
            try:
                await web.TCPSite(runner, address.host, address.port, backlog=1024).start()
            except OSError as error:
                raise UserError(f"cannot listen on {address}: {describe_os_error(error)}") from None
            yield Address(address.host, runner.addresses[0][1])
        finally:
            # aiohttp logs a fault for a response that ends just as its wait for it does.
            for connection in server.connections:
                connection.force_close()
            await runner.cleanup()

    async def _answer(self, request: web.BaseRequest) -> web.StreamResponse:
        await asyncio.sleep(self._backhaul.delay)
        # The headers queue behind other responses' bodies, as on a real link.
        await self._backhaul.carry(0)
        if request.method == "OPTIONS":
            return web.Response(status=204, headers=_CORS | _PREFLIGHT)
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, headers=_CORS | {"Allow": _METHODS})
        resource = self._find_target(request.raw_path) or self._find(request.path)
        if resource is None:
            return web.Response(
                status=404, headers=_CORS, text="Not found. See / for the titles.\n"
            )
        return await self._answer_with(resource, request)

    async def _answer_with(
        self, resource: Resource, request: web.BaseRequest
    ) -> web.StreamResponse:
        if not _listed(resource.etag, request.headers.get("If-Match", "*"), weak=False):
            return web.Response(status=412, headers=_CORS)
        headers = _CORS | {"ETag": resource.etag, "Cache-Control": resource.cache_control}
        if _listed(resource.etag, request.headers.get("If-None-Match", ""), weak=True):
            return web.Response(status=304, headers=headers)

        headers |= {"Accept-Ranges": "bytes", "Content-Type": resource.content_type}
        span = _wanted_range(request, resource)
        if span is None:
            status, span = 200, range(resource.size)
        elif span:
            status = 206
            headers["Content-Range"] = f"bytes {span.start}-{span.stop - 1}/{resource.size}"
        else:
            unsatisfied = {"Content-Range": f"bytes */{resource.size}"}
            return web.Response(status=416, headers=_CORS | unsatisfied)

        response = web.StreamResponse(status=status, headers=headers)
        response.content_length = len(span)
        # Players hang up mid-body whenever they seek.
        with contextlib.suppress(ConnectionError):
            await response.prepare(request)
            if request.method == "GET":
                for piece in resource.read(span.start, span.stop):
                    await self._send(piece, response)
        return response

    async def _send(self, piece: bytes, response: web.StreamResponse) -> None:
        for start in range(0, len(piece), _TURN_BYTES):
            turn = piece[start : start + _TURN_BYTES]
            await self._backhaul.carry(len(turn))
            await response.write(turn)
