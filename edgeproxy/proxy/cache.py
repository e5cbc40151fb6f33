"""The cache as its users see it: the store and the fetches that fill it, kept consistent."""

import asyncio
from collections.abc import Callable, Iterable
from time import perf_counter

from edgeproxy.fetch.backhaul import Backhaul
from edgeproxy.fetch.expiring_set import ExpiringSet
from edgeproxy.fetch.from_origin import OriginFetcher
from edgeproxy.fetch.from_siblings import SiblingFetcher
from edgeproxy.fetch.in_flight import FetchesInFlight
from edgeproxy.fetch.item_request import Answer, ItemRequest, LookupResult
from edgeproxy.fetch.readers import Reading
from edgeproxy.fetch.urgency import SiblingRequests
from edgeproxy.group.members import Group
from edgeproxy.placement.sightings import Sighting
from edgeproxy.proxy.changes import Changes
from edgeproxy.proxy.pinned import PinnedSlices
from edgeproxy.proxy.ration import Ration
from edgeproxy.rules.forwarding import ForwardReason
from edgeproxy.rules.freshness import is_fresh
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.reasons import Reason
from edgeproxy.rules.request import RequestFields
from edgeproxy.store.item import Item
from edgeproxy.store.store import Store

UNCACHEABLE_SECONDS = 30

HEARD_A_SECOND = 5000
"""How many requests of siblings' viewers the keeper is told of."""
_PLAIN_REQUEST = RequestFields([])


class Cache:
    def __init__(
        self,
        store: Store,
        fetches: FetchesInFlight,
        backhaul: Backhaul,
        siblings: SiblingFetcher,
        group: Group,
        clock: Callable[[], float],
    ) -> None:
        self.store, self.fetches, self.backhaul = store, fetches, backhaul
        self.origin, self.siblings = OriginFetcher(backhaul, store, group, clock), siblings
        self.group, self.clock, self.stats = group, clock, backhaul.stats
        self.pinned = PinnedSlices(store.memory.limit)
        self.changes = Changes(clock, backhaul.unsplittable.add)
        self.asked_by_siblings = SiblingRequests()
        self.tracker, self._hearing = siblings.tracker, Ration(HEARD_A_SECOND)
        self._uncacheable = ExpiringSet(UNCACHEABLE_SECONDS, clock)

    def hear(self, sightings: list[Sighting]) -> None:
        if sightings and self._hearing.take(perf_counter(), len(sightings)):
            self.tracker.hear(sightings)

    def note_leaving(self, request: ItemRequest) -> None:
        """Frees a slow link of what was fetched for a reader who is done, and may now seek."""
        if self.backhaul.link_of(request.to.route).is_slow and self.fetches.of(request.resource):
            # By then the lookups that the reader made ahead have ended too.
            asyncio.get_running_loop().call_soon(self._free_link, request.resource)

    def note_hang_up(self, reading: Reading) -> None:
        is_slow = self.backhaul.link_of(reading.request.to.route).is_slow
        if (
            is_slow
            and reading.last > reading.first
            and not self.fetches.readers.of(reading.request.resource)
        ):
            self.siblings.tell_homes_of_leaving(reading)

    def note_sibling_leaving(self, resource: bytes) -> None:
        for fetch in self.fetches.of(resource):
            fetch.presume_no_sibling()
        self._free_link(resource)

    def is_uncacheable(self, request: ItemRequest) -> bool:
        """Whether the resource has lately proved so for requests of this kind."""
        memos, kind = self._uncacheable, (request.resource, request.fields.authorized)
        return _memo(*kind) in memos or (request.ranged and _memo(*kind, True) in memos)

    def is_known_uncacheable(self, resource: bytes) -> bool:
        """The same, for a request with no range and no credentials."""
        return _memo(resource) in self._uncacheable

    def note_uncacheable(self, resource: bytes, obstacle: Reason) -> None:
        """For the 200 to a plain request."""
        if self._uncacheable.renew(_memo(resource), 1):
            self.store.note_event(resource, obstacle, 200)

    def note_cacheability(self, request: ItemRequest, answer: Answer) -> None:
        kind = request.resource, request.fields.authorized
        if isinstance(answer, LookupResult):
            self._uncacheable.discard(_memo(*kind, False))
            self._uncacheable.discard(_memo(*kind, True))
        # Errors are not remembered: the live segment that is missing now draws a crowd soon.
        elif answer.status < 400 and answer.status != 304:
            self._uncacheable.add(_memo(*kind, answer.status == 206))

    async def any_held_slice(self, request: ItemRequest) -> int:
        """For a request that any slice's head will do for: a slice with a fresh one, else 0."""
        name = await self.store.variants.name_of(request.resource, request.fields)
        item_id = (
            None if self.store.holds(name) else self.store.index.any_slice(self.store.id_of(name))
        )
        item = None if item_id is None else await self.store.reader.read(item_id, name.resource)
        is_good = item and item.head.sliceable and request.accepts(item.head, self.clock())
        return item.name.slice_index if item and is_good else 0

    def forward_reason(self, name: ItemName, held: Item | None, could_use: bool) -> ForwardReason:
        """Why the store alone would not do, for Cache-Status."""
        if held is None:
            return self.store.kind_of_miss(name)
        is_confirmed = held.confirmed >= self.group.lease.confirmed_since
        if not (is_confirmed and is_fresh(held.head, _PLAIN_REQUEST, self.clock())):
            return ForwardReason.STALE
        return ForwardReason.PARTIAL if could_use else ForwardReason.REQUEST

    def invalidate(self, resources: Iterable[bytes]) -> bool:
        """Drops the resources and their fetches, and says whether anything was held."""
        held = len(self.store)
        for resource in resources:
            self.store.drop(resource)
            self.fetches.outdate(resource)
            self.changes.recent.add(resource)
        return len(self.store) < held

    def drop_version(self, name: ItemName, version: int) -> None:
        self.store.drop_object(name, version)
        for fetch in self.fetches.of_version(name.resource, version):
            fetch.superseded = True

    def _free_link(self, resource: bytes) -> None:
        self.fetches.note_leaving(resource)
        self.backhaul.review_now()


def _memo(
    resource: bytes, authorized: bool = False, partial: bool = False
) -> tuple[bytes, bool, bool]:
    # A part may be uncacheable where the whole is not, and so may a response to credentials.
    return resource, authorized, partial
