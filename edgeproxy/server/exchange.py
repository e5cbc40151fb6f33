"""One request and its response, as a handler sees them."""

from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Awaitable, Callable
from typing import Protocol

from msgspec import Struct

from edgeproxy.server.parsing import HttpError, RequestHeaders
from edgeproxy.server.stream import Buffers

Responder = Callable[["Exchange"], Awaitable[None]]


class LongResponse(Struct):
    """A response that is at hand, but may not fit into the viewer's socket."""

    head: bytes
    body: Buffers
    size: int
    after_write: Callable[[int, "Exchange | None"], Responder | None]
    """Is told how much was sent. Given an exchange, it returns what sends the rest through it."""
    is_just_read: bool = False
    """If so it is written before the next is read, while the processor's caches have it."""


class AwaitedResponse:
    """A response that is expected in a moment, with no task to wait for it."""

    deliver: Callable[[LongResponse | Responder], None]
    """The connection sets it. It is called once, but never before `answer_now` has returned."""


Answer = bytes | LongResponse | AwaitedResponse | Responder


class Handler(Protocol):
    @property
    def answer_now(self) -> Callable[[bytes, bytes, RequestHeaders, bytes], Answer]:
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


class Exchange(ABC):
    """Heads are given as HTTP/1.1 writes them, less the empty line, whatever the viewer speaks."""

    began: float
    method: bytes
    target: bytes
    headers: RequestHeaders
    started = finished = False
    _unsent: int | None = None

    @abstractmethod
    def request_body(self) -> AsyncIterator[bytes]: ...

    @abstractmethod
    def send_interim(self, head: bytes) -> None:
        """Sends a 1xx response, or drops it where it cannot be sent (RFC 9110 section 15.2)."""

    @abstractmethod
    def switch_protocols(self, head: bytes) -> AsyncIterator[bytes]:
        """Sends a 101. From here on `write` sends bytes as they are; the viewer's are returned."""

    @abstractmethod
    def start(self, head: bytes, body_length: int | None) -> None:
        """Sends the status line and fields, which include Content-Length if there is one."""

    def resume(self, unsent: int | None) -> None:
        """Takes over a response whose head and first bytes have been sent."""
        self.started, self._unsent = True, unsent

    @property
    @abstractmethod
    def is_full(self) -> bool:
        """Whether writing should stop until `wait_for_room` has returned."""

    @abstractmethod
    def wait_for_room(self) -> Awaitable[None]: ...

    @abstractmethod
    def write(self, content: bytes | memoryview) -> None: ...

    @abstractmethod
    def write_some(self, content: memoryview) -> int:
        """Writes what fits of bytes that the caller can come back to, and says how many."""

    @abstractmethod
    def finish(self) -> None: ...

    @abstractmethod
    def send_whole(self, head: bytes, body: bytes) -> None: ...

    def _checked_size(self, content: bytes | memoryview) -> int:
        if self._unsent is not None and len(content) > self._unsent:
            raise ValueError("the body is longer than its head announced")
        return len(content)
