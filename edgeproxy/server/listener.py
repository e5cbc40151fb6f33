"""The viewer ports."""

import asyncio
import socket
import ssl
from collections.abc import Callable
from contextlib import suppress

from edgeproxy.server.connection import Shared, ViewerConnection
from edgeproxy.server.tls import Handshake

BACKLOG = 4096


class Listener:
    def __init__(self, shared: Shared, tls: ssl.SSLContext | None) -> None:
        self._shared = shared
        self._servers: list[asyncio.Server] = []
        self.tls = tls
        """For the connections to come. It may be replaced at any time."""

    async def start(self, plain: socket.socket, secure: socket.socket | None) -> None:
        await self._accept(plain, lambda: ViewerConnection(self._shared))
        if secure is not None:
            await self._accept(secure, self._handshake)
        self._watcher = asyncio.create_task(self._watch())

    async def _accept(self, port: socket.socket, make: Callable[[], asyncio.Protocol]) -> None:
        loop = asyncio.get_running_loop()
        self._servers.append(await loop.create_server(make, sock=port, backlog=BACKLOG))

    def _handshake(self) -> Handshake:
        assert self.tls is not None
        return Handshake(self._shared, self.tls)

    async def drain(self, timeout: float) -> None:
        """Accept no more, let responses under way finish, and cut those that outlast `timeout`."""
        for server in self._servers:
            server.close()
        for handshake in self._shared.handshakes:
            handshake.cancel()
        connections = self._shared.connections
        try:
            for connection in list(connections):
                connection.drain()
            if connections:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._shared.none_left.wait(), timeout)
        finally:
            self._watcher.cancel()
            self._shared.reset_all()

    async def _watch(self) -> None:
        interval = min(1.0, self._shared.header_timeout / 4, self._shared.viewer_timeout / 4)
        while True:
            await asyncio.sleep(interval)
            for connection in list(self._shared.connections):
                connection.check_progress(interval)
