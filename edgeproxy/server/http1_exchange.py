"""An exchange in HTTP/1.0 or HTTP/1.1."""

from collections.abc import AsyncIterator, Awaitable
from contextlib import suppress
from time import perf_counter

from edgeproxy.server.body import BodyDecoder, ChunkedBody, CountedBody
from edgeproxy.server.exchange import Exchange, head_end
from edgeproxy.server.parsing import HttpError, RequestHeaders
from edgeproxy.server.stream import MAX_DUE_BYTES, ViewerLeft, ViewerStream

_NO_BODY = CountedBody(0)


class Http1Exchange(Exchange):
    def __init__(
        self, stream: ViewerStream, method: bytes, target: bytes, headers: RequestHeaders
    ) -> None:
        self.began = perf_counter()
        self.method, self.target, self.headers = method, target, headers
        self.keep_alive = headers.keep_alive
        self.ends_at_close = False
        """Whether only the end of the connection marks the end of this response's body."""
        self._stream = stream
        self._decoder: BodyDecoder = _NO_BODY
        if headers.has_body:
            self._decoder = ChunkedBody() if headers.chunked else CountedBody(headers.length or 0)
        self._chunked = False

    async def request_body(self) -> AsyncIterator[bytes]:
        if self.headers.expects_continue and not self.started:
            self._stream.send((b"HTTP/1.1 100 Continue\r\n\r\n",))
        while not self._decoder.done:
            if not await self._stream.wait_for_input():
                raise HttpError(400, "the request ended before its body did")
            if content := self._decoder.take(self._stream.unread):
                yield content

    def send_interim(self, head: bytes) -> None:
        if self.headers.http11 and not self.started:
            with suppress(ViewerLeft):
                self._stream.send((head, b"\r\n"))

    def switch_protocols(self, head: bytes) -> AsyncIterator[bytes]:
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
        self.started = True
        self._unsent = body_length
        if body_length is None and self.headers.http11:
            self._chunked = True
            head += b"Transfer-Encoding: chunked\r\n"
        elif body_length is None:
            self.ends_at_close, self.keep_alive = True, False
        self._stream.send((head, self.last_head_line()))

    @property
    def is_full(self) -> bool:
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
        # So little may as well wait in the transport, and be written along with others.
        if self._unsent is None or memoryview(content.obj).nbytes <= MAX_DUE_BYTES:
            self.write(content)
            return len(content)
        taken = self._stream.send_some((content,), self._checked_size(content))
        self._unsent -= taken
        return taken

    def finish(self) -> None:
        if self._chunked:
            self._stream.send((b"0\r\n\r\n",))
        elif self._stream.tunnelled:
            self._stream.end_output()
        self.finished = not self._unsent

    def send_whole(self, head: bytes, body: bytes) -> None:
        self._stream.send((head, self.last_head_line(), body))
        self.started = self.finished = True
