"""Reads a header of HAProxy's PROXY protocol, version 1 or 2. Sections are of its specification."""

import re
from typing import NamedTuple

from edgeproxy.server.trust import pack_address

MAX_V1_BYTES = 107

_V1_SIGNATURE = b"PROXY "
_V1_LINE = re.compile(rb"PROXY (?:UNKNOWN(?: .*)?|TCP([46]) (\S+) (\S+) (\d{1,5}) (\d{1,5}))\r\n")
_V2_SIGNATURE = b"\r\n\r\n\0\r\nQUIT\n"
_V2_FIXED_BYTES = 16
_LOCAL, _PROXY = 0x20, 0x21
_UNSPECIFIED, _DATAGRAM = 0, 2
_FAMILIES = {1: (4, 12), 2: (16, 36), 3: (0, 216)}
"""For IPv4, IPv6 and Unix sockets, the bytes of the source's IP address and of all addresses."""
_TYPE_SSL, _CLIENT_SSL, _SSL_FIXED_BYTES = 0x20, 0x01, 5


class BadProxyHeader(Exception):
    """Its text is one of a few, and holds nothing of the header."""


class ProxyHeader(NamedTuple):
    size: int
    source: bytes | None = None
    """The viewer's packed address. None for the balancer's own calls, or if it knows none."""
    used_tls: bool = False


def parse_proxy_header(data: bytes | bytearray) -> ProxyHeader | None:
    """The header that `data` begins with, or None while more bytes could make one."""
    if _V1_SIGNATURE.startswith(data[: len(_V1_SIGNATURE)]):
        return _parse_v1(bytes(data[:MAX_V1_BYTES]))
    if _V2_SIGNATURE.startswith(data[: len(_V2_SIGNATURE)]):
        return _parse_v2(data) if len(data) >= _V2_FIXED_BYTES else None
    raise BadProxyHeader("is missing; have the proxy send one, or turn proxy_protocol off")


def _parse_v1(data: bytes) -> ProxyHeader | None:
    """Section 2.1."""
    if not (size := data.find(b"\n") + 1):
        if len(data) < MAX_V1_BYTES:
            return None
        raise BadProxyHeader(f"is a line of more than {MAX_V1_BYTES} bytes")
    if (line := _V1_LINE.fullmatch(data, 0, size)) is None:
        raise BadProxyHeader("is a malformed line")
    if line[1] is None:
        return ProxyHeader(size)
    source, destination = pack_address(line[2]), pack_address(line[3])
    # nginx names the source's family, though the destination may be of the other.
    if source is None or destination is None or (len(source) == 4) != (line[1] == b"4"):
        raise BadProxyHeader("has a malformed address")
    if max(int(line[4]), int(line[5])) > 65535:
        raise BadProxyHeader("has a port above 65535")
    return ProxyHeader(size, source)


def _parse_v2(data: bytes | bytearray) -> ProxyHeader | None:
    """Section 2.2. A length of two bytes bounds the header."""
    command, family, transport = data[12], data[13] >> 4, data[13] & 0xF
    if command not in (_LOCAL, _PROXY):
        raise BadProxyHeader("has an unknown version or command")
    if command == _PROXY and (family > max(_FAMILIES) or transport > _DATAGRAM):
        raise BadProxyHeader("has an unknown address family or transport")
    size = _V2_FIXED_BYTES + int.from_bytes(data[14:16])
    if len(data) < size:
        return None
    if command == _LOCAL or _UNSPECIFIED in (family, transport):
        return ProxyHeader(size)
    body, (source_bytes, address_bytes) = bytes(data[_V2_FIXED_BYTES:size]), _FAMILIES[family]
    if len(body) < address_bytes:
        raise BadProxyHeader("is too short for its addresses")
    return ProxyHeader(size, body[:source_bytes] or None, _tells_of_tls(body[address_bytes:]))


def _tells_of_tls(tlvs: bytes) -> bool:
    place, used_tls = 0, False
    while place < len(tlvs):
        start = place + 3
        kind, place = tlvs[place], start + int.from_bytes(tlvs[place + 1 : start])
        if place > len(tlvs) or (kind == _TYPE_SSL and place - start < _SSL_FIXED_BYTES):
            raise BadProxyHeader("has a TLV that is cut short")
        if kind == _TYPE_SSL:
            used_tls = bool(tlvs[start] & _CLIENT_SSL)
    return used_tls
