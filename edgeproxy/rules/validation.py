"""Conditional requests, to the origin and from viewers (RFC 9111 section 4.3)."""

from edgeproxy.rules.dates import parse_date
from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.rules.head import Head
from edgeproxy.rules.media import is_manifest
from edgeproxy.rules.request import RequestFields
from edgeproxy.rules.versions import Validator

# RFC 9110 section 15.4.5
NOT_MODIFIED_FIELDS = frozenset(
    b"cache-control cdn-cache-control content-location date etag expires last-modified vary via "
    b"cache-status access-control-allow-origin access-control-allow-credentials".split()
)
_CONDITION_ON = {b"etag": b"If-None-Match", b"last-modified": b"If-Modified-Since"}


def conditions_for(head: Head, validator: Validator) -> list[Pair]:
    """Fields that ask the origin whether the stored response is still good."""
    stored = head.fields()
    return [
        (_CONDITION_ON[name], value) for name in validator.fields if (value := stored.get(name))
    ]


def confirms(not_modified: Fields, head: Head, validator: Validator) -> bool:
    """Whether a 304 is about the stored response, and so may update it (section 4.3.4)."""
    stored = head.fields()
    agreements = [
        theirs.removeprefix(b"W/") == ours.removeprefix(b"W/")
        for name in (() if validator is Validator.LENGTH else validator.fields)
        if (theirs := not_modified.get(name)) is not None and (ours := stored.get(name)) is not None
    ]
    # A weak tag vouches for the bytes only together with the date.
    return all(agreements if head.is_loose else agreements[:1])


def head_matches(response: Fields, head: Head, resource: bytes, validator: Validator) -> bool:
    """Whether a 200 to HEAD describes the stored response (section 4.3.5)."""
    stored = head.fields()
    received = [name for name in validator.fields if name in response]
    # A live manifest changes without changing its length.
    if not received and is_manifest(resource, stored.get(b"content-type")):
        return False
    return (
        head.status == 200
        and all(response.get(name) == stored.get(name) for name in received)
        and response.get(b"content-length") in (None, b"%d" % (head.length or 0))
    )


def needs_the_origin(head: Head, request: RequestFields, now: float) -> bool:
    """Whether a request asks what a copy cannot say. A 412 is the origin's to give (4.3.2)."""
    if request.has_preconditions and not _preconditions_hold(head, request, now):
        return True
    unit = (request.get(b"range") or b"bytes").partition(b"=")[0].strip().lower()
    # A unit that the origin is known not to take is ignored (RFC 9110 section 14.2).
    offered = head.fields().tokens(b"accept-ranges")
    return unit != b"bytes" and (unit in offered or not offered)


def _preconditions_hold(head: Head, request: Fields, now: float) -> bool:
    """Whether the copy shows If-Match or If-Unmodified-Since to hold (RFC 9110 section 13.2.2)."""
    if not 200 <= head.status < 300:
        return True
    stored = head.fields()
    if b"if-match" in request:
        strong_tags = {tag for tag in request.members(b"if-match") if not tag.startswith(b"W/")}
        return b"*" in strong_tags or stored.get(b"etag") in strong_tags
    since = parse_date(request.get(b"if-unmodified-since"), now)
    modified = parse_date(stored.get(b"last-modified"), now)
    return since is None or (modified is not None and modified <= since)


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
