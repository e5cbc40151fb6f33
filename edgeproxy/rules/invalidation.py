"""Which stored responses a successful unsafe request invalidates (RFC 9111 section 4.4)."""

from collections.abc import Collection
from urllib.parse import urljoin, urlsplit

from edgeproxy.rules.fields import Fields
from edgeproxy.rules.request import SAFE_METHODS


def invalidates(method: bytes, status: int) -> bool:
    return method not in SAFE_METHODS and 200 <= status < 400


def targets_named(response: Fields, target: bytes, own_hosts: Collection[bytes]) -> set[bytes]:
    """The targets on this server that Location and Content-Location name, in the origin's terms."""
    targets = set()
    here = "http://origin" + target.decode("latin-1")
    for reference in filter(None, map(response.get, (b"location", b"content-location"))):
        try:
            host = urlsplit(reference.decode("latin-1")).netloc.lower().encode("latin-1")
            url = urlsplit(urljoin(here, reference.decode("latin-1")))
        except ValueError:
            continue
        if not host or host in own_hosts:
            path = (url.path or "/") + ("?" + url.query if url.query else "")
            targets.add(path.encode("latin-1"))
    return targets
