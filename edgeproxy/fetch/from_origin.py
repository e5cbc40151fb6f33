"""Asks the origin for an item, and sorts its response into shareable or not."""

import random
from collections.abc import Callable

from msgspec.structs import replace

from edgeproxy.fetch.fetch import Source
from edgeproxy.fetch.item_request import Want
from edgeproxy.group.members import Group
from edgeproxy.observe.outcome import Outcome
from edgeproxy.placement.homes import STRIPE_SLICES
from edgeproxy.routing.origins import OriginRequest
from edgeproxy.rules.fields import Fields, Pair
from edgeproxy.rules.freshness import ERROR_STATUSES
from edgeproxy.rules.head import Head
from edgeproxy.rules.ranges import (
    BYTE_BOUND_FIELDS,
    MAX_OBJECT_BYTES,
    content_span,
    is_slice,
    slice_range,
)
from edgeproxy.rules.reasons import Reason
from edgeproxy.rules.request import SELECTORS
from edgeproxy.rules.storing import Described, Fetch, describe, forbids_sharing, refresh
from edgeproxy.rules.validation import conditions_for, confirms
from edgeproxy.store.item import Item
from edgeproxy.store.store import Store
from edgeproxy.upstream.response import Relay

_VIEWER_CONDITIONS = (b"if-none-match", b"if-modified-since")
_PART_FIELDS = (*BYTE_BOUND_FIELDS, b"accept-ranges")
# Answers after which a stored copy is known to be out of date.
_REPLACING_STATUSES = (200, 206, 301, 302, 303, 307, 308, 404, 410)


def viewer_conditions(want: Want) -> list[Pair]:
    """These go to the origin as sent, unless the cache has a copy of its own to ask about."""
    return want.fields.only(_VIEWER_CONDITIONS) if want.fields.selective else []


class OriginFetcher:
    def __init__(self, store: Store, group: Group, clock: Callable[[], float]) -> None:
        self._store = store
        self._group = group
        self._clock = clock
        self._nonces = random.Random()

    async def open(self, want: Want, stale: Item | None) -> Source | Relay:
        """`stale` is the copy that is held, which a 304 brings back to life."""
        # An origin that does not advertise ranges may still honour one.
        ranged = want.ranged or want.slice_index > 0
        fetch, response = await self._request(want, stale, ranged)
        source = self._part(want, fetch, response) if response.status == 206 else None
        if response.status == 206 and source is None and _whole_would_help(want, fetch, response):
            response.body.close()
            fetch, response = await self._request(want, stale, ranged=False)

        if response.status == 304 and stale is not None and _conditions(want, stale):
            response.body.close()
            if confirms(response.fields, stale.head):
                return self._revalidated(stale, fetch, response)
            self._drop_unless_personal(stale, fetch)
            return await self.open(replace(want, fields=want.fields.unconditional()), None)
        holds_copy = stale is not None or want.version is not None
        if holds_copy and response.status in ERROR_STATUSES:
            self._store.note_fate(want.resource, Reason.ORIGIN_FAILED, response.status)
            return response
        if response.status != 206:
            if not holds_copy and (obstacle := forbids_sharing(response.fields, response.status)):
                self._store.note_fate(fetch.resource, obstacle, response.status)
                return response
            source = self._whole(fetch, response, range_failed=ranged)
        if source is None:
            unusable = Reason.PART if response.status == 206 else Reason.TOO_LONG
            self._store.note_fate(want.resource, unusable, response.status)
        else:
            if source.head.storable and not want.to.route.keeps(source.head, 0):
                source.head.storable = False
                self._store.note_fate(want.resource, Reason.TOO_LONG, response.status)
            if source.head.storable or source.head.version == want.version:
                return source
        if stale is not None and response.status in _REPLACING_STATUSES:
            self._drop_unless_personal(stale, fetch)
        return response

    async def _request(self, want: Want, stale: Item | None, ranged: bool) -> tuple[Fetch, Relay]:
        fields = want.fields.without(SELECTORS) + _conditions(want, stale)
        if ranged:
            fields.append((b"Range", slice_range(want.slice_index)))
        sent_at = self._clock()
        to = want.to
        request = OriginRequest(b"GET", to.target, to.host, fields, on_interim=want.on_interim)
        response = await to.route.origins.request(request)
        nonce = self._nonces.getrandbits(64)
        fetch = Fetch(to.resource, want.fields, sent_at, self._clock(), nonce, to.route.lifetimes)
        return fetch, response

    def _revalidated(self, stale: Item, fetch: Fetch, response: Relay) -> Source:
        head, personal = self._noted(fetch, refresh(stale.head, fetch, response.fields))
        if not head.storable:
            self._drop_unless_personal(stale, fetch)
        # What is validated at every use gains nothing from being written at every use.
        changed = head.lifetime > 0 or (head.block != stale.head.block and stale.head.lifetime > 0)
        index = stale.name.slice_index
        body = _HeldBody(stale.body)
        return Source(head, personal, Outcome.REVALIDATED, body, index, index + 1, changed)

    def _noted(self, fetch: Fetch, described: Described) -> tuple[Head, list[Pair]]:
        if described.obstacle is not None:
            self._store.note_fate(fetch.resource, described.obstacle, described.head.status)
        return described.head, described.personal

    def _drop_unless_personal(self, stale: Item, fetch: Fetch) -> None:
        if not fetch.request.authorized:
            self._store.drop_object(stale.name, stale.head.version)

    def _part(self, want: Want, fetch: Fetch, response: Relay) -> Source | None:
        span, index = content_span(response.fields), want.slice_index
        if span is None or not is_slice(span, index) or span.length > MAX_OBJECT_BYTES:
            return None
        fields = Fields([*response.fields.without(_PART_FIELDS), (b"Accept-Ranges", b"bytes")])
        head, personal = self._noted(fetch, describe(fetch, 200, b"OK", fields, span.length))
        if not head.strong and span.stop - span.start < span.length:
            return None
        return Source(head, personal, Outcome.ORIGIN, response.body, index, index + 1)

    def _whole(self, fetch: Fetch, response: Relay, *, range_failed: bool) -> Source | None:
        if (response.length or 0) > MAX_OBJECT_BYTES:
            return None
        described = describe(
            fetch, response.status, response.reason, response.fields, response.length
        )
        head, personal = self._noted(fetch, described)
        head.sliceable &= not range_failed
        return Source(
            head,
            personal,
            Outcome.ORIGIN,
            response.body,
            0,
            self._end_slice(head),
            ends_with_tcp=response.ends_with_tcp,
        )

    def _end_slice(self, head: Head) -> int | None:
        """Later slices have other homes, which will fetch them by range."""
        return STRIPE_SLICES if head.sliceable and self._group.askable else None


def _conditions(want: Want, stale: Item | None) -> list[Pair]:
    if stale is None:
        return viewer_conditions(want)
    return conditions_for(stale.head) if want.to.route.may_renew(stale.head) else []


def _whole_would_help(want: Want, fetch: Fetch, partial: Relay) -> bool:
    """Whether to ask for all of an object, after a 206 that cannot be filed as a slice."""
    if want.version is not None:
        return True
    # A viewer who seeks must not wait for all that comes before.
    asked = want.fields.byte_range
    if want.slice_index or (asked is not None and asked.first is None):
        return False
    fields = Fields(partial.fields.without(_PART_FIELDS))
    return describe(fetch, 200, b"", fields, None).head.storable


class _HeldBody:
    def __init__(self, content: bytes) -> None:
        self._content = content

    async def read(self) -> bytes:
        content, self._content = self._content, b""
        return content

    def close(self) -> None:
        self._content = b""
