"""A viewer's connection until its TLS handshake is over."""

import asyncio
import ssl
from typing import cast

from edgeproxy.server.connection import Shared, ViewerConnection

_NEVER = 10.0**9
"""The loop's own limit on closing would cut a slow viewer; the listener's sweep has the say."""


class Handshake(asyncio.Protocol):
    """Accepting in the clear lets a handshake count as a connection, and use the latest context."""

    def __init__(self, shared: Shared, context: ssl.SSLContext) -> None:
        self._shared = shared
        self._context = context

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        socket_transport, shared = cast(asyncio.Transport, transport), self._shared
        if shared.open_connections >= shared.max_connections:
            socket_transport.abort()
            return
        socket_transport.pause_reading()
        task = asyncio.get_running_loop().create_task(self._secure(socket_transport))
        shared.handshakes.add(task)
        task.add_done_callback(shared.handshakes.discard)

    async def _secure(self, socket_transport: asyncio.Transport) -> None:
        connection = ViewerConnection(self._shared)
        secured = None
        try:
            secured = await asyncio.get_running_loop().start_tls(
                socket_transport,
                connection,
                self._context,
                server_side=True,
                ssl_handshake_timeout=self._shared.header_timeout,
                ssl_shutdown_timeout=_NEVER,
            )
        except (OSError, RuntimeError):
            pass  # Scanners and viewers that distrust the certificate would flood the log.
        finally:
            if secured is None:
                socket_transport.abort()
        if secured is not None and not (connection.closing or socket_transport.is_closing()):
            self._shared.handshakes.discard(cast(asyncio.Task[None], asyncio.current_task()))
            connection.connection_made(secured)
            connection.socket_transport = socket_transport
