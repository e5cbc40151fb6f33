"""Conditional requests, to the origin and from viewers (RFC 9111 section 4.3)."""

from edgeproxy.rules.dates import parse_date
from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.rules.head import Head
from edgeproxy.rules.media import is_manifest

# RFC 9110 section 15.4.5
NOT_MODIFIED_FIELDS = frozenset(
    b"cache-control cdn-cache-control content-location date etag expires last-modified vary via "
    b"cache-status access-control-allow-origin access-control-allow-credentials".split()
)


def conditions_for(head: Head) -> list[Pair]:
    """Fields that ask the origin whether the stored response is still good."""
    stored = head.fields()
    asks = ((b"If-None-Match", b"etag"), (b"If-Modified-Since", b"last-modified"))
    return [(name, value) for name, validator in asks if (value := stored.get(validator))]


def confirms(not_modified: Fields, head: Head) -> bool:
    """Whether a 304 is about the stored response, and so may update it (section 4.3.4)."""
    stored = head.fields()
    for validator in (b"etag", b"last-modified"):
        theirs, ours = not_modified.get(validator), stored.get(validator)
        if theirs is not None and ours is not None:
            return theirs.removeprefix(b"W/") == ours.removeprefix(b"W/")
    return True


def head_matches(response: Fields, head: Head, resource: bytes) -> bool:
    """Whether a 200 to HEAD describes the stored response (section 4.3.5)."""
    stored = head.fields()
    received = [name for name in (b"etag", b"last-modified") if name in response]
    # A live manifest changes without changing its length.
    if not received and is_manifest(resource, stored.get(b"content-type")):
        return False
    return (
        head.status == 200
        and all(response.get(name) == stored.get(name) for name in received)
        and response.get(b"content-length") in (None, b"%d" % (head.length or 0))
    )


def viewer_has_it(head: Head, request: Fields, now: float) -> bool:
    """Whether the viewer's conditions call for a 304 (RFC 9110 section 13.2.2)."""
    if not 200 <= head.status < 300:
        return False
    if b"if-none-match" in request.by_name:
        tags = {tag.removeprefix(b"W/") for tag in request.members(b"if-none-match")}
        etag = head.fields().get(b"etag")
        return b"*" in tags or (etag is not None and etag.removeprefix(b"W/") in tags)
    if b"if-modified-since" not in request.by_name:
        return False
    stored = head.fields()
    since = parse_date(request.get(b"if-modified-since"), now)
    modified = parse_date(stored.get(b"last-modified") or stored.get(b"date"), now)
    return since is not None and modified is not None and modified <= since


def range_applies(head: Head, request: Fields, now: float) -> bool:
    """Whether If-Range, if any, holds. It needs a strong validator (RFC 9110 section 13.1.5)."""
    condition = request.by_name.get(b"if-range")
    if condition is None:
        return True
    stored = head.fields()
    asked = parse_date(condition, now)
    if asked is None:
        return condition == stored.get(b"etag") and not condition.startswith(b"W/")
    date = parse_date(stored.get(b"date"), now) or 0
    return asked == parse_date(stored.get(b"last-modified"), now) and date - asked >= 1
