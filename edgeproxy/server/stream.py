"""A viewer's socket: buffering, flow control in both directions, and the ways to close it."""

import asyncio
import fcntl
import os
import socket
import struct
import termios
from contextlib import suppress
from typing import cast

from edgeproxy.network.tls import TlsTransport
from edgeproxy.server.parsing import MAX_HEAD_BYTES
from edgeproxy.turn import Turn

MAX_UNREAD_BYTES = 2 * MAX_HEAD_BYTES
TLS_PIECE_BYTES = 64 * 1024
"""How much of a stored body is encrypted at a time."""
TAIL_BYTES = 1024
"""How much of a stored body a full socket is left with, so that it tells when it has room."""
MAX_DUE_BUFFERS, MAX_DUE_BYTES = 8, 128 * 1024

Buffers = tuple[bytes | memoryview, ...]


class ViewerStream(asyncio.Protocol):
    __slots__ = (
        "_descriptor",
        "_input",
        "_room",
        "active",
        "closing",
        "draining",
        "due",
        "input_ended",
        "reading_paused",
        "secure",
        "transport",
        "tunnelled",
        "turn",
        "unread",
        "writing_paused",
    )

    def __init__(self, turn: Turn) -> None:
        self.turn = turn
        self.due: Buffers = ()
        """What is to be written at the end of the loop's turn."""
        self.unread = bytearray()
        self.input_ended = False
        self.reading_paused = False
        self.writing_paused = False
        self.draining = False
        """Whether the server is stopping, so that the next response is the last."""
        self.closing = False
        """Whether nothing more will be sent."""
        self.tunnelled = False
        self.active = True
        """Whether there was progress since the listener last looked."""
        self._input: asyncio.Future[None] | None = None
        self._room: asyncio.Future[None] | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self.secure = isinstance(transport, TlsTransport)
        self.transport.set_write_buffer_limits(0)
        connection = transport.get_extra_info("socket")
        self._descriptor: int = -1 if connection is None else connection.fileno()

    def keep_input(self, data: bytes) -> None:
        self.unread += data
        wake(self._input)
        if len(self.unread) > MAX_UNREAD_BYTES and not self.reading_paused:
            self.reading_paused = True
            self.transport.pause_reading()

    def end_input(self) -> None:
        self.input_ended = True
        wake(self._input)

    def read_on(self) -> None:
        if self.reading_paused and len(self.unread) <= MAX_UNREAD_BYTES:
            self.reading_paused = False
            self.transport.resume_reading()

    @property
    def awaits_input(self) -> bool:
        return self._input is not None and not self._input.done()

    async def wait_for_input(self) -> bool:
        """Waits for input, and returns False if there will be no more."""
        while not (self.unread or self.input_ended):
            self.read_on()
            self._input = self.turn.loop.create_future()
            await self._input
        return bool(self.unread)

    def send(self, buffers: Buffers, size: int = 0) -> None:
        """Queues buffers for the end of the turn. `size` is that of the body among them."""
        if self.closing or self.transport.is_closing():
            raise ViewerLeft
        self.active |= self.tunnelled
        if not self.due:
            self.turn.write(self.flush)
        self.due += buffers
        if size > MAX_DUE_BYTES or len(self.due) > MAX_DUE_BUFFERS:
            self.flush()

    def flush(self) -> None:
        due, self.due = self.due, ()
        if due and not self.transport.is_closing():
            self.transport.writelines(due)

    def send_some(self, body: Buffers, size: int) -> int:
        """Sends all that is due, then as many of the body's `size` bytes as fit. Says how many.

        The transport is given only a small copy. Anything more would keep the whole body in
        memory for as long as the slowest viewer takes.
        """
        transport = self.transport
        if self.closing or transport.is_closing():
            raise ViewerLeft
        due, self.due = self.due, ()
        if self.secure:
            return self._encrypt_some(due, body)
        buffers, ahead, sent = due + body, sum(map(len, due)), 0
        if not transport.get_write_buffer_size():
            try:  # noqa: SIM105 - suppress costs as much as the rest
                sent = os.writev(self._descriptor, buffers)
            except OSError:
                pass  # The transport will meet it too, and knows what to do.
        if sent == ahead + size:
            return size
        taken = min(max(sent - ahead, 0) + TAIL_BYTES, size)
        transport.write(_copy_of(buffers, sent, ahead + taken))
        return taken

    def _encrypt_some(self, due: Buffers, body: Buffers) -> int:
        transport, taken = self.transport, 0
        for part in body:
            for start in range(0, len(part), TLS_PIECE_BYTES):
                piece = memoryview(part)[start : start + TLS_PIECE_BYTES]
                transport.write(b"".join((*due, piece)) if due else piece)
                due, taken = (), taken + len(piece)
                if self.writing_paused or transport.is_closing():
                    return taken
        if due:
            transport.writelines(due)
        return taken

    async def wait_for_room(self) -> None:
        while self.writing_paused:
            self._room = self.turn.loop.create_future()
            await self._room

    def pause_writing(self) -> None:
        self.writing_paused = True

    def resume_writing(self) -> None:
        self.writing_paused = False
        wake(self._room)

    def backlog(self) -> int:
        """Bytes that the viewer has yet to take.

        The kernel's share counts too: it may hold megabytes, and while a slow viewer works
        through those nothing else shows that it is reading.
        """
        backlog = self.transport.get_write_buffer_size()
        # A TLS viewer answers the end with its own, which would reset a socket that has closed.
        if backlog or self.secure:
            with suppress(OSError, ValueError, AttributeError):
                descriptor = self.transport.get_extra_info("socket").fileno()
                [queued] = struct.unpack("i", fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)))
                backlog += queued
        return backlog

    def end_output(self) -> None:
        """Closes the sending direction. Input may go on."""
        self.flush()
        if not self.transport.is_closing():
            self.transport.write_eof()

    def close_after_sending(self, *, linger: bool) -> None:
        """Closes once all is sent. With `linger`, input is discarded until the viewer closes.

        Closing on unread input resets the connection, which can destroy the response
        (RFC 9112 section 9.6). TLS always lingers, for the viewer's close_notify.
        """
        self.flush()
        self.closing = True
        self.unread.clear()
        if self.transport.is_closing():
            return
        self.read_on()
        if (linger or self.secure) and not self.input_ended:
            self.transport.write_eof()
        else:
            self.transport.close()

    def reset(self) -> None:
        self.flush()
        self.closing = True
        if connection := self.transport.get_extra_info("socket"):
            with suppress(OSError):
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.transport.abort()


class ViewerLeft(Exception):
    """The connection closed under a response."""


def _copy_of(buffers: Buffers, start: int, stop: int) -> bytes:
    parts = []
    for buffer in buffers:
        parts.append(memoryview(buffer)[max(start, 0) : max(stop, 0)])
        start, stop = start - len(buffer), stop - len(buffer)
    return b"".join(parts)


def wake(waiter: asyncio.Future[None] | None) -> None:
    if waiter is not None and not waiter.done():
        waiter.set_result(None)
