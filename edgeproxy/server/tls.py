"""Accepts viewers on the TLS port.

The loop's own server would hide a connection until its handshake is over, so it could not be
counted, and would keep one context for good.
"""

import asyncio
import socket
import ssl
from contextlib import suppress
from typing import cast

from edgeproxy.server.connection import Shared, ViewerConnection

RETRY_SECONDS = 0.1
_NEVER = 10.0**9
"""The loop's own limit on closing would cut a slow viewer; the listener's sweep has the say."""


class TlsPort:
    def __init__(self, shared: Shared, listening: socket.socket, context: ssl.SSLContext) -> None:
        self.context = context
        """For the connections to come. It may be replaced at any time."""
        self._shared = shared
        self._listening = listening
        listening.setblocking(False)
        self._accepting = asyncio.create_task(self._accept())

    async def close(self) -> None:
        tasks = [self._accepting, *self._shared.handshakes]
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        self._listening.close()

    async def _accept(self) -> None:
        shared = self._shared
        while True:
            try:
                accepted, _ = await asyncio.get_running_loop().sock_accept(self._listening)
            except OSError:
                await asyncio.sleep(RETRY_SECONDS)  # Out of descriptors, most likely.
                continue
            if shared.open_connections >= shared.max_connections:
                accepted.close()
                continue
            task = asyncio.create_task(self._shake_hands(accepted))
            shared.handshakes.add(task)
            task.add_done_callback(shared.handshakes.discard)

    async def _shake_hands(self, accepted: socket.socket) -> None:
        task = cast(asyncio.Task[None], asyncio.current_task())
        # Scanners, and viewers that distrust the certificate, would flood the log.
        with suppress(OSError):
            await asyncio.get_running_loop().connect_accepted_socket(
                lambda: ViewerConnection(self._shared, task),
                accepted,
                ssl=self.context,
                ssl_handshake_timeout=self._shared.header_timeout,
                ssl_shutdown_timeout=_NEVER,
            )
