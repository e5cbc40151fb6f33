"""The viewer ports."""

import asyncio
import socket
import ssl
from contextlib import suppress

from edgeproxy.network.tls import TlsTransport
from edgeproxy.server.connection import ViewerConnection
from edgeproxy.server.port import Port
from edgeproxy.server.proxy_protocol import ProxyHeaderReader
from edgeproxy.server.state import ServerState

BACKLOG = 4096


class Listener:
    def __init__(
        self,
        shared: ServerState,
        plain: socket.socket,
        secure: socket.socket | None,
        tls: ssl.SSLContext | None,
    ) -> None:
        """Serves from now until `drain`."""
        self._shared = shared
        self._tls = tls
        self._ports = [Port(plain, self._plain_connection)]
        if secure is not None:
            self._ports.append(Port(secure, self._secure_connection))
        self._watcher = asyncio.create_task(self._watch())

    def present(self, tls: ssl.SSLContext | None) -> None:
        """Presents these certificates to the connections to come."""
        self._tls = tls or self._tls

    async def drain(self, timeout: float) -> None:
        """Accepts no more, lets responses finish, and cuts those that outlast `timeout`."""
        await asyncio.gather(*(port.close() for port in self._ports))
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

    def _plain_connection(self) -> asyncio.Protocol:
        viewer = ViewerConnection(self._shared)
        return self._on_socket(viewer, viewer)

    def _secure_connection(self) -> asyncio.Protocol:
        assert self._tls is not None
        viewer = ViewerConnection(self._shared)
        return self._on_socket(viewer, TlsTransport(viewer, self._tls, None, viewer.on_established))

    def _on_socket(self, viewer: ViewerConnection, protocol: asyncio.Protocol) -> asyncio.Protocol:
        proxies = self._shared.proxies
        if proxies is None or not self._shared.proxy_protocol:
            return protocol
        return ProxyHeaderReader(viewer, protocol, proxies, self._shared.warnings)

    async def _watch(self) -> None:
        interval = min(1.0, self._shared.header_timeout / 4, self._shared.viewer_timeout / 4)
        while True:
            await asyncio.sleep(interval)
            for connection in list(self._shared.connections):
                connection.check_progress(interval)
