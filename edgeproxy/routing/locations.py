"""Reads a Location: where it leads, and what it means in the viewer's terms."""

import re
from typing import NamedTuple

from edgeproxy.routing.origins import Origin
from edgeproxy.routing.route import Destination
from edgeproxy.routing.urls import HttpUrl, resolve
from edgeproxy.rules.keys import host_name
from edgeproxy.units import OriginUrl, parse_origin


class Location(NamedTuple):
    server: OriginUrl
    """The scheme, host and port, with no path."""
    target: bytes
    fragment: bytes = b""

    def __bytes__(self) -> bytes:
        return str(self.server).encode() + self.target + self.fragment

    def resolve(self, reference: bytes) -> "Location | None":
        """Where a reference leads from here, as for a browser. None unless to an HTTP URL."""
        scheme, authority = "https" if self.server.tls else "http", self.server.authority
        path, has_query, query = self.target.decode(errors="surrogateescape").partition("?")
        here = HttpUrl(scheme, authority, path, query if has_query else None)
        try:
            url = resolve(reference.decode(errors="surrogateescape"), here)
            if url is None:
                return None
            server = parse_origin(f"{url.scheme}://{url.authority}")
        except ValueError:
            return None
        fragment = b"".join(reference.partition(b"#")[1:])
        return Location(server, url.target.encode(errors="surrogateescape"), fragment)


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
            return (b"/." if target.startswith(b"//") else b"") + target + named.fragment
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
