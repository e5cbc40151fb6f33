"""Request collapsing: which fetch under way a request may share."""

from math import inf
from operator import itemgetter

from edgeproxy.fetch.fetch import Fetch
from edgeproxy.fetch.item_request import ItemRequest, LookupResult
from edgeproxy.fetch.waiting import Priority
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.rules import freshness
from edgeproxy.rules.growth import reaches_past
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES

MAX_FETCHES_OF_A_SLICE = 3
"""Seeks into one slice start no more, since they would only take the link from each other."""


def shareable(
    fetches: list[Fetch], request: ItemRequest, variant: bytes, began_since: float, now: float
) -> tuple[Fetch | None, Fetch | None]:
    """A fetch that is bringing the item, and one that is unanswered yet and may bring it."""
    arriving = unanswered = None
    bringing: list[tuple[int, Fetch]] = []
    for fetch in fetches:
        # A sibling's request never waits on a sibling, so no wait can run in a circle.
        if fetch.via_sibling and (not request.use_siblings or _is_news_to_home(fetch, request)):
            continue
        if request.version is None and fetch.began < began_since:
            continue
        if fetch.answered.is_set:
            head = None if fetch.response is None else fetch.response.head
            if head and request.accepts(head, now) and _is_suitable(fetch, head, request):
                distance = fetch.distance_to(request)
                bringing += [] if distance is None else [(distance, fetch)]
        elif fetch.awaitable and fetch.variant == variant and not unanswered:
            # Where ranges are unproven, a request for one slice may bring all the others.
            brings_all = not (request.ranged or fetch.via_sibling) and request.version is not None
            if brings_all or _has_asked_for(fetch, request):
                unanswered = fetch
    if bringing:
        distance, nearest = min(bringing, key=itemgetter(0))
        is_crowded = len(bringing) >= MAX_FETCHES_OF_A_SLICE
        arriving = (
            nearest if is_crowded or nearest.is_worth_waiting_for(distance, request) else None
        )
    return arriving, unanswered


def can_follow(fetch: Fetch, request: ItemRequest, arrived: float) -> bool:
    """Whether the response that a request has waited for answers it too."""
    if fetch.response is None or fetch.request.slice_index != request.slice_index:
        return False
    if not fetch.can_be_followed_by(request):
        return False
    head = fetch.response.head
    if not (head.storable and freshness.is_variant_for(head, request.fields)):
        return False
    if request.version is not None:
        # Another version than both asked for tells the reader that the object has changed.
        return request.version in (head.version, fetch.request.version)
    must_validate = request.fields.max_age == 0 or reaches_past(head, request.fields)
    if must_validate and not _validates_for(fetch, request, arrived):
        return False
    # A slow origin can use up a short lifetime, yet nothing newer is to be had.
    return head.lifetime > 0 and freshness.is_open_to(head, request.fields)


def arriving_copy(fetches: list[Fetch], request: ItemRequest) -> LookupResult | None:
    """The item as an earlier fetch is bringing it, to revalidate and not to fetch it twice."""
    for fetch in fetches:
        response = None if fetch.via_sibling else fetch.response
        if response is None or response.head.length is None or response.offset:
            continue
        if _is_suitable(fetch, response.head, request) and fetch.is_worth_waiting_for(
            fetch.distance_to(request), request
        ):
            return fetch.join(request)
    return None


def _is_news_to_home(fetch: Fetch, request: ItemRequest) -> bool:
    """Whether the home, which knows only the fetch's own request, would put this one back."""
    asked = fetch.request
    if asked.motive is Motive.READ_AHEAD:
        return request.motive is not Motive.READ_AHEAD
    wants_more = (request.awaited_end or inf) > (asked.awaited_end or inf)
    return wants_more and fetch.link.is_slow


def _has_asked_for(fetch: Fetch, request: ItemRequest) -> bool:
    """Whether the slice is in the range that the fetch asked for, and near its beginning."""
    asked, link = fetch.request, fetch.link
    count = 1 if fetch.via_sibling else min(asked.slices_wanted, link.slices_ahead + 2)
    slices_on = request.slice_index - asked.slice_index
    if slices_on and request.version is None and request.priority is Priority.VIEWER:
        distance = slices_on * SLICE_BYTES + request.offset - asked.offset
        count = 0 if link.is_far_off(distance) else count
    return 0 <= slices_on < count


def _validates_for(fetch: Fetch, request: ItemRequest, arrived: float) -> bool:
    """Whether the origin was asked after the request arrived, and no less strictly."""
    assert fetch.response is not None
    is_as_strict = request.fields.max_age != 0 or fetch.request.fields.max_age == 0
    was_asked = fetch.response.outcome not in (Outcome.SIBLING, Outcome.STALE)
    return fetch.began >= arrived and is_as_strict and was_asked


def _is_suitable(fetch: Fetch, head: Head, request: ItemRequest) -> bool:
    is_current = request.version is not None or not fetch.superseded
    return is_current and head.storable and freshness.is_variant_for(head, request.fields)
