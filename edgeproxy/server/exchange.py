"""One request and its response, as a handler sees them."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import suppress
from time import perf_counter
from typing import Protocol

from msgspec import Struct

from edgeproxy.server.body import BodyDecoder, ChunkedBody, CountedBody
from edgeproxy.server.parsing import HttpError, RequestHeaders
from edgeproxy.server.stream import MAX_DUE_BYTES, Buffers, ViewerLeft, ViewerStream

Responder = Callable[["Exchange"], Awaitable[None]]

_NO_BODY = CountedBody(0)


class LongResponse(Struct):
    """A response that is at hand, but may not fit into the viewer's socket."""

    head: bytes
    body: Buffers
    size: int
    after_write: Callable[[int, "Exchange | None"], Responder | None]
    """Is told how much was sent. Given an exchange, it returns what sends the rest through it."""


class Handler(Protocol):
    @property
    def answer_now(
        self,
    ) -> Callable[[bytes, bytes, RequestHeaders, bytes], bytes | LongResponse | Responder]:
        """Gives the response to a method, target, headers and `head_end`, or what will send it."""

    @property
    def answer(self) -> Responder:
        """Responds to any request through its exchange. A response left unfinished is cut."""

    def refuse(self, refusal: HttpError, client: bytes) -> bytes:
        """The whole, last response of a connection on which no request could be read."""


def head_end(http11: bool, keep_alive: bool) -> bytes:
    if not keep_alive:
        return b"Connection: close\r\n\r\n"
    return b"\r\n" if http11 else b"Connection: keep-alive\r\n\r\n"


class Exchange:
    def __init__(
        self, stream: ViewerStream, method: bytes, target: bytes, headers: RequestHeaders
    ) -> None:
        self.began = perf_counter()
        self.method, self.target, self.headers = method, target, headers
        self.started = False
        self.finished = False
        self.keep_alive = headers.keep_alive
        self.ends_at_close = False
        """Whether only the end of the connection marks the end of this response's body."""
        self._stream = stream
        self._decoder: BodyDecoder = _NO_BODY
        if headers.has_body:
            self._decoder = ChunkedBody() if headers.chunked else CountedBody(headers.length or 0)
        self._chunked = False
        self._unsent: int | None = None

    async def request_body(self) -> AsyncIterator[bytes]:
        if self.headers.expects_continue and not self.started:
            self._stream.send((b"HTTP/1.1 100 Continue\r\n\r\n",))
        while not self._decoder.done:
            if not await self._stream.wait_for_input():
                raise HttpError(400, "the request ended before its body did")
            if content := self._decoder.take(self._stream.unread):
                yield content

    def send_interim(self, head: bytes) -> None:
        """Sends a 1xx response, or drops it where it cannot be sent (RFC 9110 section 15.2)."""
        if self.headers.http11 and not self.started:
            with suppress(ViewerLeft):
                self._stream.send((head, b"\r\n"))

    def switch_protocols(self, head: bytes) -> AsyncIterator[bytes]:
        """Sends a 101. From here on `write` sends bytes as they are; the viewer's are returned."""
        self.started = self.ends_at_close = self._stream.tunnelled = True
        self.keep_alive = False
        assert self.headers.upgrade is not None
        upgrade = b"Connection: Upgrade\r\nUpgrade: %b\r\n\r\n" % self.headers.upgrade
        self._stream.send((head, upgrade))
        return self._raw_input()

    async def _raw_input(self) -> AsyncIterator[bytes]:
        while await self._stream.wait_for_input():
            content = bytes(self._stream.unread)
            self._stream.unread.clear()
            yield content

    def last_head_line(self) -> bytes:
        # With some of its body unread, the start of the next request cannot be found.
        self.keep_alive &= self._decoder.done and not self._stream.draining
        return head_end(self.headers.http11, self.keep_alive)

    def start(self, head: bytes, body_length: int | None) -> None:
        """Sends the status line and fields, which include Content-Length if there is one."""
        self.started = True
        self._unsent = body_length
        if body_length is None and self.headers.http11:
            self._chunked = True
            head += b"Transfer-Encoding: chunked\r\n"
        elif body_length is None:
            self.ends_at_close, self.keep_alive = True, False
        self._stream.send((head, self.last_head_line()))

    def resume(self, unsent: int) -> None:
        """Takes over a response whose head and first bytes have been sent."""
        self.started, self._unsent = True, unsent

    @property
    def is_full(self) -> bool:
        """Whether writing should stop until `wait_for_room` has returned."""
        return self._stream.writing_paused

    def wait_for_room(self) -> Awaitable[None]:
        return self._stream.wait_for_room()

    def write(self, content: bytes | memoryview) -> None:
        if size := self._checked_size(content):
            framed = (b"%x\r\n" % size, content, b"\r\n") if self._chunked else (content,)
            self._stream.send(framed, size)
            if self._unsent is not None:
                self._unsent -= size

    def write_some(self, content: memoryview) -> int:
        """Writes what fits of bytes that the caller can come back to, and says how many."""
        # So little may as well wait in the transport, and be written along with others.
        if self._unsent is None or memoryview(content.obj).nbytes <= MAX_DUE_BYTES:
            self.write(content)
            return len(content)
        taken = self._stream.send_some((content,), self._checked_size(content))
        self._unsent -= taken
        return taken

    def _checked_size(self, content: bytes | memoryview) -> int:
        if self._unsent is not None and len(content) > self._unsent:
            raise ValueError("the body is longer than its head announced")
        return len(content)

    def finish(self) -> None:
        if self._chunked:
            self._stream.send((b"0\r\n\r\n",))
        elif self._stream.tunnelled:
            self._stream.end_output()
        self.finished = not self._unsent

    def send_whole(self, head: bytes, body: bytes) -> None:
        self._stream.send((head, self.last_head_line(), body))
        self.started = self.finished = True
