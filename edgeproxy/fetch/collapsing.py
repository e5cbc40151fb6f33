"""Request collapsing: which fetch under way a request may share."""

from edgeproxy.fetch.fetch import Fetch
from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.rules import freshness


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
            arriving = arriving or (fetch if _is_bringing(fetch, request, now) else None)
        elif fetch.awaitable and fetch.variant == variant and not unanswered:
            # Where ranges are unproven, a request for one slice may bring all the others.
            brings_all = not (request.ranged or fetch.via_sibling) and request.version is not None
            if brings_all or fetch.request.slice_index == request.slice_index:
                unanswered = fetch
    return arriving, unanswered


def can_follow(fetch: Fetch, request: ItemRequest) -> bool:
    """Whether the response that a request has waited for answers it too."""
    if fetch.response is None or fetch.request.slice_index != request.slice_index:
        return False
    head = fetch.response.head
    if not (head.storable and freshness.is_variant_for(head, request.fields)):
        return False
    if request.version is not None:
        # Another version than both asked for tells the reader that the object has changed.
        return request.version in (head.version, fetch.request.version)
    # A slow origin can use up a short lifetime, yet nothing newer is to be had.
    return head.lifetime > 0 and freshness.is_open_to(head, request.fields)


def _is_bringing(fetch: Fetch, request: ItemRequest, now: float) -> bool:
    head = fetch.response and fetch.response.head
    if not (head and head.storable and request.accepts(head, now)):
        return False
    is_suitable = freshness.is_variant_for(head, request.fields)
    is_current = request.version is not None or not fetch.superseded
    return is_suitable and is_current and fetch.brings(request.slice_index)
