"""Calls off the fetches that everyone has left, but for a slice that is worth finishing."""

from edgeproxy.fetch.expiring_set import ExpiringSet
from edgeproxy.fetch.fetch import Fetch
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.store.store import Store

DESERTED_SECONDS = 0.04
"""The time that a reader is given between getting a slice and waiting for its bytes."""
CHEAP_SECONDS = 0.5


class Desertion:
    def __init__(self, store: Store, left_unfinished: ExpiringSet) -> None:
        self._store, self._left_unfinished = store, left_unfinished

    def is_over(self, fetch: Fetch, now: float) -> bool:
        """Whether to end the fetch now. One that may finish its slice is told to stop there."""
        if fetch.idle and self._is_overtaken(fetch):
            return True
        if fetch.is_needed:
            fetch.deserted_at = None
            return False
        fetch.deserted_at = fetch.deserted_at or now
        if fetch.deserted_at > now - DESERTED_SECONDS:
            return False
        link, response = fetch.link, fetch.response
        if response is None:
            # What the origin is working on is let finish, or a viewer who tries again starts anew.
            is_first = fetch.request.version is None and fetch.request.motive is Motive.DEMAND
            return fetch.via_sibling or not fetch.was_sent or (link.is_slow and not is_first)
        if not link.is_slow:
            return False
        if fetch.via_sibling:
            return True  # The home decides for itself.
        head, fill = response.head, fetch.current_fill
        if not head.sliceable and (fetch.idle or head.length is None):
            return False  # It could not be taken up again, so it waits for a while.
        fetch.want_no_more()
        if fill is None or fetch.idle:
            return True
        index = fetch.next_slice
        missing = head.slice_size(index) - fill.size
        is_on_its_way = missing <= link.bytes_in_flight + link.piece_bytes
        if is_on_its_way and head.is_last_slice(index) and not fill.start:
            return False
        if fetch.slice_to_finish != index:
            # Another viewer is likely to start or seek there too, but not to leave just there.
            is_sought = fetch.request.version is None and index == fetch.request.slice_index
            ends_here = ((fetch.request.awaited_end or 0) - 1) // SLICE_BYTES == index
            is_sought |= ends_here or fill.start > 0
            is_cheap = is_on_its_way or missing <= min(fill.size, link.rate * CHEAP_SECONDS)
            is_due = fill.was_awaited and (is_sought or is_cheap)
            if not (is_due and self.is_worth_finishing(fetch, index)):
                return True
            fetch.slice_to_finish = index
        return False

    def is_worth_finishing(self, fetch: Fetch, index: int) -> bool:
        """Whether the store is likely to keep the slice. One wanted again gets its chance."""
        assert fetch.response is not None
        head, store = fetch.response.head, self._store
        name = ItemName(fetch.request.resource, head.variant, index)
        is_current = not (fetch.outdated or fetch.superseded or store.holds(name, head.version))
        if not (is_current and fetch.request.to.route.keeps(head, index)):
            return False
        if name in self._left_unfinished or store.writer.is_likely_to_keep(name):
            return True
        self._left_unfinished.add(name)
        return False

    def _is_overtaken(self, fetch: Fetch) -> bool:
        """Whether another fetch has brought its next slice, so that nobody will ask it for that."""
        assert fetch.response is not None
        head = fetch.response.head
        name = ItemName(fetch.request.resource, head.variant, fetch.next_slice)
        return head.sliceable and fetch.link.is_slow and self._store.holds(name, head.version)
