"""A viewer's socket: buffering, flow control in both directions, and the ways to close it."""

import asyncio
import fcntl
import socket
import struct
import termios
from collections.abc import Sequence
from contextlib import suppress
from typing import cast

from edgeproxy.server.parsing import MAX_HEAD_BYTES

MAX_UNREAD_BYTES = 2 * MAX_HEAD_BYTES
WRITE_BUFFER_BYTES = 64 * 1024


class ViewerStream(asyncio.Protocol):
    __slots__ = (
        "_input",
        "_room",
        "active",
        "closing",
        "draining",
        "input_ended",
        "reading_paused",
        "secure",
        "transport",
        "tunnelled",
        "unread",
        "writing_paused",
    )

    def __init__(self) -> None:
        self.unread = bytearray()
        self.input_ended = False
        self.reading_paused = False
        self.writing_paused = False
        self.draining = False
        """The server is stopping: the next response is the last."""
        self.closing = False
        """Nothing more will be sent."""
        self.tunnelled = False
        self.active = True
        """There was progress since the listener last looked."""
        self._input: asyncio.Future[None] | None = None
        self._room: asyncio.Future[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.secure = transport.get_extra_info("ssl_object") is not None
        self.transport.set_write_buffer_limits(WRITE_BUFFER_BYTES)

    def keep_input(self, data: bytes) -> None:
        self.unread += data
        _wake(self._input)
        if len(self.unread) > MAX_UNREAD_BYTES and not self.reading_paused:
            self.reading_paused = True
            self.transport.pause_reading()

    def end_input(self) -> None:
        self.input_ended = True
        _wake(self._input)

    def read_on(self) -> None:
        if self.reading_paused and len(self.unread) <= MAX_UNREAD_BYTES:
            self.reading_paused = False
            self.transport.resume_reading()

    @property
    def awaits_input(self) -> bool:
        return self._input is not None and not self._input.done()

    async def wait_for_input(self) -> bool:
        """False if there will be no more."""
        while not (self.unread or self.input_ended):
            self.read_on()
            self._input = asyncio.get_running_loop().create_future()
            await self._input
        return bool(self.unread)

    def send(self, buffers: Sequence[bytes | memoryview]) -> None:
        if self.closing or self.transport.is_closing():
            raise ViewerLeft
        self.active |= self.tunnelled
        self.transport.writelines(buffers)

    async def wait_for_room(self) -> None:
        while self.writing_paused:
            self._room = asyncio.get_running_loop().create_future()
            await self._room

    def pause_writing(self) -> None:
        self.writing_paused = True

    def resume_writing(self) -> None:
        self.writing_paused = False
        _wake(self._room)

    def backlog(self) -> int:
        """Bytes that the viewer has yet to take.

        The kernel's share counts too: it may hold megabytes, and while a slow viewer works
        through those nothing else shows that it is reading.
        """
        backlog = self.transport.get_write_buffer_size()
        # TLS does not tell what waits in the transport below it, but the kernel then has some too.
        if backlog or self.secure:
            with suppress(OSError, ValueError, AttributeError):
                descriptor = self.transport.get_extra_info("socket").fileno()
                [queued] = struct.unpack("i", fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))
                backlog += queued
        return backlog

    def close_after_sending(self, *, linger: bool) -> None:
        """With `linger`, input is discarded until the viewer closes or the connection times out.

        Closing on unread input resets the connection, which can destroy the response
        (RFC 9112 section 9.6). Closing TLS lingers by itself.
        """
        self.closing = True
        self.unread.clear()
        if self.transport.is_closing():
            return
        self.read_on()
        if linger and not (self.input_ended or self.secure):
            self.transport.write_eof()
        else:
            self.transport.close()

    def reset(self) -> None:
        self.closing = True
        if connection := self.transport.get_extra_info("socket"):
            with suppress(OSError):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.transport.abort()


class ViewerLeft(Exception):
    """The connection closed under a response."""


def _wake(waiter: asyncio.Future[None] | None) -> None:
    if waiter is not None and not waiter.done():
        waiter.set_result(None)
