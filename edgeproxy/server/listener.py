"""The viewer port."""

import asyncio
import socket
from contextlib import suppress

from edgeproxy.server.connection import Shared, ViewerConnection

BACKLOG = 4096


class Listener:
    def __init__(self, shared: Shared) -> None:
        self._shared = shared

    async def start(self, listening: socket.socket) -> None:
        self._server = await asyncio.get_running_loop().create_server(
            lambda: ViewerConnection(self._shared), sock=listening, backlog=BACKLOG
        )
        self._watcher = asyncio.create_task(self._watch())

    async def drain(self, timeout: float) -> None:
        """Accept no more, let responses under way finish, and cut those that outlast `timeout`."""
        self._server.close()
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
