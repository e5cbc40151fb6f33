"""Asks the origin for an item, and sorts its response into shareable or not."""

import random
from collections.abc import Callable
from functools import partial

from msgspec.structs import replace

from edgeproxy.fetch.backhaul import Backhaul, OriginRequest
from edgeproxy.fetch.fetch import CacheableResponse, Fetch, Opened, Opening
from edgeproxy.fetch.fill import Fill
from edgeproxy.fetch.item_request import ItemRequest, LookupResult
from edgeproxy.group.members import Group
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.homes import STRIPE_SLICES
from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.rules.freshness import ERROR_STATUSES
from edgeproxy.rules.head import Head
from edgeproxy.rules.keys import SLICE_BYTES, ItemName
from edgeproxy.rules.ranges import (
    BYTE_BOUND_FIELDS,
    MAX_OBJECT_BYTES,
    content_span,
    slice_range,
    whole_slices_in,
)
from edgeproxy.rules.reasons import Reason
from edgeproxy.rules.redirects import REDIRECT_STATUSES
from edgeproxy.rules.request import SELECTORS
from edgeproxy.rules.storing import Described, FetchContext, describe, forbids_sharing, refresh
from edgeproxy.rules.validation import conditions_for, confirms
from edgeproxy.store.store import Store
from edgeproxy.upstream.response import UpstreamResponse

_VIEWER_CONDITIONS = (b"if-none-match", b"if-modified-since")
_PART_FIELDS = (*BYTE_BOUND_FIELDS, b"accept-ranges")
# Answers after which a stored copy is known to be out of date.
_REPLACING_STATUSES = REDIRECT_STATUSES | {200, 206, 404, 410}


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

    async def _open(self, fetch: Fetch, request: ItemRequest, stale: LookupResult | None) -> Opened:
        # An origin that does not advertise ranges may still honour one.
        ranged = request.ranged or request.slice_index > 0
        context, response = await self._request(fetch, request, stale, ranged)
        is_part = response.status == 206
        cacheable = self._part(request, context, response) if is_part else None
        if is_part and cacheable is None and _whole_would_help(request, context, response):
            response.body.close()
            context, response = await self._request(fetch, request, stale, ranged=False)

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
            cacheable = self._whole(request, context, response, range_failed=ranged)
        if cacheable is None:
            unusable = Reason.PART if response.status == 206 else Reason.TOO_LONG
            self._store.note_event(request.resource, unusable, response.status)
        else:
            if cacheable.head.storable and not request.to.route.keeps(cacheable.head, 0):
                cacheable.head.storable = False
                self._store.note_event(request.resource, Reason.TOO_LONG, response.status)
            if cacheable.head.storable or cacheable.head.version == request.version:
                return cacheable
        if stale is not None and response.status in _REPLACING_STATUSES:
            self._drop_unless_personal(stale, context)
        return response

    async def _request(
        self, fetch: Fetch, request: ItemRequest, stale: LookupResult | None, ranged: bool
    ) -> tuple[FetchContext, UpstreamResponse]:
        fields = request.fields.without(SELECTORS) + _conditions(request, stale)
        if ranged:
            fields.append((b"Range", slice_range(request.slice_index, request.slices_wanted)))
        to, sent_at = request.to, self._clock()
        onward = OriginRequest(to, b"GET", fields, fetch.priority, request.on_interim)
        onward.is_amid_body = request.version is not None
        response = await self._backhaul.request(onward)
        when, nonce = (sent_at, self._clock()), self._nonces.getrandbits(64)
        rules = to.route.lifetimes, to.route.settings.validator
        return FetchContext(to.resource, request.fields, *when, nonce, *rules), response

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

    def _part(
        self, request: ItemRequest, context: FetchContext, response: UpstreamResponse
    ) -> CacheableResponse | None:
        span, index = content_span(response.fields), request.slice_index
        count = span and whole_slices_in(span, index)
        if not (span and count) or span.length > MAX_OBJECT_BYTES:
            return None
        fields = Fields([*response.fields.without(_PART_FIELDS), (b"Accept-Ranges", b"bytes")])
        head, personal = self._noted(context, describe(context, 200, b"OK", fields, span.length))
        if not head.strong and span.stop - span.start < span.length:
            return None
        body, end, is_part = response.body, index + count, span.stop % SLICE_BYTES == 0
        return CacheableResponse(head, personal, Outcome.ORIGIN, body, index, end, is_part=is_part)

    def _whole(
        self,
        request: ItemRequest,
        context: FetchContext,
        response: UpstreamResponse,
        *,
        range_failed: bool,
    ) -> CacheableResponse | None:
        if (response.length or 0) > MAX_OBJECT_BYTES:
            return None
        status, reason, fields = response.status, response.reason, response.fields
        described = describe(context, status, reason, fields, response.length)
        head, personal = self._noted(context, described)
        head.sliceable &= not range_failed
        body, end, by_tcp = response.body, self._end_slice(request, head), response.ends_with_tcp
        return CacheableResponse(head, personal, Outcome.ORIGIN, body, 0, end, ends_with_tcp=by_tcp)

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
