"""Decides who a request's viewer is, where trusted proxies stand in front of the cell."""

import socket
from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network
from typing import NamedTuple

from edgeproxy.observe.logs import Warnings
from edgeproxy.rules.fields import Fields
from edgeproxy.server.forwarded import (
    MAX_NODE_BYTES,
    Hop,
    forwarded_hops,
    host_of,
    x_forwarded_hops,
)

HTTP, HTTPS = b"http", b"https"
REMEMBERED_NODES = 4096
QUIET_SECONDS = 60

_SCHEMES = {HTTP: HTTP, HTTPS: HTTPS, b"ws": HTTP, b"wss": HTTPS}
_IPV4_MAPPED = bytes(10) + b"\xff\xff"


class Node(NamedTuple):
    address: bytes
    """In its usual form, made here: no byte of it is the sender's."""
    is_trusted: bool


class TrustedProxies:
    def __init__(self, networks: Iterable[IPv4Network | IPv6Network]) -> None:
        # For each size of address and each mask, the networks' own addresses.
        self._networks: dict[int, dict[int, set[int]]] = {4: {}, 16: {}}
        for network in networks:
            by_mask = self._networks[network.max_prefixlen // 8]
            by_mask.setdefault(int(network.netmask), set()).add(int(network.network_address))
        self._named = lru_cache(REMEMBERED_NODES)(self._read_node)
        self._warnings = Warnings(__name__, QUIET_SECONDS)

    def node_at(self, packed: bytes) -> Node:
        """The node with this IPv4 or IPv6 address, in network order."""
        if len(packed) == 16:
            packed = packed.removeprefix(_IPV4_MAPPED)
        number, by_mask = int.from_bytes(packed), self._networks[len(packed)]
        text = socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed)
        return Node(text.encode(), any(number & mask in own for mask, own in by_mask.items()))

    def peer(self, address: bytes) -> Node:
        """The node at the other end of a socket, whose address may name a zone."""
        return self._named(address.partition(b"%")[0]) or Node(address, False)

    def viewer(self, peer: Node, scheme: bytes, received: Fields) -> tuple[bytes, bytes]:
        """The viewer's address and scheme, for a request that came from `peer` by `scheme`."""
        if not peer.is_trusted:
            return peer.address, scheme
        names, proxy = received.by_name, peer.address
        addresses, schemes = names.get(b"x-forwarded-for"), names.get(b"x-forwarded-proto")
        address, used = self._follow(x_forwarded_hops(addresses, schemes), proxy, scheme)
        if (forwarded := names.get(b"forwarded")) is None:
            return address or proxy, used
        other_address, other_used = self._follow(forwarded_hops(forwarded), proxy, scheme)
        if addresses is None and schemes is None:
            return other_address or proxy, other_used
        # A proxy that writes one kind of field passes the other on from the viewer, and nothing
        # shows which is which. So neither kind may overrule the other.
        if address and other_address and address != other_address:
            self._warn_of_conflict("X-Forwarded-For", proxy)
            address = proxy
        if used != other_used:
            self._warn_of_conflict("X-Forwarded-Proto", proxy)
            used = HTTP
        return address or other_address or proxy, used

    def _follow(self, hops: Iterable[Hop], proxy: bytes, own: bytes) -> tuple[bytes | None, bytes]:
        """Goes back to the first hop that is not a trusted proxy, or as far as there are names."""
        address, scheme = None, own
        for written, used in hops:
            if used is not None:
                scheme = _SCHEMES.get(used.lower(), own)
            if written is None:
                break
            if len(written) > MAX_NODE_BYTES or (node := self._named(written)) is None:
                return address or proxy, scheme
            address = node.address
            if not node.is_trusted:
                break
        return address, scheme

    def _read_node(self, written: bytes) -> Node | None:
        packed = pack_address(host_of(written))
        return None if packed is None else self.node_at(packed)

    def _warn_of_conflict(self, field: str, proxy: bytes) -> None:
        self._warnings.warn(
            f"Forwarded and {field} from %s disagree, so neither is believed; "
            "have the proxy remove the field that it does not set",
            proxy.decode(),
        )


class Caller(NamedTuple):
    """Who is at the far end of a connection, and the proxies by which its word is judged."""

    proxies: TrustedProxies
    node: Node


def pack_address(text: bytes) -> bytes | None:
    try:
        return socket.inet_pton(socket.AF_INET6 if b":" in text else socket.AF_INET, text.decode())
    except (OSError, ValueError):
        return None
