"""The cluster port: lets the group's cells in, and hands each message to whoever answers it."""

import asyncio
import re
from collections.abc import AsyncGenerator, Awaitable, Callable, Mapping
from contextlib import aclosing, suppress
from typing import NamedTuple

from aiohttp import web

from edgeproxy.group import auth, messages
from edgeproxy.group.frames import Frame, FrameWriter, Kind, Part
from edgeproxy.group.messages import ItemQuery, MalformedMessage, Status
from edgeproxy.group.sibling import Link

SHORTEST_HEARTBEAT_SECONDS = 0.01
_ROUTE = re.compile(r"/v([0-9]{1,9})/(.*)")

Answerer = Callable[[bytes], Awaitable[bytes]]
ItemSource = Callable[[ItemQuery], AsyncGenerator[Part, None]]


class Decline(Exception):
    def __init__(self, status: Status, words: str) -> None:
        super().__init__(words)
        self.status = status


class _Caller(NamedTuple):
    key: auth.Key
    stamp: bytes

    def proof(self, status: int, answer: bytes) -> dict[str, str]:
        subject = auth.answer_subject(status, self.stamp)
        return {auth.PROOF: self.key.sign(subject, answer).decode()}

    def answer(self, status: int, body: bytes) -> web.Response:
        return web.Response(status=status, body=body, headers=self.proof(status, body))


class ClusterPort:
    def __init__(self, link: Link, answerers: Mapping[str, Answerer], items: ItemSource) -> None:
        self._keyring = link.keyring
        self._stats = link.stats
        self._answerers = answerers
        self._items = items
        self._serials = auth.Serials()

    def make_app(self) -> web.Application:
        app = web.Application(client_max_size=messages.MAX_MESSAGE_BYTES)
        app.router.add_route("*", r"/{route:[\s\S]*}", self._handle)
        return app

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        route, stamp = request.rel_url.raw_path, _field(request, auth.STAMP)
        subject = auth.request_subject(route.encode(errors="replace"), stamp)
        key = self._keyring.key_behind(_field(request, auth.PROOF), subject)
        if key is None:
            self._stats.rejected_messages["unauthenticated"] += 1
            refusal = web.Response(status=Status.STRANGER, text="this port serves only its group\n")
            refusal.force_close()
            return refusal
        caller = _Caller(key, stamp)
        try:
            return await self._serve(request, route, caller)
        except MalformedMessage as error:
            self._stats.rejected_messages["malformed"] += 1
            return caller.answer(Status.MALFORMED, f"it {error}".encode(errors="replace")[:1000])
        except Decline as decline:
            return caller.answer(decline.status, str(decline).encode())

    async def _serve(self, request: web.Request, route: str, caller: _Caller) -> web.StreamResponse:
        parts = _ROUTE.fullmatch(route)
        if parts is None or int(parts[1]) not in messages.VERSIONS:
            raise Decline(Status.OTHER_VERSIONS, messages.versions_spoken())
        kind, message = parts[2], await self._read_once(request, caller)
        if kind == messages.ITEM:
            return await self._item(request, messages.decode(message, ItemQuery), caller)
        if kind not in self._answerers:
            raise Decline(Status.UNKNOWN_KIND, "its release does not know the kind")
        answer = await self._answerers[kind](message)
        self._stats.control_bytes[messages.PURPOSES.get(kind, "other")] += len(answer)
        return caller.answer(200, answer)

    async def _read_once(self, request: web.Request, caller: _Caller) -> bytes:
        try:
            stamp = auth.Stamp.parse(caller.stamp)
        except ValueError:
            raise MalformedMessage("sent a malformed stamp") from None
        if not self._serials.accept(stamp):
            # Another ticket is no sign of an attack: this cell may have restarted.
            self._stats.rejected_messages["replayed"] += stamp.ticket == self._serials.ticket
            raise Decline(Status.NEW_TICKET, self._serials.ticket.decode())
        try:
            message = await request.read()
        except (asyncio.CancelledError, ConnectionError):
            self._stats.rejected_messages["malformed"] += 1
            raise asyncio.CancelledError from None
        if auth.digest_of(message) != stamp.digest:
            raise MalformedMessage("sent another body than it signed")
        return message

    async def _item(
        self, request: web.Request, query: ItemQuery, caller: _Caller
    ) -> web.StreamResponse:
        response = web.StreamResponse(headers=caller.proof(200, b""))
        writer = FrameWriter(caller.key.stream_seed(caller.stamp))
        with suppress(ConnectionError):
            interval = max(query.heartbeat_seconds, SHORTEST_HEARTBEAT_SECONDS)
            beating = asyncio.create_task(_beat(request, response, writer, interval))
            try:
                async with aclosing(self._items(query)) as parts:
                    async for part in parts:
                        if isinstance(part, list):
                            beating.cancel()
                            await _send_whole(request, response, writer.encode_all(part))
                        else:
                            await response.prepare(request)
                            await response.write(writer.encode(part))
            finally:
                beating.cancel()
        return response


def _field(request: web.Request, name: str) -> bytes:
    return request.headers.get(name, "").encode(errors="replace")


async def _send_whole(
    request: web.Request, response: web.StreamResponse, pieces: list[bytes | memoryview]
) -> None:
    # Without chunks, each side is spared a copy.
    if not response.prepared:
        response.content_length = sum(map(len, pieces))
        await response.prepare(request)
    for piece in pieces:
        await response.write(piece)


async def _beat(
    request: web.Request, response: web.StreamResponse, writer: FrameWriter, interval: float
) -> None:
    with suppress(ConnectionError):
        while True:
            await asyncio.sleep(interval)
            await response.prepare(request)
            await response.write(writer.encode(Frame(Kind.HEARTBEAT)))
