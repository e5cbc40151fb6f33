"""Finds an item: in the store, in a transfer under way, at a sibling, or at the origin."""

from collections.abc import Callable, Iterable

from msgspec.structs import replace

from edgeproxy.fetch.expiring_set import RecentSet
from edgeproxy.fetch.fetch import Transfer
from edgeproxy.fetch.from_origin import OriginFetcher, viewer_conditions
from edgeproxy.fetch.from_siblings import SiblingFetcher
from edgeproxy.fetch.in_flight import Transfers
from edgeproxy.fetch.item_request import CannotValidate, Found, Unavailable, Want
from edgeproxy.group.contact import NEVER
from edgeproxy.group.lease import Trust
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.proxy.pinned import PinnedSlices
from edgeproxy.routing.route import Destination
from edgeproxy.rules import freshness
from edgeproxy.rules.forwarding import ForwardReason
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import ItemName, variant_of
from edgeproxy.rules.request import RequestFields
from edgeproxy.rules.validation import conditions_for
from edgeproxy.store.item import Item
from edgeproxy.store.store import Store
from edgeproxy.upstream.connection import UpstreamError
from edgeproxy.upstream.response import Relay

UNCACHEABLE_SECONDS = 30
CHANGED_SECONDS = 60
MAX_WAITS = 3
"""How many other requests' transfers a request waits for before it starts its own."""

_PLAIN_REQUEST = RequestFields([])


class Finder:
    def __init__(
        self,
        store: Store,
        transfers: Transfers,
        origin: OriginFetcher,
        siblings: SiblingFetcher,
        trust: Trust,
        clock: Callable[[], float],
    ) -> None:
        self.store = store
        self.transfers = transfers
        self.pinned = PinnedSlices(store.memory.limit)
        self._trust = trust
        self._origin = origin
        self._siblings = siblings
        self._clock = clock
        self._uncacheable = RecentSet(UNCACHEABLE_SECONDS, clock)
        self._changed = RecentSet(CHANGED_SECONDS, clock)

    def is_uncacheable(self, want: Want) -> bool:
        """Whether the resource lately proved so for requests of this kind."""
        memos = self._uncacheable
        return _memo(want, False) in memos or (want.ranged and _memo(want, True) in memos)

    def invalidate(self, resources: Iterable[bytes]) -> bool:
        """Whether anything was held."""
        held = len(self.store)
        for resource in resources:
            self.store.drop(resource)
            self.transfers.outdate(resource)
            self._changed.add(resource)
        return len(self.store) < held

    def drop_version(self, name: ItemName, version: int) -> None:
        self.store.drop_object(name, version)
        for transfer in self._transfers_of(name.resource, version):
            transfer.superseded = True

    def note_change(self, name: ItemName, old_version: int) -> None:
        """The origin has moved on from this version, and siblings may not know it yet."""
        self.drop_version(name, old_version)
        self._changed.add(name.resource)

    async def name_of(self, want: Want) -> ItemName:
        vary = await self.store.vary_of(want.to.resource)
        return ItemName(want.to.resource, variant_of(vary, want.fields), want.slice_index)

    async def why_passed(self, to: Destination, request: RequestFields) -> ForwardReason:
        """For a GET or HEAD that may not be answered from the store, whatever that holds."""
        name = await self.name_of(Want(to, request))
        return self._why_not(name, await self.store.get(name), could_use=False)

    async def obtain(self, want: Want) -> Found | Relay:
        """Raises UpstreamError, or Unavailable if the Want rules the origin out."""
        await self._trust.renewal()
        route = want.to.route
        is_first = want.version is None
        # Waiting for another request's response is in vain if it cannot be shared.
        is_uncacheable = self.is_uncacheable(want)
        alone = is_first and (is_uncacheable or want.fields.max_age == 0)
        ask_siblings = (
            want.use_siblings
            and self._siblings.any_to_ask
            and not (is_first and want.resource in self._changed)
            and (not want.ranged or want.slice_index < route.kept_slices)
        )
        waits, is_noted = 0, want.is_noted
        while True:
            name = await self.name_of(want)
            held = await self.store.get(name)
            if want.forwarding is not None and want.forwarding.reason is None:
                could_use = held is not None and self._suits(want, held.head)
                want.forwarding.reason = self._why_not(name, held, could_use=could_use)
            if not route.belongs_to(self.store.origin):
                return await self._from_origin(want, name, None, alone=True)
            if held is None and is_first and is_uncacheable and want.use_origin:
                return await self._probably_relayed(want, name)
            if not is_noted:
                is_noted = True
                self._note(want, name, held, is_uncacheable)
            held = self._of_use(want, name, held)
            # The first slice vouches for the later ones.
            in_doubt = is_first and held is not None and held.confirmed < self._trust.floor
            if found := self._at_once(want, name, None if in_doubt else held):
                return found
            if held is None and ask_siblings and (found := self._borrowed(want, name)):
                return found

            other = None if alone or waits == MAX_WAITS else self._awaitable(want, name)
            if other is not None:
                waits += 1
                await other.answered.wait()
                if self._can_follow(want, other):
                    return other.follow()
                if other.error is not None and other.via_sibling:
                    ask_siblings &= not other.want.use_origin
                elif found := self._after_failure_of(other, want, held):
                    return found
                elif other.source is None or other.source.head.lifetime == 0:
                    alone = is_first
            elif ask_siblings and not (alone or in_doubt):
                ask_siblings = False
                if opened := await self._from_siblings(want, name, held):
                    return opened
            else:
                return await self._from_origin(want, name, held, alone)

    def _why_not(self, name: ItemName, held: Item | None, *, could_use: bool) -> ForwardReason:
        """Why the store alone would not do."""
        if held is None:
            return self.store.kind_of_miss(name)
        is_fresh = freshness.is_fresh(held.head, _PLAIN_REQUEST, self._clock())
        if not is_fresh or held.confirmed < self._trust.floor:
            return ForwardReason.STALE
        return ForwardReason.PARTIAL if could_use else ForwardReason.REQUEST

    def _note(self, want: Want, name: ItemName, held: Item | None, is_uncacheable: bool) -> None:
        """Before any fetch, so that the request counts when the item asks for room."""
        if want.motive is Motive.DEMAND:
            if held is not None:
                self.store.note_hit(held, want.for_sibling)
            elif want.use_origin and not is_uncacheable:
                self.store.note_miss(name, want.home_slice, want.for_sibling)
        elif want.motive is Motive.PREFETCH and held is not None:
            self.store.retention.shield(held.id)

    def _of_use(self, want: Want, name: ItemName, held: Item | None) -> Item | None:
        """The copy to serve or to revalidate."""
        if want.version is None:
            return None if held is None or self._has_gaps_for_good(held) else held
        # Another copy with no strong validator may be the same file; a 304 would call it a change.
        if held is not None and (held.head.strong or held.head.version == want.version):
            return held
        return self.store.passing(name, want.version)

    def _at_once(self, want: Want, name: ItemName, held: Item | None) -> Found | None:
        return (
            self._from_store(want, held)
            or self._from_transfers(want)
            or self._stale_while_revalidating(want, name, held)
        )

    def _borrowed(self, want: Want, name: ItemName) -> Found | None:
        item = self.store.borrowed(name)
        if item is None or self._trust.floor != NEVER or not self._suits(want, item.head):
            return None
        return _found(item, Outcome.SIBLING)

    def _has_gaps_for_good(self, held: Item) -> bool:
        """With no strong validator, a missing slice cannot be fetched by itself."""
        head = held.head
        if head.strong or self.store.slices_held(held.name) >= head.slice_count:
            return False
        return all(each.superseded for each in self._transfers_of(held.name.resource, head.version))

    def _transfers_of(self, resource: bytes, version: int) -> list[Transfer]:
        transfers = self.transfers.of(resource)
        return [each for each in transfers if each.source and each.source.head.version == version]

    def _suits(self, want: Want, head: Head) -> bool:
        if want.version is not None:
            return head.version == want.version
        return freshness.is_fresh(head, want.fields, self._clock())

    def _can_follow(self, want: Want, other: Transfer) -> bool:
        if other.source is None or other.want.slice_index != want.slice_index:
            return False
        head = other.source.head
        if not (head.storable and freshness.is_variant_for(head, want.fields)):
            return False
        if want.version is not None:
            # Another version than both asked for tells the reader that the object has changed.
            return want.version in (head.version, other.want.version)
        # A slow origin can use up a short lifetime, yet nothing newer is to be had.
        return head.lifetime > 0 and freshness.is_open_to(head, want.fields)

    def _from_store(self, want: Want, held: Item | None) -> Found | None:
        if held is None:
            return None
        if self._suits(want, held.head):
            return _found(held, Outcome.HIT)
        if want.version is None and freshness.may_serve_stale(
            held.head, want.fields, self._clock()
        ):
            return _found(held, Outcome.STALE)
        return None

    def _joinable(self, want: Want) -> list[Transfer]:
        # A sibling's request never waits on a sibling, so no wait can run in a circle.
        floor = self._trust.floor if want.version is None else NEVER
        transfers = self.transfers.of(want.to.resource)
        return transfers and [
            each
            for each in transfers
            if each.began >= floor and (want.use_siblings or not each.via_sibling)
        ]

    def _from_transfers(self, want: Want) -> Found | None:
        for transfer in self._joinable(want):
            head = transfer.source and transfer.source.head
            if not (head and head.storable and self._suits(want, head)):
                continue
            is_current = want.version is not None or not transfer.superseded
            if is_current and freshness.is_variant_for(head, want.fields):  # noqa: SIM102
                if found := transfer.claim(want.slice_index):
                    return found
        return None

    def _awaitable(self, want: Want, name: ItemName) -> Transfer | None:
        for transfer in self._joinable(want):
            # Where ranges are in doubt, a request for one slice may bring all the others.
            brings_all = not (want.ranged or transfer.via_sibling) and want.version is not None
            brings_it = brings_all or transfer.want.slice_index == name.slice_index
            is_open = transfer.awaitable and not transfer.answered.is_set
            if brings_it and is_open and transfer.variant == name.variant:
                return transfer
        return None

    def _stale_while_revalidating(
        self, want: Want, name: ItemName, held: Item | None
    ) -> Found | None:
        if held is None or want.version is not None or not want.use_origin:
            return None
        if not freshness.may_serve_while_revalidating(held.head, want.fields, self._clock()):
            return None
        if not (self._awaitable(want, name) or self.transfers.full):
            self._start_origin_transfer(want, name, held, awaitable=True)
        return _found(held, Outcome.STALE)

    def _stale_on_error(self, want: Want, held: Item | None, status: int | None) -> Found | None:
        """`status` is that of the origin's answer, if it gave one."""
        if held is None or want.version is not None:
            return None
        now, answered = self._clock(), status is not None
        if not freshness.may_serve_on_error(held.head, want.fields, now, answered=answered):
            return None
        if want.forwarding is not None:
            want.forwarding.origin_status = status
        return _found(held, Outcome.STALE)

    def _after_failure_of(self, other: Transfer, want: Want, held: Item | None) -> Found | None:
        """Waiters share an origin's failure, rather than each trying it in turn."""
        if other.error is not None:
            return self._without_origin(want, held, other.error)
        if other.relayed_status in freshness.ERROR_STATUSES:
            return self._stale_on_error(want, held, other.relayed_status)
        return None

    def _without_origin(self, want: Want, held: Item | None, error: Exception) -> Found:
        if found := self._stale_on_error(want, held, None):
            return found
        if held is not None and want.version is None and self._suits(want, held.head):
            return _found(held, Outcome.STALE)  # It is fresh, and was only in doubt.
        if held is not None and held.head.never_stale:
            raise CannotValidate from error
        raise error

    async def _from_siblings(
        self, want: Want, name: ItemName, held: Item | None
    ) -> Found | Relay | None:
        # With a validator in hand, the origin need only say that nothing has changed. A sibling
        # can do better only if it has a copy too, and that copy is ever fresh.
        validates = held is not None and want.use_origin and bool(conditions_for(held.head))
        if held is not None and validates and (want.version is not None or not held.head.lifetime):
            return None
        candidates = self._siblings.candidates(want, name, refresh_only=validates)
        if not candidates:
            return None
        awaitable = not viewer_conditions(want)
        transfer = Transfer(want, name.variant, via_sibling=True, awaitable=awaitable)
        self.transfers.start(transfer, lambda: self._siblings.open(want, candidates))
        try:
            return self._settle(await transfer.lead(), want, held)
        except (Unavailable, UpstreamError):
            return None

    async def _from_origin(
        self, want: Want, name: ItemName, held: Item | None, alone: bool
    ) -> Found | Relay:
        if not want.use_origin:
            raise Unavailable
        awaitable = not alone and (held is not None or not viewer_conditions(want))
        try:
            opened = await self._start_origin_transfer(want, name, held, awaitable).lead()
        except UpstreamError as error:
            return self._without_origin(want, held, error)
        return self._settle(opened, want, held)

    async def _probably_relayed(self, want: Want, name: ItemName) -> Found | Relay:
        transfer = Transfer(want, name.variant, via_sibling=False, awaitable=False)
        opened = await self.transfers.lead_alone(transfer, lambda: self._origin.open(want, None))
        return self._settle(opened, want, None)

    def _settle(self, opened: Found | Relay, want: Want, held: Item | None) -> Found | Relay:
        if isinstance(opened, Found):
            self._uncacheable.discard(_memo(want, False))
            self._uncacheable.discard(_memo(want, True))
        elif opened.status in freshness.ERROR_STATUSES:
            if found := self._stale_on_error(want, held, opened.status):
                opened.body.close()
                return found
        # Errors are not remembered: the live segment that is missing now draws a crowd soon.
        elif opened.status < 400 and opened.status != 304:
            self._uncacheable.add(_memo(want, opened.status == 206))
        return opened

    def _start_origin_transfer(
        self, want: Want, name: ItemName, held: Item | None, awaitable: bool
    ) -> Transfer:
        if held is not None and held.head.sliceable and not held.head.is_last_slice(0):
            want = replace(want, ranged=True)
        transfer = Transfer(want, name.variant, via_sibling=False, awaitable=awaitable)
        self.transfers.start(transfer, lambda: self._origin.open(want, held))
        return transfer


def _memo(want: Want, partial: bool) -> tuple[bytes, bool, bool]:
    """A part may be uncacheable where the whole is not, and so may a response to credentials."""
    return want.to.resource, want.fields.authorized, partial


def _found(item: Item, outcome: Outcome) -> Found:
    return Found(item.head, item.name.slice_index, item.body, outcome)
