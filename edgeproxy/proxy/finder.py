"""Finds an item: in the store, in a transfer under way, at a sibling, or at the origin."""

from collections.abc import Callable
from dataclasses import replace

from edgeproxy.observe.outcome import Outcome
from edgeproxy.proxy.from_origin import OriginFetcher, viewer_conditions
from edgeproxy.proxy.from_siblings import SiblingFetcher
from edgeproxy.proxy.recent import RecentSet
from edgeproxy.proxy.transfer import Transfer
from edgeproxy.proxy.transfers import Transfers
from edgeproxy.proxy.want import Found, Relay, Unavailable, Want
from edgeproxy.rules import freshness
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import ItemName, variant_of
from edgeproxy.rules.validation import conditions_for
from edgeproxy.store.item import Item
from edgeproxy.store.store import Store
from edgeproxy.upstream.connection import UpstreamError

UNCACHEABLE_SECONDS = 30
CHANGED_SECONDS = 60
MAX_WAITS = 3
"""How many other requests' transfers a request waits for before it starts its own."""


class Finder:
    def __init__(
        self,
        store: Store,
        transfers: Transfers,
        origin: OriginFetcher,
        siblings: SiblingFetcher,
        clock: Callable[[], float],
    ) -> None:
        self.store = store
        self.transfers = transfers
        self._origin = origin
        self._siblings = siblings
        self._clock = clock
        self._uncacheable = RecentSet(UNCACHEABLE_SECONDS, clock)
        self._changed = RecentSet(CHANGED_SECONDS, clock)

    def is_uncacheable(self, want: Want) -> bool:
        """Whether the resource lately proved so, for requests with credentials or without."""
        return (want.resource, want.fields.authorized) in self._uncacheable

    def invalidate(self, resource: bytes) -> None:
        self.store.drop(resource)
        self.transfers.outdate(resource)
        self._changed.add(resource)

    def forget_version(self, name: ItemName, version: int) -> None:
        """The origin has moved on from this version, and siblings may not know it yet."""
        self.store.drop_object(name, version)
        for transfer in self.transfers.of(name.resource):
            if transfer.source is not None and transfer.source.head.version == version:
                transfer.superseded = True
        self._changed.add(name.resource)

    async def obtain(self, want: Want) -> Found | Relay:
        """Raises UpstreamError, or Unavailable if the Want rules the origin out."""
        resource = want.resource
        is_first = want.version is None
        # Waiting for another request's response is in vain if it cannot be shared.
        alone = is_first and (self.is_uncacheable(want) or want.fields.max_age == 0)
        ask_siblings = want.use_siblings and not (is_first and resource in self._changed)
        waits = 0
        while True:
            variant = variant_of(await self.store.vary_of(resource), want.fields)
            name = ItemName(resource, variant, want.slice_index)
            held = await self.store.get(name)
            if found := self._from_store(want, held) or self._from_transfers(want):
                return found
            if found := self._stale_while_revalidating(want, name, held):
                return found

            other = None if alone else self._awaitable(want, name)
            if other is not None and waits < MAX_WAITS:
                waits += 1
                await other.answered.wait()
                if other.source is not None and self._suits_waiter(want, other.source.head):
                    return other.follow()
                if other.error is not None and other.via_sibling:
                    ask_siblings &= not other.want.use_origin
                elif found := self._after_failure_of(other, want, held):
                    return found
                elif other.source is None or other.source.head.lifetime == 0:
                    alone = True
                continue

            # With a validator in hand, the origin need only say that nothing has changed.
            validates = held is not None and want.use_origin and conditions_for(held.head)
            if ask_siblings and not (alone or validates):
                ask_siblings = False
                if opened := await self._from_siblings(want, name, held):
                    return opened
                continue
            if not want.use_origin:
                raise Unavailable
            return await self._from_origin(want, name, held, alone)

    def _suits(self, want: Want, head: Head) -> bool:
        if want.version is not None:
            return head.version == want.version
        return freshness.is_fresh(head, want.fields, self._clock())

    def _suits_waiter(self, want: Want, head: Head) -> bool:
        if not (head.storable and freshness.is_variant_for(head, want.fields)):
            return False
        if want.version is not None:
            return True  # Even another version, which tells the reader that the object changed.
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
        transfers = self.transfers.of(want.resource)
        return [each for each in transfers if want.use_siblings or not each.via_sibling]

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
            same_item = (transfer.variant, transfer.want.slice_index) == name[1:]
            if same_item and transfer.awaitable and not transfer.answered.is_set():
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

    def _stale_on_error(self, want: Want, held: Item | None) -> Found | None:
        if held is None or want.version is not None:
            return None
        allowed = freshness.may_serve_on_error(held.head, want.fields, self._clock())
        return _found(held, Outcome.STALE) if allowed else None

    def _after_failure_of(self, other: Transfer, want: Want, held: Item | None) -> Found | None:
        """Waiters share an origin's failure, rather than each trying it in turn."""
        if other.error is None and other.relayed_status not in freshness.ERROR_STATUSES:
            return None
        found = self._stale_on_error(want, held)
        if found is None and other.error is not None:
            raise other.error
        return found

    async def _from_siblings(
        self, want: Want, name: ItemName, held: Item | None
    ) -> Found | Relay | None:
        candidates = self._siblings.candidates(want, name)
        if not candidates:
            return None
        awaitable = not viewer_conditions(want, None)
        transfer = Transfer(want, name.variant, via_sibling=True, awaitable=awaitable)
        self.transfers.start(transfer, lambda: self._siblings.open(want, candidates))
        try:
            return self._settle(await transfer.lead(), want, held)
        except (Unavailable, UpstreamError):
            return None

    async def _from_origin(
        self, want: Want, name: ItemName, held: Item | None, alone: bool
    ) -> Found | Relay:
        awaitable = not (alone or viewer_conditions(want, held))
        try:
            opened = await self._start_origin_transfer(want, name, held, awaitable).lead()
        except UpstreamError:
            if found := self._stale_on_error(want, held):
                return found
            raise
        return self._settle(opened, want, held)

    def _settle(self, opened: Found | Relay, want: Want, held: Item | None) -> Found | Relay:
        memo = (want.resource, want.fields.authorized)
        if isinstance(opened, Found):
            self._uncacheable.discard(memo)
        elif opened.status in freshness.ERROR_STATUSES:
            if found := self._stale_on_error(want, held):
                opened.body.close()
                return found
        # Errors are not remembered: the live segment that is missing now draws a crowd soon.
        elif opened.status < 400 and opened.status != 304:
            self._uncacheable.add(memo)
        return opened

    def _start_origin_transfer(
        self, want: Want, name: ItemName, held: Item | None, awaitable: bool
    ) -> Transfer:
        if held is not None and held.head.sliceable and not held.head.is_last_slice(0):
            want = replace(want, ranged=True)
        transfer = Transfer(want, name.variant, via_sibling=False, awaitable=awaitable)
        self.transfers.start(transfer, lambda: self._origin.open(want, held))
        return transfer


def _found(item: Item, outcome: Outcome) -> Found:
    return Found(item.head, item.name.slice_index, item.body, outcome)
