"""Finds an item: in the store, in a transfer under way, at a sibling, or at the origin."""

from collections.abc import Callable, Iterable

from msgspec.structs import replace

from edgeproxy.fetch.expiring_set import ExpiringSet
from edgeproxy.fetch.fetch import Fetch
from edgeproxy.fetch.from_origin import OriginFetcher, viewer_conditions
from edgeproxy.fetch.from_siblings import SiblingFetcher
from edgeproxy.fetch.in_flight import FetchesInFlight
from edgeproxy.fetch.item_request import CannotValidate, ItemRequest, LookupResult, Unavailable
from edgeproxy.group.contact import NEVER
from edgeproxy.group.lease import Lease
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.proxy.pinned import PinnedSlices
from edgeproxy.routing.route import Destination
from edgeproxy.rules import freshness
from edgeproxy.rules.forwarding import ForwardReason
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import ItemName
from edgeproxy.rules.request import RequestFields
from edgeproxy.rules.validation import conditions_for
from edgeproxy.store.item import Item
from edgeproxy.store.store import Store
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.response import UpstreamResponse

UNCACHEABLE_SECONDS = 30
CHANGED_SECONDS = 60
MAX_WAITS = 3
"""How many other requests' transfers a request waits for before it starts its own."""

_PLAIN_REQUEST = RequestFields([])


class Cache:
    def __init__(
        self,
        store: Store,
        fetches: FetchesInFlight,
        origin: OriginFetcher,
        siblings: SiblingFetcher,
        lease: Lease,
        clock: Callable[[], float],
    ) -> None:
        self.store = store
        self.fetches = fetches
        self.pinned = PinnedSlices(store.memory.limit)
        self._lease = lease
        self._origin = origin
        self._siblings = siblings
        self._clock = clock
        self._uncacheable = ExpiringSet(UNCACHEABLE_SECONDS, clock)
        self._changed = ExpiringSet(CHANGED_SECONDS, clock)

    def is_uncacheable(self, request: ItemRequest) -> bool:
        """Whether the resource lately proved so for requests of this kind."""
        memos = self._uncacheable
        return _memo(request, False) in memos or (request.ranged and _memo(request, True) in memos)

    def invalidate(self, resources: Iterable[bytes]) -> bool:
        """Whether anything was held."""
        held = len(self.store)
        for resource in resources:
            self.store.drop(resource)
            self.fetches.outdate(resource)
            self._changed.add(resource)
        return len(self.store) < held

    def drop_version(self, name: ItemName, version: int) -> None:
        self.store.drop_object(name, version)
        for fetch in self._fetches_of(name.resource, version):
            fetch.superseded = True

    def note_change(self, name: ItemName, old_version: int) -> None:
        """The origin has moved on from this version, and siblings may not know it yet."""
        self.drop_version(name, old_version)
        self._changed.add(name.resource)

    async def name_of(self, request: ItemRequest) -> ItemName:
        return await self.store.variants.name_of(
            request.resource, request.fields, request.slice_index
        )

    async def why_passed(self, to: Destination, fields: RequestFields) -> ForwardReason:
        """For a GET or HEAD that may not be answered from the store, whatever that holds."""
        name = await self.name_of(ItemRequest(to, fields))
        return self._why_not(name, await self.store.reader.get(name), could_use=False)

    async def look_up(self, request: ItemRequest) -> LookupResult | UpstreamResponse:
        """Raises UpstreamError, or Unavailable if the ItemRequest rules the origin out."""
        await self._lease.renewal()
        route = request.to.route
        is_first = request.version is None
        # Waiting for another request's response is in vain if it cannot be shared.
        is_uncacheable = self.is_uncacheable(request)
        alone = is_first and (is_uncacheable or request.fields.max_age == 0)
        ask_siblings = (
            request.use_siblings
            and self._siblings.any_to_ask
            and not (is_first and request.resource in self._changed)
            and (not request.ranged or request.slice_index < route.kept_slices)
        )
        waits, is_noted = 0, request.is_noted
        while True:
            name = await self.name_of(request)
            held = await self.store.reader.get(name)
            if request.forwarding is not None and request.forwarding.reason is None:
                could_use = held is not None and self._suits(request, held.head)
                request.forwarding.reason = self._why_not(name, held, could_use=could_use)
            if not route.belongs_to(self.store.origin):
                return await self._from_origin(request, name, None, alone=True)
            if held is None and is_first and is_uncacheable and request.use_origin:
                return await self._probably_relayed(request, name)
            if not is_noted:
                is_noted = True
                self._note(request, name, held, is_uncacheable)
            held = self._of_use(request, name, held)
            # The first slice vouches for the later ones.
            in_doubt = (
                is_first and held is not None and held.confirmed < self._lease.confirmed_since
            )
            if found := self._at_once(request, name, None if in_doubt else held):
                return found
            if held is None and ask_siblings and (found := self._borrowed(request, name)):
                return found

            other = None if alone or waits == MAX_WAITS else self._awaitable(request, name)
            if other is not None:
                waits += 1
                await other.answered.wait()
                if self._can_follow(request, other):
                    return other.follow()
                if other.error is not None and other.via_sibling:
                    ask_siblings &= not other.request.use_origin
                elif found := self._after_failure_of(other, request, held):
                    return found
                elif other.response is None or other.response.head.lifetime == 0:
                    alone = is_first
            elif ask_siblings and not (alone or in_doubt):
                ask_siblings = False
                if opened := await self._from_siblings(request, name, held):
                    return opened
            else:
                return await self._from_origin(request, name, held, alone)

    def _why_not(self, name: ItemName, held: Item | None, *, could_use: bool) -> ForwardReason:
        """Why the store alone would not do."""
        if held is None:
            return self.store.kind_of_miss(name)
        is_fresh = freshness.is_fresh(held.head, _PLAIN_REQUEST, self._clock())
        if not is_fresh or held.confirmed < self._lease.confirmed_since:
            return ForwardReason.STALE
        return ForwardReason.PARTIAL if could_use else ForwardReason.REQUEST

    def _note(
        self, request: ItemRequest, name: ItemName, held: Item | None, is_uncacheable: bool
    ) -> None:
        """Before any fetch, so that the request counts when the item asks for room."""
        if request.motive is Motive.DEMAND:
            if held is not None:
                self.store.writer.note_hit(held, request.for_sibling)
            elif request.use_origin and not is_uncacheable:
                self.store.writer.note_miss(name, request.home_slice, request.for_sibling)
        elif request.motive is Motive.PREFETCH and held is not None:
            self.store.eviction.protect(held.id)

    def _of_use(self, request: ItemRequest, name: ItemName, held: Item | None) -> Item | None:
        """The copy to serve or to revalidate."""
        if request.version is None:
            return None if held is None or self._has_gaps_for_good(held) else held
        # Another copy with no strong validator may be the same file; a 304 would call it a change.
        if held is not None and (held.head.strong or held.head.version == request.version):
            return held
        return self.store.transient.get(name, request.version)

    def _at_once(
        self, request: ItemRequest, name: ItemName, held: Item | None
    ) -> LookupResult | None:
        return (
            self._from_store(request, held)
            or self._from_transfers(request)
            or self._stale_while_revalidating(request, name, held)
        )

    def _borrowed(self, request: ItemRequest, name: ItemName) -> LookupResult | None:
        item = self.store.hot_copies.count_and_get(name)
        if (
            item is None
            or self._lease.confirmed_since != NEVER
            or not self._suits(request, item.head)
        ):
            return None
        return _found(item, Outcome.SIBLING)

    def _has_gaps_for_good(self, held: Item) -> bool:
        """With no strong validator, a missing slice cannot be fetched by itself."""
        head = held.head
        if head.strong or self.store.slices_held(held.name) >= head.slice_count:
            return False
        return all(each.superseded for each in self._fetches_of(held.name.resource, head.version))

    def _fetches_of(self, resource: bytes, version: int) -> list[Fetch]:
        fetches = self.fetches.of(resource)
        return [each for each in fetches if each.response and each.response.head.version == version]

    def _suits(self, request: ItemRequest, head: Head) -> bool:
        if request.version is not None:
            return head.version == request.version
        return freshness.is_fresh(head, request.fields, self._clock())

    def _can_follow(self, request: ItemRequest, other: Fetch) -> bool:
        if other.response is None or other.request.slice_index != request.slice_index:
            return False
        head = other.response.head
        if not (head.storable and freshness.is_variant_for(head, request.fields)):
            return False
        if request.version is not None:
            # Another version than both asked for tells the reader that the object has changed.
            return request.version in (head.version, other.request.version)
        # A slow origin can use up a short lifetime, yet nothing newer is to be had.
        return head.lifetime > 0 and freshness.is_open_to(head, request.fields)

    def _from_store(self, request: ItemRequest, held: Item | None) -> LookupResult | None:
        if held is None:
            return None
        if self._suits(request, held.head):
            return _found(held, Outcome.HIT)
        if request.version is None and freshness.may_serve_stale(
            held.head, request.fields, self._clock()
        ):
            return _found(held, Outcome.STALE)
        return None

    def _joinable(self, request: ItemRequest) -> list[Fetch]:
        # A sibling's request never waits on a sibling, so no wait can run in a circle.
        floor = self._lease.confirmed_since if request.version is None else NEVER
        fetches = self.fetches.of(request.to.resource)
        return fetches and [
            each
            for each in fetches
            if each.began >= floor and (request.use_siblings or not each.via_sibling)
        ]

    def _from_transfers(self, request: ItemRequest) -> LookupResult | None:
        for fetch in self._joinable(request):
            head = fetch.response and fetch.response.head
            if not (head and head.storable and self._suits(request, head)):
                continue
            is_current = request.version is not None or not fetch.superseded
            if is_current and freshness.is_variant_for(head, request.fields):  # noqa: SIM102
                if found := fetch.claim(request.slice_index):
                    return found
        return None

    def _awaitable(self, request: ItemRequest, name: ItemName) -> Fetch | None:
        for fetch in self._joinable(request):
            # Where ranges are in doubt, a request for one slice may bring all the others.
            brings_all = not (request.ranged or fetch.via_sibling) and request.version is not None
            brings_it = brings_all or fetch.request.slice_index == name.slice_index
            is_open = fetch.awaitable and not fetch.answered.is_set
            if brings_it and is_open and fetch.variant == name.variant:
                return fetch
        return None

    def _stale_while_revalidating(
        self, request: ItemRequest, name: ItemName, held: Item | None
    ) -> LookupResult | None:
        if held is None or request.version is not None or not request.use_origin:
            return None
        if not freshness.may_serve_while_revalidating(held.head, request.fields, self._clock()):
            return None
        if not (self._awaitable(request, name) or self.fetches.full):
            self._start_origin_transfer(request, name, held, awaitable=True)
        return _found(held, Outcome.STALE)

    def _stale_on_error(
        self, request: ItemRequest, held: Item | None, status: int | None
    ) -> LookupResult | None:
        """`status` is that of the origin's answer, if it gave one."""
        if held is None or request.version is not None:
            return None
        now, answered = self._clock(), status is not None
        if not freshness.may_serve_on_error(held.head, request.fields, now, answered=answered):
            return None
        if request.forwarding is not None:
            request.forwarding.origin_status = status
        return _found(held, Outcome.STALE)

    def _after_failure_of(
        self, other: Fetch, request: ItemRequest, held: Item | None
    ) -> LookupResult | None:
        """Waiters share an origin's failure, rather than each trying it in turn."""
        if other.error is not None:
            return self._without_origin(request, held, other.error)
        if other.relayed_status in freshness.ERROR_STATUSES:
            return self._stale_on_error(request, held, other.relayed_status)
        return None

    def _without_origin(
        self, request: ItemRequest, held: Item | None, error: Exception
    ) -> LookupResult:
        if found := self._stale_on_error(request, held, None):
            return found
        if held is not None and request.version is None and self._suits(request, held.head):
            return _found(held, Outcome.STALE)  # It is fresh, and was only in doubt.
        if held is not None and held.head.never_stale:
            raise CannotValidate from error
        raise error

    async def _from_siblings(
        self, request: ItemRequest, name: ItemName, held: Item | None
    ) -> LookupResult | UpstreamResponse | None:
        # With a validator in hand, the origin need only say that nothing has changed. A sibling
        # can do better only if it has a copy too, and that copy is ever fresh.
        validates = held is not None and request.use_origin and bool(conditions_for(held.head))
        if (
            held is not None
            and validates
            and (request.version is not None or not held.head.lifetime)
        ):
            return None
        candidates = self._siblings.candidates(request, name, refresh_only=validates)
        if not candidates:
            return None
        awaitable = not viewer_conditions(request)
        fetch = Fetch(request, name.variant, via_sibling=True, awaitable=awaitable)
        self.fetches.start(fetch, lambda: self._siblings.open(request, candidates))
        try:
            return self._settle(await fetch.lead(), request, held)
        except (Unavailable, UpstreamError):
            return None

    async def _from_origin(
        self, request: ItemRequest, name: ItemName, held: Item | None, alone: bool
    ) -> LookupResult | UpstreamResponse:
        if not request.use_origin:
            raise Unavailable
        awaitable = not alone and (held is not None or not viewer_conditions(request))
        try:
            opened = await self._start_origin_transfer(request, name, held, awaitable).lead()
        except UpstreamError as error:
            return self._without_origin(request, held, error)
        return self._settle(opened, request, held)

    async def _probably_relayed(
        self, request: ItemRequest, name: ItemName
    ) -> LookupResult | UpstreamResponse:
        fetch = Fetch(request, name.variant, via_sibling=False, awaitable=False)
        opened = await self.fetches.lead_alone(fetch, lambda: self._origin.open(request, None))
        return self._settle(opened, request, None)

    def _settle(
        self, opened: LookupResult | UpstreamResponse, request: ItemRequest, held: Item | None
    ) -> LookupResult | UpstreamResponse:
        if isinstance(opened, LookupResult):
            self._uncacheable.discard(_memo(request, False))
            self._uncacheable.discard(_memo(request, True))
        elif opened.status in freshness.ERROR_STATUSES:
            if found := self._stale_on_error(request, held, opened.status):
                opened.body.close()
                return found
        # Errors are not remembered: the live segment that is missing now draws a crowd soon.
        elif opened.status < 400 and opened.status != 304:
            self._uncacheable.add(_memo(request, opened.status == 206))
        return opened

    def _start_origin_transfer(
        self, request: ItemRequest, name: ItemName, held: Item | None, awaitable: bool
    ) -> Fetch:
        if held is not None and held.head.sliceable and not held.head.is_last_slice(0):
            request = replace(request, ranged=True)
        fetch = Fetch(request, name.variant, via_sibling=False, awaitable=awaitable)
        self.fetches.start(fetch, lambda: self._origin.open(request, held))
        return fetch


def _memo(request: ItemRequest, partial: bool) -> tuple[bytes, bool, bool]:
    """A part may be uncacheable where the whole is not, and so may a response to credentials."""
    return request.to.resource, request.fields.authorized, partial


def _found(item: Item, outcome: Outcome) -> LookupResult:
    return LookupResult(item.head, item.name.slice_index, item.body, outcome)
