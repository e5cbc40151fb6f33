"""Connects to whichever of a name's addresses answers first (RFC 8305)."""

import asyncio
import socket
import ssl
from typing import NamedTuple

from aiohappyeyeballs import AddrInfoType, start_connection

from edgeproxy.errors import OUT_OF_DESCRIPTORS
from edgeproxy.network.resolver import Resolver
from edgeproxy.network.tls import TlsTransport
from edgeproxy.units import Address

ATTEMPT_DELAY_SECONDS = 0.25
RETRY_SECONDS = 0.05
DESCRIPTOR_RETRIES = 60


class Server(NamedTuple):
    """A server to connect to: its address, the resolver for its name, and its TLS settings."""

    address: Address
    resolver: Resolver
    tls: ssl.SSLContext | None = None
    tls_name: str | None = None
    """The name to send in SNI and to verify, if it is not the address's host."""

    async def connect(self, protocol: asyncio.Protocol) -> asyncio.Transport:
        """Connect `protocol` to the server. Raises OSError. The caller sets the time limit."""
        name = self.tls_name or self.address.host
        try:
            tls = None if self.tls is None else TlsTransport(protocol, self.tls, name)
        except ValueError:
            raise OSError("its name is not valid") from None
        connection = await _open_socket(self.address, self.resolver)
        # If it is cancelled, an older uvloop's `create_connection` closes the descriptor twice.
        transport, _ = await asyncio.get_running_loop().connect_accepted_socket(
            lambda: tls or protocol, connection
        )
        if tls is None:
            return transport
        try:
            await tls.established()
        except BaseException:
            transport.abort()
            raise
        return tls


async def _open_socket(address: Address, resolver: Resolver) -> socket.socket:
    for _ in range(DESCRIPTOR_RETRIES):
        try:
            return await _race(address, resolver)
        except OSError as error:
            if error.errno not in OUT_OF_DESCRIPTORS:
                raise
        await asyncio.sleep(RETRY_SECONDS)
    return await _race(address, resolver)


async def _race(address: Address, resolver: Resolver) -> socket.socket:
    hosts = [address.host] if address.ip else await resolver.addresses_of(address.host)
    connection = await start_connection(
        [_described(host, address.port) for host in hosts],
        happy_eyeballs_delay=ATTEMPT_DELAY_SECONDS,
    )
    try:
        if len(hosts) > 1 and connection.getpeername()[0] != hosts[0]:
            resolver.shun(address.host, hosts[0])
    except OSError:
        connection.close()
        raise
    return connection


def _described(host: str, port: int) -> AddrInfoType:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    return family, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", (host, port)
