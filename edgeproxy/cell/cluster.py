"""The cluster port: what siblings may ask of this cell."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress

from aiohttp import web

from edgeproxy.cell.holdings import Holdings
from edgeproxy.group import auth, messages
from edgeproxy.group.frames import Kind, frame
from edgeproxy.group.members import Group
from edgeproxy.group.messages import Ask, Hello, Invalidate, MalformedMessage
from edgeproxy.observe.stats import Stats
from edgeproxy.operate.orders import Busy
from edgeproxy.operate.purging import Purger
from edgeproxy.proxy.finder import Finder
from edgeproxy.proxy.for_siblings import ItemService
from edgeproxy.rules.purging import Purge

SHORTEST_HEARTBEAT_SECONDS = 0.01


class ClusterPort:
    def __init__(
        self,
        signer: auth.Signer,
        group: Group,
        finder: Finder,
        items: ItemService,
        holdings: Holdings,
        purger: Purger,
        stats: Stats,
    ) -> None:
        self._signer = signer
        self._group = group
        self._finder = finder
        self._items = items
        self._holdings = holdings
        self._purger = purger
        self._stats = stats
        self._calls: dict[str, Callable[[bytes], Awaitable[bytes]]] = {
            messages.HELLO: self._hello,
            messages.INVALIDATE: self._invalidate,
            messages.PURGE: self._purge,
            messages.REPORT: self._report,
            messages.PLAN: self._plan,
        }

    def make_app(self) -> web.Application:
        app = web.Application(client_max_size=messages.MAX_MESSAGE_BYTES)
        app.router.add_route("*", "/{route:.*}", self._handle)
        return app

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        nonce = _field(request, auth.NONCE)
        route = request.rel_url.raw_path
        self._require(_field(request, auth.PROOF), self._signer.request(route, nonce))
        message = await request.read()
        self._require(_field(request, auth.BODY_PROOF), self._signer.request_body(nonce, message))
        try:
            if route in (messages.ITEM, messages.SCOPED_ITEM):
                return await self._item(request, messages.decode(message, Ask), nonce)
            if route not in self._calls:
                raise web.HTTPNotFound
            answer = await self._calls[route](message)
        except MalformedMessage as error:
            self._stats.rejected_messages["malformed"] += 1
            raise web.HTTPBadRequest(text=f"you {error}\n") from None
        return web.Response(body=answer, headers=self._proof(nonce, answer))

    def _require(self, given: bytes, expected: bytes) -> None:
        if not auth.matches(given, expected):
            self._stats.rejected_messages["unauthenticated"] += 1
            raise web.HTTPForbidden(text="this port serves only the cells of one group\n")

    def _proof(self, nonce: bytes, answer: bytes) -> dict[str, str]:
        return {auth.PROOF: self._signer.response(nonce, answer).decode()}

    async def _hello(self, message: bytes) -> bytes:
        self._group.greeted_by(messages.decode(message, Hello))
        return self._group.hello()

    async def _invalidate(self, message: bytes) -> bytes:
        self._finder.invalidate(messages.decode(message, Invalidate).resources)
        return b""

    async def _purge(self, message: bytes) -> bytes:
        try:
            await self._purger.take_from_sibling(messages.decode(message, Purge))
        except Busy:
            raise web.HTTPTooManyRequests from None
        return b""

    async def _report(self, _: bytes) -> bytes:
        return await self._holdings.report()

    async def _plan(self, message: bytes) -> bytes:
        await self._holdings.adopt(message)
        return b""

    async def _item(self, request: web.Request, ask: Ask, nonce: bytes) -> web.StreamResponse:
        response = web.StreamResponse(headers=self._proof(nonce, b""))
        with suppress(ConnectionError):
            await response.prepare(request)
            interval = max(ask.heartbeat_seconds, SHORTEST_HEARTBEAT_SECONDS)
            beating = asyncio.create_task(_beat(response, interval))
            try:
                async with aclosing(self._items.frames(ask)) as frames:
                    async for each in frames:
                        await response.write(each)
            finally:
                beating.cancel()
        return response


def _field(request: web.Request, name: str) -> bytes:
    return request.headers.get(name, "").encode(errors="replace")


async def _beat(response: web.StreamResponse, interval: float) -> None:
    with suppress(ConnectionError):
        while True:
            await asyncio.sleep(interval)
            await response.write(frame(Kind.HEARTBEAT))
