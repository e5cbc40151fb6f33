"""Reads a Location: where it leads, and what it means in the viewer's terms."""

import re
from typing import NamedTuple
from urllib.parse import quote_from_bytes, urljoin

from edgeproxy.routing.origins import Origin
from edgeproxy.routing.route import Destination
from edgeproxy.rules.keys import host_name
from edgeproxy.units import OriginUrl, parse_origin

_REFERENCE = re.compile(rb"(?:([a-z][a-z0-9+.-]*):)?(?://([^/?#]*))?([^#]*)(#.*)?", re.I | re.S)
_PRINTABLE = bytes(range(0x21, 0x7F))


class Location(NamedTuple):
    server: OriginUrl
    """The scheme, host and port, with no path."""
    target: bytes
    fragment: bytes = b""

    def __bytes__(self) -> bytes:
        return str(self.server).encode() + self.target + self.fragment

    def resolve(self, reference: bytes) -> "Location | None":
        """Where a reference leads from here (RFC 3986 section 5). None unless to an HTTP URL."""
        parts = _REFERENCE.fullmatch(quote_from_bytes(reference, _PRINTABLE).encode())
        assert parts is not None
        scheme, authority, rest, fragment = parts.groups()
        if authority is None:
            if scheme is not None:
                return None
            if not rest.startswith(b"/"):
                rest = urljoin(b"//here" + self.target, b"./" + rest).removeprefix(b"//here")
            return Location(self.server, rest, fragment or b"")
        own_scheme = b"https" if self.server.tls else b"http"
        try:
            server = parse_origin((b"%b://%b" % (scheme or own_scheme, authority)).decode())
        except ValueError:
            return None
        return Location(server, b"/" + rest.removeprefix(b"/"), fragment or b"")


def at_origin(origin: Origin, to: Destination) -> Location:
    return Location(OriginUrl(origin.url.tls, origin.url.address, ""), origin.own_target(to.target))


def on_the_cell(reference: bytes, answering: Origin, to: Destination) -> bytes | None:
    """A path on the cell for a reference that names one of the route's origins, else None.

    A path serves viewers of any host and scheme, so the response can still be shared.
    """
    asked = at_origin(answering, to)
    is_relative = not (reference.startswith(b"/") or re.match(rb"https?:", reference, re.I))
    named = None if is_relative else asked.resolve(reference)
    # A redirect to the same path wants another scheme or port, and on the cell it would loop.
    if named is None or (named.target == asked.target and named.server != asked.server):
        return None
    for origin in (answering, *to.route.origins):
        target = origin.viewers_target(named.target) if _names(named.server, origin, to) else None
        if target == named.target and reference[:1] == b"/" != reference[1:2]:
            break  # It is that path already.
        if target and to.route.covers(target.partition(b"?")[0]):
            # With two slashes at its beginning it would name a host.
            return (b"/." if target[1:2] in (b"/", b"\\") else b"") + target + named.fragment
    return None


def _names(server: OriginUrl, origin: Origin, to: Destination) -> bool:
    """Whether the server is the origin, which may know itself by the Host that it is sent."""
    own_host = to.route.settings.origin_host or ""
    if server.authority == own_host:
        return True
    port, name = server.address.port, host_name(server.authority.encode())
    both_usual = port in (80, 443) and origin.url.address.port in (80, 443)
    if name == host_name(to.host):
        return port == origin.url.address.port and not both_usual
    names = host_name(origin.url.authority.encode()), host_name(own_host.encode())
    return name in names and (both_usual or port == origin.url.address.port)
