"""Whether a stored response may answer a request (RFC 9111 section 4, RFC 5861)."""

from edgeproxy.rules.codings import accepts_identity, uncoded_variant
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import variant_of
from edgeproxy.rules.request import RequestFields

ERROR_STATUSES = frozenset((500, 502, 503, 504))  # RFC 5861 section 4


def is_open_to(head: Head, request: RequestFields) -> bool:
    return head.open_to_authorized or not request.authorized


def is_variant_for(head: Head, request: RequestFields) -> bool:
    if head.suits_any_coding:
        return accepts_identity(request) and head.variant == uncoded_variant(head.vary, request)
    return head.variant == variant_of(head.vary, request)


def is_fresh(head: Head, request: RequestFields, now: float) -> bool:
    """Whether the response is fresh, as fresh as the request demands, and open to it."""
    age = now - head.born
    # A negative age means that the clock was set back, by an unknown amount.
    if not -1 < age < head.lifetime - request.min_fresh or not head.lifetime:
        return False
    return request.ordinary or (_young_enough(age, request) and is_open_to(head, request))


def may_serve_stale(head: Head, request: RequestFields, now: float) -> bool:
    return _stale_within(request.max_stale, head, request, now)


def may_serve_while_revalidating(head: Head, request: RequestFields, now: float) -> bool:
    return _stale_within(head.stale_while_revalidate, head, request, now)


def may_serve_on_error(head: Head, request: RequestFields, now: float, unasked: int = 0) -> bool:
    """Whether a stale response may be served in place of the origin's error."""
    # A cache that gets no answer at all may grant itself time (RFC 9111 section 4.2.4).
    grace = max(head.stale_if_error, request.stale_if_error, unasked)
    return _stale_within(grace, head, request, now)


def _young_enough(age: float, request: RequestFields) -> bool:
    return request.max_age is None or (request.max_age > 0 and age <= request.max_age)


def _stale_within(grace: int, head: Head, request: RequestFields, now: float) -> bool:
    age = now - head.born
    return (
        grace > 0
        and -1 < age < head.lifetime + grace
        and not (head.never_stale or request.min_fresh)
        and _young_enough(age, request)
        and is_open_to(head, request)
    )
