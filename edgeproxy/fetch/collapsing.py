"""Request collapsing: which fetch under way a request may share."""

from edgeproxy.fetch.fetch import READ_AHEAD_SLICES, Fetch
from edgeproxy.fetch.item_request import ItemRequest, LookupResult
from edgeproxy.observe.outcome import Outcome
from edgeproxy.rules import freshness
from edgeproxy.rules.growth import reaches_past
from edgeproxy.rules.head import Head


def shareable(
    fetches: list[Fetch], request: ItemRequest, variant: bytes, began_since: float, now: float
) -> tuple[Fetch | None, Fetch | None]:
    """A fetch that is bringing the item, and one that is unanswered yet and may bring it."""
    arriving = unanswered = None
    for fetch in fetches:
        # A sibling's request never waits on a sibling, so no wait can run in a circle.
        if fetch.via_sibling and not request.use_siblings:
            continue
        if request.version is None and fetch.began < began_since:
            continue
        if fetch.answered.is_set:
            head = None if arriving or fetch.response is None else fetch.response.head
            if head and request.accepts(head, now) and _is_bringing(fetch, head, request):
                arriving = fetch
        elif fetch.awaitable and fetch.variant == variant and not unanswered:
            # Where ranges are unproven, a request for one slice may bring all the others.
            brings_all = not (request.ranged or fetch.via_sibling) and request.version is not None
            if brings_all or _has_asked_for(fetch, request.slice_index):
                unanswered = fetch
    return arriving, unanswered


def can_follow(fetch: Fetch, request: ItemRequest, arrived: float) -> bool:
    """Whether the response that a request has waited for answers it too."""
    if fetch.response is None or fetch.request.slice_index != request.slice_index:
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
        head = None if fetch.via_sibling or fetch.response is None else fetch.response.head
        if head and head.length is not None and _is_bringing(fetch, head, request):
            return fetch.join(request.slice_index)
    return None


def _has_asked_for(fetch: Fetch, slice_index: int) -> bool:
    """Whether the slice is in the range that the fetch asked for, and near its beginning."""
    asked = fetch.request
    count = 1 if fetch.via_sibling else min(asked.slices_wanted, READ_AHEAD_SLICES + 2)
    return 0 <= slice_index - asked.slice_index < count


def _validates_for(fetch: Fetch, request: ItemRequest, arrived: float) -> bool:
    """Whether the origin was asked after the request arrived, and no less strictly."""
    assert fetch.response is not None
    is_as_strict = request.fields.max_age != 0 or fetch.request.fields.max_age == 0
    was_asked = fetch.response.outcome not in (Outcome.SIBLING, Outcome.STALE)
    return fetch.began >= arrived and is_as_strict and was_asked


def _is_bringing(fetch: Fetch, head: Head, request: ItemRequest) -> bool:
    is_suitable = head.storable and freshness.is_variant_for(head, request.fields)
    is_current = request.version is not None or not fetch.superseded
    return is_suitable and is_current and fetch.brings(request.slice_index)
