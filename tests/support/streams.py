"""A socket, plain or under TLS, that loses no byte and tells a cut from a proper end.

The event loop's own streams do neither under TLS, so they cannot judge a proxy that must.
"""

import asyncio
import socket
import ssl
import struct
from contextlib import suppress

_READ_BYTES = 1 << 16


class Stream:
    """Reads and writes as asyncio's streams do. A cut raises ConnectionError."""

    def __init__(self, connection):
        connection.setblocking(False)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = connection
        self._loop = asyncio.get_running_loop()
        self._tls = None
        self._unread, self._unsent = bytearray(), []
        self._peer_has_ended = False

    @classmethod
    async def connect(cls, address, *, receive_buffer=None, ssl=None, server_hostname=None):
        stream = cls(socket.socket(socket.AF_INET6 if ":" in address[0] else socket.AF_INET))
        try:
            if receive_buffer:
                stream.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, receive_buffer)
            await stream._loop.sock_connect(stream.socket, tuple(address))
            if ssl is not None:
                await stream.start_tls(ssl, server_hostname=server_hostname)
        except BaseException:
            stream.close()
            raise
        return stream

    async def start_tls(self, context, **side):
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, **side)
        while True:
            with suppress(ssl.SSLWantReadError):
                self._tls.do_handshake()
                break
            await self.drain()
            await self._receive_records(_READ_BYTES)
        await self.drain()
        self._decrypt()

    async def read(self, size=-1):
        while (size < 0 or not self._unread) and await self._receive(size):
            pass
        return self._take(len(self._unread) if size < 0 else size)

    async def readexactly(self, size):
        while len(self._unread) < size:
            if not await self._receive():
                raise EOFError
        return self._take(size)

    async def readuntil(self, separator):
        while (found := self._unread.find(separator)) < 0:
            if not await self._receive():
                raise EOFError
        return self._take(found + len(separator))

    def write(self, data):
        """It leaves with the next `drain`."""
        self._unsent.append(data)

    async def drain(self):
        data, self._unsent = b"".join(self._unsent), []
        if self._tls is not None:
            unsent = memoryview(data)
            while unsent:
                unsent = unsent[self._tls.write(unsent) :]
            data = self._outgoing.read()
        if data:
            await self._loop.sock_sendall(self.socket, data)

    async def send(self, data):
        self.write(data)
        await self.drain()

    async def end(self, *, close_notify=True):
        """Stops sending as nginx does: the end of TCP follows TLS's at once."""
        await self.drain()
        if self._tls is not None and close_notify:
            with suppress(ssl.SSLWantReadError):
                self._tls.unwrap()
            await self.drain()
        self.socket.shutdown(socket.SHUT_WR)

    def close(self):
        self.socket.close()

    def reset(self):
        with suppress(OSError):
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.close()

    def _take(self, size):
        taken = bytes(memoryview(self._unread)[:size])
        del self._unread[:size]
        return taken

    async def _receive(self, size=-1):
        """False at the proper end."""
        size = _READ_BYTES if size < 0 else size
        if self._peer_has_ended:
            return False
        if self._tls is None:
            self._unread += (data := await self._receive_bytes(size))
            self._peer_has_ended = not data
        else:
            await self._receive_records(size)
            self._decrypt()
        return True

    async def _receive_records(self, size):
        if not self._incoming.write(await self._receive_bytes(size)):
            raise ConnectionAbortedError("TCP ended with no close_notify")

    async def _receive_bytes(self, size):
        try:
            return self.socket.recv(size)
        except BlockingIOError:
            return await self._loop.sock_recv(self.socket, size)

    def _decrypt(self):
        with suppress(ssl.SSLWantReadError):
            with suppress(ssl.SSLZeroReturnError):
                while data := self._tls.read(_READ_BYTES):
                    self._unread += data
            self._peer_has_ended = True
