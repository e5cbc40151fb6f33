"""Files that grow while they are watched, such as a recording, whose held length is soon old."""

from edgeproxy.rules.dates import parse_date
from edgeproxy.rules.directives import cache_control
from edgeproxy.rules.fields import Fields
from edgeproxy.rules.head import Head
from edgeproxy.rules.request import RequestFields

SETTLED_SECONDS = 60
"""How long a file must have stood unchanged to count as finished."""


def may_be_growing(head: Head) -> bool:
    return (_unchanged_for(head) or 0) < SETTLED_SECONDS and not _is_immutable(head)


def was_just_written(head: Head) -> bool:
    """Whether Last-Modified shows that the file may be growing."""
    seconds = _unchanged_for(head)
    return seconds is not None and seconds < SETTLED_SECONDS


def has_outgrown(old: Head, new: Fields, length: int) -> bool:
    """Whether a response for a file of `length` looks like the old file with more appended."""
    kept = (b"content-type", b"content-encoding")
    held = old.fields()
    is_alike = all(held.get(name) == new.get(name) for name in kept)
    return is_alike and old.length is not None and length > old.length


def reaches_past(head: Head, request: RequestFields) -> bool:
    """Whether the request wants bytes beyond the copy's end, which the origin may have by now."""
    if head.length is None or head.status != 200 or request.only_if_cached:
        return False
    for wanted in request.ranges:
        if wanted.first is not None and wanted.first >= head.length:
            return not _is_immutable(head)
        # Many clients ask for a fixed amount whatever the length, above all at the beginning.
        if wanted.first and (wanted.last or 0) >= head.length:
            return may_be_growing(head)
    return False


def _unchanged_for(head: Head) -> float | None:
    fields = head.fields()
    modified = parse_date(fields.get(b"last-modified"), head.born)
    date = parse_date(fields.get(b"date"), head.born) or head.born
    return None if modified is None else date - modified


def _is_immutable(head: Head) -> bool:
    return b"immutable" in cache_control(head.fields())  # RFC 8246
