"""Files that grow while they are watched, such as a recording, whose held length is soon old."""

from edgeproxy.rules.dates import parse_date
from edgeproxy.rules.directives import cache_control
from edgeproxy.rules.head import Head
from edgeproxy.rules.request import RequestFields

SETTLED_SECONDS = 60
"""How long a file must have stood unchanged to count as finished."""


def may_be_growing(head: Head) -> bool:
    fields = head.fields()
    modified = parse_date(fields.get(b"last-modified"), head.born)
    date = parse_date(fields.get(b"date"), head.born) or head.born
    is_settled = modified is not None and date - modified >= SETTLED_SECONDS
    return not (is_settled or _is_immutable(head))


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


def _is_immutable(head: Head) -> bool:
    return b"immutable" in cache_control(head.fields())  # RFC 8246
