"""Gets an item for a request: sees what the cell has, and carries out each `next_step`."""

from collections.abc import Awaitable
from time import perf_counter
from typing import TypeVar

from msgspec.structs import replace

from edgeproxy.fetch.collapsing import arriving_copy, can_follow, shareable
from edgeproxy.fetch.fetch import Fetch
from edgeproxy.fetch.from_origin import viewer_conditions
from edgeproxy.fetch.from_siblings import Candidate
from edgeproxy.fetch.item_request import Answer, ItemRequest, LookupResult
from edgeproxy.fetch.link import OriginLink
from edgeproxy.fetch.unavailable import Unavailable
from edgeproxy.group.contact import NEVER
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.homes import STRIPE_SLICES
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.proxy.cache import Cache
from edgeproxy.proxy.stand_in import StandIn
from edgeproxy.proxy.steps import LookupState, Step, can_revalidate, goes_alone, next_step
from edgeproxy.rules.keys import ItemName
from edgeproxy.store.item import Item
from edgeproxy.upstream.errors import UpstreamError

MAX_PROBES = 2
"""How many requests at once find out whether an origin is back, while copies stand in for it."""

Result = TypeVar("Result")


class CannotValidate(UpstreamError):
    """No origin answers, and the copy that is held must not be used without asking one."""


class Lookup:
    """One request's search for one item. Viewers, siblings, plans and prefetches all use it."""

    _name: ItemName
    _made_stand_in: StandIn | None

    def __init__(self, cache: Cache, request: ItemRequest) -> None:
        self._cache, self._request = cache, request
        self._is_counted, self._arrived = request.is_counted, perf_counter()
        self._copy: Item | None = None
        self._fetch: Fetch | None = None
        """The fetch to join or, failing that, to wait for."""

    @property
    def _link(self) -> OriginLink:
        return self._cache.backhaul.link_of(self._request.to.route)

    @property
    def _stand_in(self) -> StandIn | None:
        """Only for a request that begins a response. A hit has no need to make one."""
        own = None if self._state.has_hot_copy else self._copy
        if self._made_stand_in is None and own and self._request.version is None:
            self._made_stand_in = StandIn(self._cache, self._request, own, self._link)
        return self._made_stand_in

    async def run(self) -> Answer:
        """The item or a response to pass on. Raises UpstreamError or Unavailable."""
        cache, request, store = self._cache, self._request, self._cache.store
        asked = request.to.resource, request.fields, request.slice_index, request.version
        await cache.group.lease.renewal()
        self._state = LookupState(cache.is_uncacheable(request), self._may_ask_siblings())
        while True:
            name = await store.variants.name_of(*asked)
            self._observe(name, await store.reader.get(name), now := cache.clock())
            if answer := await self._take(next_step(request, self._state, now)):
                return self._noted(answer)

    async def go_on_with(self, fetch: Fetch) -> Answer:
        """Takes the place of `run`, for an item whose fetch has had a head start."""
        self._name = ItemName(self._request.resource, fetch.variant)
        self._state, self._made_stand_in = LookupState(), None
        self._cache.fetches.start(fetch, self._cache.origin.opening(fetch, None))
        return self._noted(await self._lead(fetch))

    def _noted(self, answer: Answer) -> Answer:
        if (segment := self._request.segment) and isinstance(answer, LookupResult):
            self._cache.tracker.note_answer(segment, self._request.resource, answer.head)
        return answer

    async def _take(self, step: Step) -> Answer | None:
        """Carries out one step. None if another must follow."""
        copy, fetch = self._copy, self._fetch
        match step:
            case Step.SERVE if copy:
                return _result(copy, Outcome.HIT)
            case Step.PASS:
                fetch = self._cache.fetches.add(self._request, self._name.variant, self._link)
                opening = self._cache.origin.opening(fetch, None)
                try:
                    answer = self._cache.fetches.lead_alone(fetch, opening)
                    return self._settle(await self._unless_away(answer))
                except UpstreamError as error:
                    return await self._without_origin(error)
            case Step.ASK_ORIGIN | Step.REVALIDATE:
                return await self._ask_origin()
            case Step.ASK_SIBLING:
                return await self._ask_siblings()
            case Step.JOIN_FETCH if fetch:
                return fetch.join(self._request)
            case Step.WAIT_FOR_FETCH if fetch:
                return await self._wait_for(fetch)
            case Step.SERVE_HOT_COPY if copy:
                return _result(copy, Outcome.SIBLING)
            case Step.SERVE_STALE if copy:
                return _result(copy, Outcome.STALE)
            case Step.SERVE_AND_REVALIDATE if copy:
                if not (fetch or self._cache.fetches.full):
                    self._revalidate_in_background()
                return _result(copy, Outcome.STALE)
        raise Unavailable

    def _may_ask_siblings(self) -> bool:
        cache, request = self._cache, self._request
        if not (request.use_siblings and cache.group.askable):
            return False
        is_kept = not request.ranged or request.slice_index < request.to.route.kept_slices
        return is_kept and (
            request.version is not None or request.resource not in cache.changes.recent
        )

    def _observe(self, name: ItemName, stored: Item | None, now: float) -> None:
        """Brings the state up to date with the store and the fetches under way."""
        cache, request, state = self._cache, self._request, self._state
        if request.forwarding is not None and request.forwarding.reason is None:
            could_use = stored is not None and request.accepts(stored.head, now)
            request.forwarding.reason = cache.forward_reason(name, stored, could_use)
        self._name, self._copy, self._fetch, self._made_stand_in = name, None, None, None
        if not request.to.route.belongs_to(cache.store.origin):
            self._state = LookupState()  # Since a reload, all that is here is another origin's.
            return
        ahead = None if stored else cache.store.read_ahead.get(name)
        if not self._is_counted:
            self._count(stored)
        if ahead is not None and request.motive is not Motive.READ_AHEAD:
            cache.store.writer.admit_read_ahead(ahead, prefetched=request.motive is Motive.PREFETCH)
        stored = stored or ahead
        since, copy = cache.group.lease.confirmed_since, self._usable(stored)
        arriving = unanswered = hot = None
        if fetches := cache.fetches.of(name.resource):
            arriving, unanswered = shareable(fetches, request, name.variant, since, now)
        if state.siblings_may_have_it and not (copy or arriving):
            hot = cache.store.hot_copies.count_and_get(name)
        state.has_hot_copy = hot is not None and since == NEVER and request.accepts(hot.head, now)
        state.copy = None if copy is None else copy.head
        state.is_unconfirmed = copy is not None and copy.confirmed < since
        state.is_arriving, state.is_requested = arriving is not None, unanswered is not None
        self._copy, self._fetch = hot if state.has_hot_copy else copy, arriving or unanswered

    def _count(self, stored: Item | None) -> None:
        """Tells the policy of the request. That comes before the item asks for room."""
        store, request, self._is_counted = self._cache.store, self._request, True
        if request.motive is Motive.DEMAND:
            if request.segment and (stored or request.use_origin):
                store.eviction.identify(store.id_of(self._name), request.segment)
            if stored is not None:
                store.writer.note_hit(stored, request.for_sibling)
            elif request.use_origin and not self._state.is_uncacheable:
                store.writer.note_miss(self._name, request.home_slice, request.for_sibling)
        elif request.motive is Motive.PREFETCH and stored is not None:
            store.eviction.protect(stored.id)

    def _usable(self, stored: Item | None) -> Item | None:
        """The copy to serve or to revalidate."""
        store, version = self._cache.store, self._request.version
        if version is not None:
            # A copy with no strong validator may be the same file; a 304 would call it a change.
            is_usable = stored and (stored.head.strong or stored.head.version == version)
            return stored if is_usable else store.transient.get(self._name, version)
        head = stored and stored.head
        if not head or head.strong or store.slices_held(self._name) >= head.slice_count:
            return stored
        # With no strong validator, a missing slice cannot be fetched by itself.
        filling = self._cache.fetches.of_version(self._name.resource, head.version)
        return None if all(each.superseded for each in filling) else stored

    async def _wait_for(self, fetch: Fetch) -> Answer | None:
        self._state.waits += 1
        try:
            if not fetch.via_sibling and (stale := await self._stand_in_if_due()):
                return stale
            answered = fetch.answered.wait(self._request)
            await (answered if fetch.via_sibling else self._unless_away(answered))
        except UpstreamError as error:
            return await self._without_origin(error)
        if can_follow(fetch, self._request, self._arrived):
            return fetch.follow(self._request)
        if fetch.error is not None and fetch.via_sibling:
            self._state.siblings_may_have_it &= not fetch.request.use_origin
            return None
        # Waiters share an origin's failure, rather than each trying it in turn.
        if isinstance(fetch.error, UpstreamError):
            return await self._without_origin(fetch.error)
        if fetch.error is not None:
            return None
        self._state.waited_in_vain |= fetch.response is None or not fetch.response.head.lifetime
        return self._stale_on_error(fetch.passed.status) if fetch.passed else None

    async def _ask_siblings(self) -> Answer | None:
        cache, request, copy = self._cache, self._request, self._copy
        self._state.siblings_may_have_it = False
        refresh_only = copy is not None and can_revalidate(request, copy.head)
        return await self._ask(
            cache.siblings.candidates(request, self._name, refresh_only=refresh_only)
        )

    async def _ask(self, candidates: list[Candidate]) -> Answer | None:
        if not candidates:
            return None
        cache, request = self._cache, self._with_its_run(self._request)
        fetch = cache.fetches.add(request, self._name.variant, self._link, via_sibling=True)
        fetch.awaitable = not viewer_conditions(request)
        cache.fetches.start(fetch, lambda: cache.siblings.open(fetch, candidates))
        try:
            return self._settle(await fetch.lead(request))
        except (Unavailable, UpstreamError):
            return None

    async def _ask_origin(self) -> Answer:
        if stale := await self._stand_in_if_due():
            if self._link.silence.unanswered < MAX_PROBES and not self._cache.fetches.full:
                self._revalidate_in_background()
            return stale
        return await self._lead(self._start_origin_fetch())

    async def _lead(self, fetch: Fetch) -> Answer:
        try:
            return self._settle(await self._unless_away(fetch.lead(self._request)))
        except UpstreamError as error:
            return await self._without_origin(error)

    def _revalidate_in_background(self) -> None:
        fetch = self._start_origin_fetch()
        fetch.awaitable = fetch.is_unattended = True

    def _start_origin_fetch(self) -> Fetch:
        cache, request, copy = self._cache, self._request, self._copy
        stale = None if copy is None else _result(copy, Outcome.STALE)
        if stale is None and request.fields.max_age == 0 and request.version is None:
            stale = arriving_copy(cache.fetches.of(request.resource), request)
        if stale is not None and stale.head.sliceable and not stale.head.is_last_slice(0):
            request = replace(request, ranged=True)
        request = self._with_its_run(request)
        fetch = cache.fetches.add(request, self._name.variant, self._link)
        if not goes_alone(request, self._state):
            fetch.awaitable = stale is not None or not viewer_conditions(request)
        cache.fetches.start(fetch, cache.origin.opening(fetch, stale))
        return fetch

    def _with_its_run(self, request: ItemRequest) -> ItemRequest:
        """The request, for no slice that is held, under way, or another cell's to fetch."""
        if request.slices_wanted == 1:
            return request
        cache, name, copy = self._cache, self._name, self._copy
        first, kept = name.slice_index, request.to.route.kept_slices
        ends = [first + request.slices_wanted]
        if cache.group.askable and first < kept:
            ends += first - first % STRIPE_SLICES + STRIPE_SLICES, kept
        # If a revalidation brings bytes at all, whatever else is held is of an older version.
        if copy is None or not can_revalidate(request, copy.head):
            fetches = (each for each in cache.fetches.of(name.resource) if not each.via_sibling)
            ends += (each.next_slice for each in fetches if each.next_slice > first)
            for index in range(first + 1, min(ends)):
                later = replace(name, slice_index=index)
                is_held = cache.store.holds(later, request.version)
                if is_held or cache.siblings.is_planned_away_from_home(later, request.fields):
                    ends.append(index)
                    break
        return replace(request, slices_wanted=min(ends) - first)

    def _settle(self, answer: Answer) -> Answer:
        """Learns from a fetch's answer, and puts a stale copy in the place of an error."""
        self._cache.note_cacheability(self._request, answer)
        if self._copy is not None and isinstance(answer, LookupResult):
            self._cache.changes.compare(self._request.to, self._copy.head, answer.head)
        if not isinstance(answer, LookupResult) and (stale := self._stale_on_error(answer.status)):
            answer.body.close()
            return stale
        return answer

    def _stale_on_error(self, status: int | None) -> LookupResult | None:
        """The copy, if it may stand in for a response of that status, or for none."""
        if not (self._copy and self._stand_in and self._stand_in.suits(status)):
            return None
        if self._request.forwarding is not None:
            self._request.forwarding.origin_status = status
        return _result(self._copy, Outcome.STALE)

    async def _stand_in_if_due(self) -> LookupResult | None:
        if self._stand_in is None:
            return None
        await self._stand_in.prepare()
        return self._stale_on_error(None) if self._stand_in.is_due else None

    def _unless_away(self, answer: Awaitable[Result]) -> Awaitable[Result]:
        request, link = self._request, self._link
        begins_a_response = request.version is None and request.motive is Motive.DEMAND
        if not (begins_a_response and request.to.route.settings.ride_out_outages):
            return answer
        if self._stand_in is None and not link.silence.is_proven(perf_counter()):
            return answer
        return (self._stand_in or StandIn(self._cache, request, None, link)).unless_away(answer)

    async def _without_origin(self, error: Exception) -> Answer:
        request, copy = self._request, self._copy
        if stale := self._stale_on_error(None):
            return stale
        if copy and copy.head.never_stale:
            raise CannotValidate from error
        may_ask = copy is None and request.motive is Motive.DEMAND and self._may_ask_siblings()
        if may_ask and (answer := await self._ask(self._cache.siblings.last_resorts(request))):
            return answer
        raise error


def _result(item: Item, outcome: Outcome) -> LookupResult:
    return LookupResult(item.head, item.name.slice_index, item.body, outcome)
