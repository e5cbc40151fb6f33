"""An exchange on one stream of an HTTP/2 connection."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from time import perf_counter

from edgeproxy.http2.frames import ErrorCode
from edgeproxy.http2.sending import Stream
from edgeproxy.server.exchange import Exchange
from edgeproxy.server.http2_output import SharedSocket
from edgeproxy.server.parsing import HttpError, RequestHeaders
from edgeproxy.server.stream import ViewerLeft, wake


class Http2Exchange(Exchange):
    task: asyncio.Task[None] | None = None
    quiet_seconds = 0.0
    _input: asyncio.Future[None] | None = None
    _room: asyncio.Future[None] | None = None

    def __init__(
        self,
        socket: SharedSocket,
        stream: Stream,
        method: bytes,
        target: bytes,
        headers: RequestHeaders,
    ) -> None:
        self.began = perf_counter()
        self.method, self.target, self.headers = method, target, headers
        self._socket, self.stream, self._unread = socket, stream, bytearray()

    @property
    def awaits_input(self) -> bool:
        return self._input is not None and not self._input.done()

    def take_content(self, content: bytes) -> None:
        self._unread += content
        wake(self._input)

    def note_room(self) -> None:
        wake(self._room)

    async def request_body(self) -> AsyncIterator[bytes]:
        stream = self.stream
        if self.headers.expects_continue:
            self.send_interim(b"HTTP/1.1 100 Continue\r\n")
        while self._unread or not stream.request_has_ended:
            if content := bytes(self._unread):
                self._unread.clear()
                self._socket.note_read(stream, len(content))
                yield content
            elif stream.is_open:
                self._input = self._socket.turn.loop.create_future()
                await self._input
            else:
                raise HttpError(400, "the request ended before its body did")

    def send_interim(self, head: bytes) -> None:
        if not self.started:
            with suppress(ViewerLeft):
                self._socket.send_head(self.stream, head, False)

    def switch_protocols(self, head: bytes) -> AsyncIterator[bytes]:
        raise ValueError("HTTP/2 has no 101")  # No request of it can have offered one.

    def start(self, head: bytes, body_length: int | None) -> None:
        self.resume(body_length)
        self._socket.send_head(self.stream, head, body_length == 0)

    @property
    def is_full(self) -> bool:
        return bool(self.stream.queue)

    async def wait_for_room(self) -> None:
        while self.stream.queue:
            self._room = self._socket.turn.loop.create_future()
            await self._room

    def write(self, content: bytes | memoryview) -> None:
        self._send(memoryview(content), False)

    def write_some(self, content: memoryview) -> int:
        return self._send(content, True)

    def finish(self) -> None:
        self.finished = not self._unsent
        if self.finished:
            self._socket.end(self.stream, ErrorCode.NO_ERROR)

    def send_whole(self, head: bytes, body: bytes) -> None:
        self.start(head, len(body))
        self.write(body)
        self.finished = True

    def _send(self, content: memoryview, is_kept: bool) -> int:
        if not (size := self._checked_size(content)):
            return 0
        taken = self._socket.send_content(self.stream, content, size == self._unsent, is_kept)
        if self._unsent is not None:
            self._unsent -= taken
        return taken
