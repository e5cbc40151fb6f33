"""What to do next with a request. These functions are pure; `handler` and `lookup` obey them."""

from enum import Enum, auto

from msgspec import Struct

from edgeproxy.fetch.item_request import ItemRequest
from edgeproxy.routing.route import Route
from edgeproxy.routing.router import check_signature
from edgeproxy.rules import freshness
from edgeproxy.rules.forwarding import forwards_left
from edgeproxy.rules.growth import reaches_past
from edgeproxy.rules.head import Head
from edgeproxy.rules.ranges import (
    MAX_OBJECT_BYTES,
    MAX_OVERLAPPING_RANGES,
    MAX_RANGES,
    overlap,
    spans_within,
)
from edgeproxy.rules.request import RequestFields
from edgeproxy.rules.validation import conditions_for
from edgeproxy.server.parsing import HttpError, RequestHeaders

MAX_WAITS = 3
"""How many other requests' fetches a request waits for before it starts its own."""


class FirstStep(Enum):
    LOOK_UP = auto()
    ANSWER_PREFLIGHT = auto()
    ANSWER_AS_LAST_RECIPIENT = auto()
    BYPASS = auto()
    PASS_FOR_METHOD = auto()
    PASS_FOR_FIELDS = auto()


def first_step(
    method: bytes, target: bytes, headers: RequestHeaders, route: Route, now: float
) -> FirstStep:
    """Decides whether a routed request is the cache's to answer. Raises HttpError."""
    fields = headers.fields
    is_preflight = method == b"OPTIONS" and b"access-control-request-method" in fields
    if is_preflight and route.answers_preflight:
        return FirstStep.ANSWER_PREFLIGHT
    check_signature(route, method, target, now)
    if forwards_left(method, fields) == 0:
        return FirstStep.ANSWER_AS_LAST_RECIPIENT
    if method == b"TRACE" and route.settings.request_headers:
        raise HttpError(403, "TRACE would show the headers that this route adds")
    if fields.is_intricate:
        _check_ranges(fields)
    if route.settings.bypass:
        return FirstStep.BYPASS
    if method not in (b"GET", b"HEAD"):
        return FirstStep.PASS_FOR_METHOD
    if headers.has_more or fields.first_slice(method) is None:
        return FirstStep.PASS_FOR_FIELDS
    return FirstStep.LOOK_UP


def _check_ranges(fields: RequestFields) -> None:
    """Refuses ranges that would cost far more than their request (RFC 9110 section 17.15)."""
    count = len(fields.members(b"range"))
    if count > MAX_RANGES:
        raise HttpError(416, f"a request may ask for {MAX_RANGES} ranges at most")
    spans = spans_within(fields.several_ranges, MAX_OBJECT_BYTES)
    if count > MAX_OVERLAPPING_RANGES and (overlap(spans) or not spans):
        raise HttpError(416, f"more than {MAX_OVERLAPPING_RANGES} ranges must not overlap")


class Step(Enum):
    SERVE = auto()
    SERVE_STALE = auto()
    SERVE_AND_REVALIDATE = auto()
    SERVE_HOT_COPY = auto()
    JOIN_FETCH = auto()
    WAIT_FOR_FETCH = auto()
    ASK_SIBLING = auto()
    REVALIDATE = auto()
    ASK_ORIGIN = auto()
    PASS = auto()
    """Ask the origin, and expect a response that cannot be shared."""
    GIVE_UP = auto()


class LookupState(Struct, gc=False):
    """What the cell knows of an item just now, and what one request for it has tried."""

    is_uncacheable: bool = False
    """Whether the resource has lately proved so: Varnish's hit-for-miss."""
    siblings_may_have_it: bool = False
    """Whether there are siblings yet to be asked, whose copies are not known to be outdated."""
    copy: Head | None = None
    is_unconfirmed: bool = False
    """Whether the cell may have missed a purge of the copy."""
    has_hot_copy: bool = False
    is_arriving: bool = False
    """Whether a fetch under way is bringing the item."""
    is_requested: bool = False
    """Whether a fetch that may bring it awaits its head."""
    waits: int = 0
    waited_in_vain: bool = False
    """Whether a response that it waited for could not be shared."""


def next_step(request: ItemRequest, state: LookupState, now: float) -> Step:
    """Decides where an item is to come from."""
    copy, fields, is_first = state.copy, request.fields, request.version is None
    if copy is None and is_first and state.is_uncacheable and request.use_origin:
        return Step.PASS
    # The first slice vouches for the later ones.
    is_unconfirmed = is_first and state.is_unconfirmed
    trusted = None if is_unconfirmed else copy
    if trusted is not None and request.accepts(trusted, now):
        return Step.SERVE
    stale = trusted if trusted and is_first and not reaches_past(trusted, fields) else None
    if stale and freshness.may_serve_stale(stale, fields, now):
        return Step.SERVE_STALE
    if state.is_arriving:
        return Step.JOIN_FETCH
    if stale and request.use_origin and freshness.may_serve_while_revalidating(stale, fields, now):
        return Step.SERVE_AND_REVALIDATE
    if state.has_hot_copy:
        return Step.SERVE_HOT_COPY
    if not goes_alone(request, state):
        if state.is_requested and state.waits < MAX_WAITS:
            return Step.WAIT_FOR_FETCH
        # With a validator in hand, the origin need only say that nothing has changed. A sibling
        # can do better only if it has a copy too, and that copy is ever fresh.
        may_be_fresh = is_first and copy and copy.lifetime and fields.max_age != 0
        origin_is_best = copy and can_revalidate(request, copy) and not may_be_fresh
        if state.siblings_may_have_it and not (is_unconfirmed or origin_is_best):
            return Step.ASK_SIBLING
    if not request.use_origin:
        return Step.GIVE_UP
    return Step.ASK_ORIGIN if copy is None else Step.REVALIDATE


def goes_alone(request: ItemRequest, state: LookupState) -> bool:
    """Whether the request needs a response of its own, so that collapsing would be in vain."""
    # What has no lifetime may be checked for each viewer.
    is_checked = request.fields.max_age == 0 and state.copy is not None and not state.copy.lifetime
    needs_its_own = state.is_uncacheable or state.waited_in_vain or is_checked
    return request.version is None and needs_its_own


def can_revalidate(request: ItemRequest, copy: Head) -> bool:
    return request.use_origin and bool(conditions_for(copy, request.to.route.settings.validator))
