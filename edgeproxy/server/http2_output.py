"""The socket of an HTTP/2 connection, which all of its streams write to."""

import asyncio
import socket
from contextlib import suppress

from edgeproxy.http2.frames import ErrorCode
from edgeproxy.http2.sending import Stream
from edgeproxy.http2.session import Listener, Session
from edgeproxy.server.stream import TLS_PIECE_BYTES, ViewerLeft, ViewerStream
from edgeproxy.turn import Turn

MAX_UNSENT_IN_KERNEL = 128 * 1024
"""What waits there cannot be taken back at a seek, and holds up every later response."""
MAX_UNSENT_BYTES = 512 * 1024
"""Only heads and control frames can pile up to this. The viewer is then not read from."""


class SharedSocket(ViewerStream):
    def __init__(self, turn: Turn, listener: Listener) -> None:
        super().__init__(turn)
        self.session = Session(listener)
        self._sender, self._is_booked = self.session.sender, False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.writing_paused = self.transport.get_write_buffer_size() > 0
        with suppress(OSError, AttributeError):
            own = transport.get_extra_info("socket")
            own.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, MAX_UNSENT_IN_KERNEL)
        self.book_write()

    def send_head(self, stream: Stream, head: bytes, is_all: bool) -> None:
        self._check(stream)
        self._sender.send_head(stream, head, is_all)

    def send_content(
        self, stream: Stream, content: memoryview, is_last: bool, is_kept: bool
    ) -> int:
        """Sends what fits, and says how much it has taken.

        If the caller keeps the content, only a small copy of the rest is queued, so that a slow
        viewer holds no whole body in memory. Otherwise all of it is.
        """
        self._check(stream)
        sender, size, taken = self._sender, len(content), 0
        while not (self.writing_paused or sender.turns or stream.queue or self.closing):
            stop = taken + TLS_PIECE_BYTES
            sent = sender.send_now(stream, content[taken:stop], is_last and stop >= size)
            taken += sent
            if taken == size or not sent:
                break
            self.flush()
        if sender.content_bytes > 2 * TLS_PIECE_BYTES:
            self.flush()
        if taken < size:
            rest = content[taken:]
            if is_kept:
                rest = memoryview(bytes(rest[:TLS_PIECE_BYTES]))
            sender.enqueue(stream, rest)
            taken += len(rest)
            if is_last and taken == size:
                sender.end(stream, ErrorCode.NO_ERROR)
        return taken

    def end(self, stream: Stream, code: ErrorCode) -> None:
        self._sender.end(stream, code)
        self.book_write()

    def note_read(self, stream: Stream, size: int) -> None:
        self.session.note_read(stream, size)
        self.book_write()

    def book_write(self) -> None:
        if not self._is_booked:
            self._is_booked = True
            self.turn.write(self._write_due)

    def flush(self) -> None:
        output, transport = self._sender.take_output(), self.transport
        if transport.is_closing():
            self.closing = True
        elif output and not self.closing:
            transport.write(output)
            is_piling = self.writing_paused and transport.get_write_buffer_size() > MAX_UNSENT_BYTES
            if is_piling and not self.reading_paused:
                self.reading_paused = True
                transport.pause_reading()

    def resume_writing(self) -> None:
        super().resume_writing()
        self.book_write()

    def _write_due(self) -> None:
        sender = self._sender
        while sender.turns and sender.window > 0 and not (self.writing_paused or self.closing):
            sender.send_queued(TLS_PIECE_BYTES)
            self.flush()
        self.flush()
        self._is_booked = False
        if self.closing:
            return
        if self.session.is_leaving and not self.session.streams:
            self.close_after_sending(linger=True)
        elif self.reading_paused and not self.writing_paused:
            self.read_on()

    def _check(self, stream: Stream) -> None:
        if self.closing or not stream.is_open:
            raise ViewerLeft
        if not self._is_booked:
            self.book_write()
