"""The viewer ports."""

import asyncio
import socket
import ssl
from contextlib import suppress

from edgeproxy.server.connection import Shared, ViewerConnection
from edgeproxy.server.tls import TlsPort

BACKLOG = 4096


class Listener:
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._secure: TlsPort | None = None

    async def start(
        self, plain: socket.socket, secure: socket.socket | None, tls: ssl.SSLContext | None
    ) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: ViewerConnection(self._shared), sock=plain, backlog=BACKLOG
        )
        if secure is not None and tls is not None:
            self._secure = TlsPort(self._shared, secure, tls)
        self._watcher = asyncio.create_task(self._watch())

    def present(self, tls: ssl.SSLContext | None) -> None:
        if self._secure is not None and tls is not None:
            self._secure.context = tls

    async def drain(self, timeout: float) -> None:
        """Accept no more, let responses under way finish, and cut those that outlast `timeout`."""
        self._server.close()
        if self._secure is not None:
            await self._secure.close()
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
