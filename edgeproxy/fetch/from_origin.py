"""Asks the origin for an item, and sorts its response into shareable or not."""

import random
from collections.abc import Callable
from functools import partial
from time import perf_counter
from typing import NamedTuple

from msgspec.structs import replace

from edgeproxy.fetch.backhaul import Backhaul
from edgeproxy.fetch.fetch import Fetch
from edgeproxy.fetch.fill import Fill
from edgeproxy.fetch.item_request import ItemRequest, LookupResult
from edgeproxy.fetch.link import SMALLEST_PIECE_BYTES
from edgeproxy.fetch.opened import Beginning, CacheableResponse, Opened, Opening
from edgeproxy.fetch.transfer import OriginRequest
from edgeproxy.fetch.waiting import Priority, WaitingList
from edgeproxy.group.members import Group
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.homes import STRIPE_SLICES
from edgeproxy.placement.sibling_selection import Motive
from edgeproxy.rules.codings import ACCEPT_ENCODING, with_readable_codings
from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.rules.freshness import ERROR_STATUSES
from edgeproxy.rules.growth import was_just_written
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.rules.media import is_manifest
from edgeproxy.rules.outage import is_complete
from edgeproxy.rules.ranges import (
    BYTE_BOUND_FIELDS,
    MAX_OBJECT_BYTES,
    Span,
    content_span,
    range_of,
    slices_ending_in,
)
from edgeproxy.rules.reasons import Reason
from edgeproxy.rules.redirects import REDIRECT_STATUSES
from edgeproxy.rules.request import SELECTORS
from edgeproxy.rules.storing import Described, FetchContext, describe, forbids_sharing, refresh
from edgeproxy.rules.validation import conditions_for, confirms
from edgeproxy.store.item import Item
from edgeproxy.store.store import Store
from edgeproxy.upstream.peeking import read_if_short
from edgeproxy.upstream.response import UpstreamResponse

_VIEWER_CONDITIONS = (b"if-none-match", b"if-modified-since")
_PART_FIELDS = (*BYTE_BOUND_FIELDS, b"accept-ranges")
# Answers after which a stored copy is known to be out of date.
_REPLACING_STATUSES = REDIRECT_STATUSES | {200, 206, 404, 410}


class _Asked(NamedTuple):
    """A request to the origin, and its answer."""

    onward: OriginRequest
    context: FetchContext
    response: UpstreamResponse
    stop: int | None
    """Where the range that was asked for stops, which may be short of the slices wanted."""


def viewer_conditions(request: ItemRequest) -> list[Pair]:
    """The viewer's own conditions, which go to the origin unless the cache has a copy."""
    return request.fields.only(_VIEWER_CONDITIONS) if request.fields.selective else []


class OriginFetcher:
    def __init__(
        self, backhaul: Backhaul, store: Store, group: Group, clock: Callable[[], float]
    ) -> None:
        self._backhaul, self._store, self._group, self._clock = backhaul, store, group, clock
        self._nonces = random.Random()

    def opening(self, fetch: Fetch, stale: LookupResult | None) -> Opening:
        """What gets the fetch its response. A 304 brings the `stale` copy back to life."""
        return partial(self._open, fetch, fetch.request, stale)

    def as_storable(
        self, fetch: Fetch, began: float, reason: bytes, fields: Fields, length: int
    ) -> Described | None:
        """Describes a 200 that has come whole, unless the route would not keep it."""
        request, now = fetch.request, self._clock()
        context = self._context(request, now - (perf_counter() - began), now)
        described = describe(context, 200, reason, fields, length)
        return described if request.to.route.keeps(described.head, 0) else None

    async def _open(self, fetch: Fetch, request: ItemRequest, stale: LookupResult | None) -> Opened:
        # An origin that does not advertise ranges may still honour one.
        ranged = request.ranged or request.slice_index > 0
        _, context, response, _ = asked = await self._request(fetch, request, stale, ranged)
        is_part = response.status == 206
        cacheable = self._part(fetch, request, asked) if is_part else None
        if is_part and cacheable is None and _whole_would_help(request, context, response):
            response.body.close()
            _, context, response, _ = asked = await self._request(fetch, request, stale, False)

        if response.status == 304 and stale is not None and _conditions(request, stale):
            response.body.close()
            if confirms(response.fields, stale.head, context.validator):
                return self._revalidated(request, stale, context, response)
            self._drop_unless_personal(stale, context)
            plain = replace(request, fields=request.fields.unconditional())
            return await self._open(fetch, plain, None)
        holds_copy = stale is not None or request.version is not None
        if holds_copy and response.status in ERROR_STATUSES:
            self._store.note_event(request.resource, Reason.ORIGIN_FAILED, response.status)
            return response
        if response.status != 206:
            if not holds_copy and (obstacle := forbids_sharing(response.fields, response.status)):
                self._store.note_event(context.resource, obstacle, response.status)
                return response
            cacheable = self._whole(fetch, request, asked, range_failed=ranged)
        if cacheable is None:
            unusable = Reason.PART if response.status == 206 else Reason.TOO_LONG
            self._store.note_event(request.resource, unusable, response.status)
        else:
            if cacheable.head.storable and not request.to.route.keeps(cacheable.head, 0):
                cacheable.head.storable = False
                self._store.note_event(request.resource, Reason.TOO_LONG, response.status)
            if cacheable.head.storable or cacheable.head.version == request.version:
                return cacheable
            if await self._keep_for_outage(fetch, context, response):
                return response
        if stale is not None and response.status in _REPLACING_STATUSES:
            self._drop_unless_personal(stale, context)
        return response

    async def _request(
        self, fetch: Fetch, request: ItemRequest, stale: LookupResult | None, ranged: bool
    ) -> _Asked:
        to, conditions = request.to, _conditions(request, stale)
        continues = request.version is not None and request.motive is Motive.DEMAND
        if fetch.link.is_slow and not (stale and conditions):  # A 304 takes no room.
            await self._backhaul.wait_for_turn(to.route, fetch.priority, continues=continues)
        fields, stop = request.fields.without(SELECTORS) + conditions, None
        if ACCEPT_ENCODING in request.fields and is_manifest(to.resource, None):
            fields = with_readable_codings(fields)
        onward = OriginRequest(to, b"GET", fields, fetch.priority, request.on_interim)
        onward.is_amid_body, onward.continues = request.version is not None, continues
        onward.expected = request.likely_size
        if ranged:
            start, stop = self._range_for(fetch, request, is_revalidation=stale is not None)
            fields.append((b"Range", range_of(start, stop)))
            onward.expected = stop - start
        if stale and conditions:
            onward.expected = 0
        fetch.was_sent, sent_at = True, self._clock()
        if (sent := request.sent) is not None and not sent.is_taken:
            onward.sent, fetch.began = sent, min(fetch.began, sent.at)
            sent_at -= perf_counter() - sent.at
        response = await self._backhaul.request(onward)
        return _Asked(onward, self._context(request, sent_at, self._clock()), response, stop)

    def _context(self, request: ItemRequest, sent_at: float, now: float) -> FetchContext:
        to, nonce = request.to, self._nonces.getrandbits(64)
        rules = to.route.lifetimes, to.route.settings.validator
        return FetchContext(to.resource, request.fields, sent_at, now, nonce, *rules)

    def _range_for(
        self, fetch: Fetch, request: ItemRequest, *, is_revalidation: bool
    ) -> tuple[int, int]:
        """The slices wanted or, on a slow link, what is wanted of them first."""
        link, start = fetch.link, request.slice_index * SLICE_BYTES
        stop = start + request.slices_wanted * SLICE_BYTES
        if is_revalidation or request.resource in self._backhaul.unsplittable:
            return start, stop
        if link.is_worth_skipping(request.offset):
            start += request.offset
        end = request.awaited_end or stop
        if link.is_slow and start < end and link.is_worth_skipping(stop - end):
            stop = end
        elif link.is_slow and request.version and fetch.priority() is Priority.BACKGROUND:
            stop = start + link.piece_of(stop - start)
        return start, stop

    async def _keep_for_outage(
        self, fetch: Fetch, context: FetchContext, response: UpstreamResponse
    ) -> bool:
        """Keeps a complete manifest that lacks both lifetime and validator. It is fetched anew
        for each viewer, and so is only ever served while the origin is away."""
        fields, resource = response.fields, context.resource
        if response.status != 200 or not is_manifest(resource, fields.get(b"content-type")):
            return False
        described = describe(context, 200, response.reason, fields, response.length)
        head, route = described.head, fetch.request.to.route
        # With a cookie it may have been made for one viewer, and nothing would ever check that.
        is_anonymous = b"cookie" not in context.request and not context.request.authorized
        if described.obstacle is not Reason.NO_LIFETIME or head.never_stale or not is_anonymous:
            return False
        if not (route.lifetimes.stale_if_unreachable and route.settings.ride_out_outages):
            return False
        content = await read_if_short(response)
        if content is None or fetch.outdated or not is_complete(content, fields):
            return False
        head.storable, head.length = True, len(content)
        item = Item(ItemName(resource, head.variant), head, content, confirmed=fetch.began)
        held = self._store.memory.items.get(item.key)
        if held is None or held.body != content or held.head.never_stale:
            self._store.variants.make_current(resource, head)
            self._store.writer.put(item, prefetched=fetch.request.motive is Motive.PREFETCH)
        return True

    def _revalidated(
        self,
        request: ItemRequest,
        stale: LookupResult,
        context: FetchContext,
        response: UpstreamResponse,
    ) -> CacheableResponse:
        head, personal = self._noted(context, refresh(stale.head, context, response.fields))
        if not head.storable:
            self._drop_unless_personal(stale, context)
        # What is validated at every use gains nothing from being written at every use.
        changed = head.lifetime > 0 or (head.block != stale.head.block and stale.head.lifetime > 0)
        index, body = stale.slice_index, _HeldBody(stale.content, request)
        return CacheableResponse(
            head, personal, Outcome.REVALIDATED, body, index, index + 1, changed, is_part=True
        )

    def _noted(self, context: FetchContext, described: Described) -> tuple[Head, list[Pair]]:
        if described.obstacle is not None:
            self._store.note_event(context.resource, described.obstacle, described.head.status)
        return described.head, described.personal

    def _drop_unless_personal(self, stale: LookupResult, context: FetchContext) -> None:
        if not context.request.authorized:
            self._store.drop_object(
                ItemName(context.resource, stale.head.variant), stale.head.version
            )

    def _part(self, fetch: Fetch, request: ItemRequest, asked: _Asked) -> CacheableResponse | None:
        onward, context, response, asked_stop = asked
        sent, index = content_span(response.fields), request.slice_index
        if sent is None or sent.length > MAX_OBJECT_BYTES:
            return None
        span, offset = sent, sent.start - index * SLICE_BYTES
        if sent.stop == asked_stop:  # The rest of the slices will be asked for.
            stop = min((index + request.slices_wanted) * SLICE_BYTES, sent.length)
            span = Span(sent.start, stop, sent.length)
        count = slices_ending_in(span, index)
        if not (count and 0 <= offset <= request.offset):
            return None
        fields = Fields([*response.fields.without(_PART_FIELDS), (b"Accept-Ranges", b"bytes")])
        head, personal = self._noted(context, describe(context, 200, b"OK", fields, span.length))
        if not head.strong and sent.stop - sent.start < sent.length:
            return None
        body, beginning = response.body, None
        if head.storable and (span != sent or self._may_have_to_yield(request, head, sent)):
            body = self._backhaul.in_pieces(onward, response, span, (body, sent.stop), fetch)
        elif span != sent:
            return None
        if offset:
            fill, skipped = Fill(), Span(sent.start - offset, sent.start, sent.length)
            fill.is_due, later = WaitingList(), replace(onward, priority=fill.priority)
            beginning = Beginning(
                fill, self._backhaul.in_pieces(later, response, skipped, None, fill)
            )
        return CacheableResponse(
            *(head, personal, Outcome.ORIGIN, body, index, index + count),
            is_part=span.stop % SLICE_BYTES == 0,
            offset=offset,
            beginning=beginning,
        )

    def _whole(
        self, fetch: Fetch, request: ItemRequest, asked: _Asked, *, range_failed: bool
    ) -> CacheableResponse | None:
        onward, context, response, _ = asked
        status, reason, fields, length = (
            response.status,
            response.reason,
            response.fields,
            response.length,
        )
        if (length or 0) > MAX_OBJECT_BYTES:
            return None
        head, personal = self._noted(context, describe(context, status, reason, fields, length))
        head.sliceable &= not range_failed
        body, end, by_tcp = response.body, self._end_slice(request, head), response.ends_with_tcp
        if length and self._may_have_to_yield(request, head, span := Span(0, length, length)):
            body = self._backhaul.in_pieces(onward, response, span, (body, length), fetch)
        return CacheableResponse(head, personal, Outcome.ORIGIN, body, 0, end, ends_with_tcp=by_tcp)

    def _may_have_to_yield(self, request: ItemRequest, head: Head, span: Span) -> bool:
        """Whether the body is long enough to be in the way, and its rest could be had later."""
        if span.stop - span.start <= SMALLEST_PIECE_BYTES or not (head.sliceable and head.storable):
            return False
        if self._backhaul.link_of(request.to.route).is_quick:
            return False
        return not (request.resource in self._backhaul.unsplittable or was_just_written(head))

    def _end_slice(self, request: ItemRequest, head: Head) -> int | None:
        """Where to stop reading: later slices have other homes, which fetch them by range."""
        if not (head.sliceable and self._group.askable):
            return None
        kept = request.to.route.kept_slices if request.for_sibling else STRIPE_SLICES
        return max(min(STRIPE_SLICES, kept), 1)


def _conditions(request: ItemRequest, stale: LookupResult | None) -> list[Pair]:
    if stale is None:
        return viewer_conditions(request)
    route = request.to.route
    return (
        conditions_for(stale.head, route.settings.validator) if route.may_renew(stale.head) else []
    )


def _whole_would_help(
    request: ItemRequest, context: FetchContext, partial: UpstreamResponse
) -> bool:
    """Whether to ask for all of an object, after a 206 that cannot be filed as a slice."""
    if request.version is not None:
        return True
    # A viewer who seeks must not wait for all that comes before.
    asked = request.fields.byte_range
    if request.slice_index or (asked is not None and asked.first is None):
        return False
    fields = Fields(partial.fields.without(_PART_FIELDS))
    return describe(context, 200, b"", fields, None).head.storable


class _HeldBody:
    """The bytes of a copy, which may still be arriving through another fetch."""

    def __init__(self, content: bytes | Fill, request: ItemRequest) -> None:
        self._content, self._request, self._position = content, request, 0

    async def read(self) -> bytes:
        if isinstance(self._content, bytes):
            content, self._content = self._content, b""
            return content
        part = await self._content.read_from(self._position, self._request)
        self._position += len(part)
        return bytes(part)

    def close(self) -> None:
        self._content = b""
