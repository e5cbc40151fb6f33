"""What a successful unsafe request outdates (RFC 9111 section 4.4)."""

from collections.abc import Collection
from urllib.parse import urljoin, urlsplit

from edgeproxy.rules.fields import Fields
from edgeproxy.rules.keys import resource_key
from edgeproxy.rules.request import SAFE_METHODS


def outdated_resources(
    method: bytes,
    target: bytes,
    status: int,
    response: Fields,
    own_hosts: Collection[bytes],
    base_path: bytes,
) -> set[bytes]:
    """`base_path` is what the origin's paths have in front of the viewer's."""
    if method in SAFE_METHODS or not 200 <= status < 400:
        return set()
    targets = {target}
    here = "http://origin" + (base_path + target).decode("latin-1")
    for reference in filter(None, map(response.get, (b"location", b"content-location"))):
        try:
            host = urlsplit(reference.decode("latin-1")).netloc.lower().encode("latin-1")
            url = urlsplit(urljoin(here, reference.decode("latin-1")))
        except ValueError:
            continue
        path = (url.path + ("?" + url.query if url.query else "")).encode("latin-1")
        if (not host or host in own_hosts) and path.startswith(base_path + b"/"):
            targets.add(path.removeprefix(base_path))
    return {resource_key(each) for each in targets}
