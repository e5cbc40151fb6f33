"""One connection to a server: it sends a request, and waits for each part of the response."""

import asyncio
import ssl
from collections.abc import AsyncIterator, Callable
from typing import cast

from edgeproxy.errors import describe_os_error
from edgeproxy.network.tcp import unread_input
from edgeproxy.network.tls import TlsTransport, ended_in_order
from edgeproxy.turn import Turn
from edgeproxy.upstream.errors import Cut, UpstreamError, UpstreamTimeout
from edgeproxy.upstream.parsing import InterimHandler, Progress, ResponseParser

MAX_BUFFERED_BYTES = 512 * 1024
TIMER_RESOLUTION = 0.001
JOINED_BELOW_BYTES = 16 * 1024
"""Pieces of a body below this size are joined. Larger ones pass one by one, which saves a copy."""


UploadBody = bytes | AsyncIterator[bytes]


class Connection(ResponseParser, asyncio.Protocol):
    """An HTTP/1.1 connection, for one request at a time. `read_head` fills in its attributes."""

    def __init__(self, timeout: float, turn: Turn) -> None:
        self.turn, self._loop = turn, turn.loop
        self._arrived = self._unsent_head = b""
        self._timeout = timeout
        self._waiter: asyncio.Future[None] | None = None
        self._waiting_since = 0.0
        self._timer: asyncio.TimerHandle | None = None
        self._room = asyncio.Event()
        self._room.set()
        self._upload: asyncio.Task[None] | None = None
        self.is_paused = False
        self.on_change: Callable[[], None] | None = None
        """Is called whenever a wait would end, for a reader that has no task and its own bound."""
        self.opened_at = self.idle_since = self._loop.time()
        self.closed = False
        self._expect(b"")
        self.is_complete = True

    def _expect(self, method: bytes) -> None:
        ResponseParser._expect(self, method)
        self._error: Exception | None = None
        self._upload_unfinished = self._waits_on_viewer = False
        self.heard_anything = self._has_paused = False

    @property
    def reusable(self) -> bool:
        return (
            self.is_complete and self._keep_alive and not (self.closed or self._upload_unfinished)
        )

    @property
    def stays_open(self) -> bool:
        return self._keep_alive

    @property
    def ends_with_tcp(self) -> bool:
        """Whether only TCP's close ends the body, so that a cut body looks like a whole one."""
        return self._ends_at_close and not isinstance(self._transport, TlsTransport)

    def send(
        self,
        method: bytes,
        head: bytes,
        body: AsyncIterator[bytes] | None,
        chunked: bool,
        upgrade: bytes | None,
        on_interim: InterimHandler | None,
        progress: Progress | None = None,
    ) -> None:
        """Start sending a request. `upgrade` is the protocol that it offers to switch to."""
        if not self.is_complete:  # Or one request would get another's response.
            raise UpstreamError("was asked on a connection that is in use")
        self._expect(method)
        self._offered, self._on_interim, self._progress = upgrade, on_interim, progress
        if self.closed or self._transport.is_closing():
            raise UpstreamError("closed the connection")
        self._unsent_head = head
        if body is None:
            self.turn.write(self._send_head)
        else:
            self._send_head()
            # Alongside the response, which may begin before the upload has ended.
            self._upload_unfinished = True
            self._upload = self._loop.create_task(self._send_body(body, chunked))

    def hand_to(self, on_interim: InterimHandler | None, progress: Progress | None) -> None:
        """Gives a request that is under way to others, who are told what has come so far."""
        self._on_interim, self._progress = on_interim, progress
        if progress is not None and self.has_head:
            progress.note_head(self.length)
            progress.note_bytes(self._buffered, False)

    def take_body(self) -> list[bytes | memoryview]:
        """All of a body that is complete."""
        chunks, self._chunks = self._chunks, []
        return chunks

    async def read_head(self) -> None:
        while not self.has_head:
            await self._wait()

    async def read(self) -> bytes:
        """Read what has arrived of the body, or b"" at its proper end."""
        while not self._chunks:
            if self.is_complete:
                return b""
            await self._wait()
        if len(self._chunks[0]) < JOINED_BELOW_BYTES:
            content, self._chunks = b"".join(self._chunks), []
        else:
            content = bytes(self._chunks.pop(0))
        self._buffered -= len(content)
        if self.is_paused and not self._chunks:
            self._read_on()
        return content

    def tunnel(self, content: AsyncIterator[bytes]) -> asyncio.Task[None]:
        """Tunnel after a 101: send `content` as it comes, while `read` gives what comes back."""
        if not self._transport.is_closing():
            self._transport.set_write_buffer_limits(0)  # So that room means that all has left.
        self._upload = self._loop.create_task(self._send_body(content, chunked=False))
        return self._upload

    def rest(self) -> None:
        self._on_interim = self._progress = self.on_change = None
        self._chunks = []
        if self.is_paused:
            self._read_on()
        self.idle_since = self._loop.time()

    def cut(self) -> None:
        """Close, so that `read` raises Cut after what has arrived."""
        self._fail(Cut())

    def close(self) -> None:
        self.closed, self._progress, self.on_change = True, None, None
        if self._upload is not None:
            self._upload.cancel()
        self._transport.abort()

    def _send_head(self) -> None:
        head, self._unsent_head = self._unsent_head, b""
        if not self._transport.is_closing():
            self._transport.write(head)

    async def _send_body(self, body: AsyncIterator[bytes], chunked: bool) -> None:
        try:
            self._waits_on_viewer = True
            async for content in body:
                if self._transport.is_closing():
                    return
                self._transport.writelines(
                    (b"%x\r\n" % len(content), content, b"\r\n") if chunked else (content,)
                )
                self._waits_on_viewer = False
                self._wake()
                await self._room.wait()
                self._waits_on_viewer = True
            if chunked and not self._transport.is_closing():
                self._transport.write(b"0\r\n\r\n")
            if self._upgraded and not self._transport.is_closing():
                self._transport.write_eof()
                await self._room.wait()
            self._upload_unfinished = False
        except Exception as error:
            self._fail(error)
        finally:
            self._waits_on_viewer = False
            self._wake()

    def _wait(self) -> asyncio.Future[None]:
        if self._error is not None:
            raise self._error
        self._waiter, self._waiting_since = self._loop.create_future(), self._loop.time()
        if self._timer is None:
            self._timer = self._loop.call_later(self._timeout, self._check_wait)
        return self._waiter

    def _check_wait(self) -> None:
        """Fail a wait that has outlasted the read timeout. One timer serves many waits in a row."""
        self._timer = None
        if self._waiter is None or self._waiter.done():
            return
        left = self._waiting_since + self._timeout - self._loop.time()
        if left > TIMER_RESOLUTION:
            self._timer = self._loop.call_later(left, self._check_wait)
        # A tunnel is timed at the viewer's end, which sees both directions.
        elif self._waits_on_viewer or self._upgraded:
            self._wake()
        else:
            self._fail(UpstreamTimeout(f"sent nothing for {self._timeout:g}s"))

    def _wake(self) -> None:
        if self.on_change is not None:
            self.on_change()
        elif self._waiter is not None and not self._waiter.done():
            self._waiter.set_result(None)

    def _fail(self, error: Exception) -> None:
        self._error = self._error or error
        self.closed = True
        self._transport.abort()
        self._wake()

    def _read_on(self) -> None:
        if self.is_paused and not self._transport.is_closing():
            self.is_paused = False
            self._transport.resume_reading()

    # Called by the transport.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def eof_received(self) -> bool:
        self._take_arrived()
        if self._upgraded:
            self.is_complete = True
            self._wake()
            return True  # The other direction ends by itself.
        if self._ends_at_close and not (self.is_complete or self.closed):
            if ended_in_order(self._transport):
                self.is_complete = True
            elif isinstance(self._transport, TlsTransport):
                self._fail(UpstreamError("ended a body of no stated length without close_notify"))
        self._fail(UpstreamError("closed the connection early"))
        return False

    def connection_lost(self, error: Exception | None) -> None:
        if error is not None and not isinstance(self._transport, TlsTransport):
            for data in unread_input(self._transport):
                self.data_received(data)
        self._take_arrived()
        self.is_complete |= self._upgraded  # A WebSocket may end in any way at all.
        self._room.set()
        if self._timer is not None:
            self._timer.cancel()
        why = f": {describe_os_error(error)}" if isinstance(error, ssl.SSLError) else ""
        self._fail(UpstreamError(f"closed the connection early{why}"))

    def pause_writing(self) -> None:
        self._room.clear()

    def resume_writing(self) -> None:
        self._room.set()

    def data_received(self, data: bytes) -> None:
        if self._arrived:
            self._take_arrived()
        if self.closed:
            return
        if self.is_complete or self._unsent_head:
            self._fail(UpstreamError("sent a response that nobody asked for"))
            return
        self.heard_anything, self._arrived = True, data
        if self.has_head:
            self._take_arrived()
        else:
            self.turn.answer(self._take_arrived)

    def _take_arrived(self) -> None:
        data, self._arrived = self._arrived, b""
        if not data:
            return
        self._feed(data)
        is_full = self._buffered > MAX_BUFFERED_BYTES and self.on_change is None
        if is_full and not (self.is_paused or self._transport.is_closing()):
            self.is_paused = self._has_paused = True
            self._transport.pause_reading()
        self._is_timely = self.has_head and not self._has_paused
        self._wake()
