"""Takes the PROXY header off the front of a connection, and then steps out of its way."""

import asyncio
from typing import cast

from edgeproxy.observe.logs import Warnings
from edgeproxy.server.connection import ViewerConnection
from edgeproxy.server.proxy_header import BadProxyHeader, ProxyHeader, parse_proxy_header
from edgeproxy.server.trust import Node, TrustedProxies


class ProxyHeaderReader(asyncio.Protocol):
    """The viewer's connection is made at once, so it is counted, timed and drained as any other."""

    def __init__(
        self,
        viewer: ViewerConnection,
        protocol: asyncio.Protocol,
        proxies: TrustedProxies,
        warnings: Warnings,
    ) -> None:
        """`protocol` gets what follows the header. It is `viewer`, or the TLS layer below that."""
        self._viewer, self._protocol = viewer, protocol
        self._proxies, self._warnings = proxies, warnings
        self._received = bytearray()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._protocol.connection_made(transport)
        if transport.get_extra_info("peername") is None:
            # It is reset already, as HAProxy's health checks are. Its header is no bad request.
            self._viewer.reset()
        self._peer = self._proxies.peer(self._viewer.client)
        if self._peer.is_trusted and not self._viewer.closing:
            self._viewer.on_header_timeout = self._time_out
        else:
            transport.set_protocol(self._protocol)

    def data_received(self, data: bytes) -> None:
        self._received += data
        try:
            header = parse_proxy_header(self._received)
        except BadProxyHeader as problem:
            self._refuse(str(problem))
        else:
            if header is not None:
                self._hand_over(header)

    def eof_received(self) -> bool | None:
        # A health check may connect and leave without a word.
        if self._received:
            self._warn("was cut short by the end of the connection")
        return self._protocol.eof_received()

    def connection_lost(self, error: Exception | None) -> None:
        self._viewer.on_header_timeout = None
        self._protocol.connection_lost(error)

    def _hand_over(self, header: ProxyHeader) -> None:
        if header.source is None:
            # A viewer may still be behind it, so its fields are not believed.
            source = Node(self._peer.address, is_trusted=False)
        else:
            source = self._proxies.node_at(header.source)
        self._viewer.on_header_timeout = None
        self._viewer.come_from(source, self._proxies, used_tls=header.used_tls)
        self._transport.set_protocol(self._protocol)
        if rest := self._received[header.size :]:
            self._protocol.data_received(bytes(rest))

    def _time_out(self) -> None:
        self._refuse("did not arrive within header_timeout")

    def _refuse(self, problem: str) -> None:
        self._warn(problem)
        self._viewer.reset()

    def _warn(self, problem: str) -> None:
        # With the problem in the template, one kind does not silence another.
        template = f"a connection from %s is refused: its PROXY header {problem}"
        self._warnings.warn(template, self._peer.address.decode())
